"""Call the readers with the paths of a case, and put their messages in its terms."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dolfinx_slod as slod
from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.errors import CaseError

# The key of [geometry] for each name in the readers' messages.
_KEYS = {
    **{name: name for name in ("subsample", "bin", "voxel_size", "axes", "pixel_values", "array")},
    **{name: f"crop.{name}" for name in ("slices", "rows", "columns")},
    **{"shape": "raw.shape", "dtype": "raw.type", "header_bytes": "raw.header_bytes"},
    **{"facet_file": "facet_file", "tag_attribute": "tag_attribute"},
    **{"labels=False": "thresholds", "read_image": "image", "read_mesh": "mesh"},
}
_PHRASES = {
    "`slices` to its number": "geometry.crop.slice",
    "from the working directory": "from the folder of the case file",
}


def path_of(name: str, folder: Path) -> Path:
    """A path relative to the case file, also with backslashes or decomposed accents."""
    spellings = [name, name.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD", "NFKC")]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[1])


@contextmanager
def in_case_terms(geometry: Geometry, path: Path) -> Iterator[list[str]]:
    """Make a reader's error name a key. After the block, the list holds its warnings."""
    keys, said = _KEYS | {"path": "mesh" if geometry.mesh else "image"}, list[str]()
    if geometry.crop.slice is not None:
        keys["slices"] = "crop.slice"

    def reworded(text: str) -> str:
        for old, new in _PHRASES.items():
            text = text.replace(old, new)
        return re.sub(f"`({'|'.join(keys)})`", lambda name: f"geometry.{keys[name[1]]}", text)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", slod.SLODWarning)
        try:
            yield said
        except slod.SLODError as error:
            argument, _, cause = str(error).partition(": ")
            if argument not in keys:
                raise
            raise CaseError(f"geometry.{keys[argument]}", reworded(cause)) from error
    ours = (str(one.message) for one in caught if issubclass(one.category, slod.SLODWarning))
    said += [reworded(text.removeprefix(f"{path}: ")) for text in ours]


def as_warning(path: Path, said: list[str]) -> str | None:
    """The remarks on a file, in one line."""
    return f"{path}: {'. Also, '.join(said)}" if said else None
