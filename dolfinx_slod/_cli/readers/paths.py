"""Find the files that a case names."""

import glob
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from dolfinx_slod._cli.errors import CaseError, FileFault, listing, suggest
from dolfinx_slod._cli.limits import check_bytes
from dolfinx_slod._cli.readers.unread import conversion
from dolfinx_slod._cli.text import decode

_DEEPEST_INCLUDE = 8

# A folder is read as the first of these kinds that it has: there may be previews beside them.
_SLICES = (".png", ".tif", ".tiff"), (".bmp", ".pgm", ".ppm", ".pbm", ".pnm"), (".jpg", ".jpeg")


def locate(key: str, name: str, folder: Path) -> Path:
    """A path relative to the case file, also with backslashes or decomposed accents."""
    spellings = [name, name.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD", "NFKC")]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    for path in paths:
        if os.path.exists(path):
            if not (path.is_file() or path.is_dir()):
                raise CaseError(key, f"{path} is not a regular file")
            return path
    path = paths[1]
    beside = sorted(os.listdir(path.parent)) if os.access(path.parent, os.R_OK | os.X_OK) else []
    hint = suggest(path.name, beside)
    if not hint.endswith("?"):
        hint = "paths start from the folder of the case file"
    raise CaseError(key, f"{path}: no such file; {hint}")


def locate_images(key: str, name: str, folder: Path) -> list[Path]:
    """One file; or the slices in a folder or of a pattern with ``*``, with 2 before 10."""
    if "*" in name:
        pattern = glob.escape(str(folder / os.path.expanduser(name.replace("\\", "/"))))
        paths = [Path(path) for path in glob.glob(pattern.replace("[*]", "*"))]
    elif (path := locate(key, name, folder)).is_dir():
        found = ([p for p in path.glob("[!.]*") if p.suffix.lower() in kind] for kind in _SLICES)
        paths = next(filter(None, found), [])
    else:
        return [path]
    if not paths:
        others = filter(None, map(conversion, sorted((folder / name).glob("[!.]*"))[:3]))
        cause = next(others, "no PNG, TIFF, BMP, PGM, PPM or JPEG slices found")
        raise CaseError(key, f"{folder / name}: {cause}")
    if len({re.sub(r"\d+", "", path.name.lower()) for path in paths}) > 1:
        raise CaseError(
            key, f"{folder / name}: slices must differ only in a number; use a pattern like s_*.tif"
        )
    return sorted(paths, key=lambda p: [int(n) for n in re.findall(r"\d+", str(p))])


def missing_slices(paths: list[Path]) -> str | None:
    """What to say, if the numbers of the slices skip some."""
    numbers = np.array([[int(n) for n in re.findall(r"\d+", p.name)] for p in paths], dtype=object)
    varying = [column for column in numbers.T.tolist() if len(set(column)) > 1]
    if len(varying) != 1:
        return None
    pairs = list(pairwise(sorted(set(varying[0]))))
    step = min(high - low for low, high in pairs)
    gaps = [range(low + step, high, step) for low, high in pairs]
    if not (count := sum(map(len, gaps))):
        return None
    listed = listing(islice(chain(*gaps), 13))
    what = f"slice {listed} is" if count == 1 else f"slices {listed} are"
    return f"{what} missing from {paths[0].parent}; the others are stacked with no gap"


def beside(header: Path, name: str) -> Path:
    """The data file that a header names, which may have been moved along with it."""
    named = header.parent / name.replace("\\", "/")
    for path in (named, header.parent / named.name):
        if path.is_file():
            return path
    raise FileFault(f"its data file {name} is missing; keep the two in one folder")


def included_lines(
    path: Path, inclusion: Callable[[str], tuple[str, str] | None], depth: int = 0
) -> Iterator[str]:
    """The lines of a deck and of the files that it includes.

    For a line that names a file, ``inclusion`` gives what is left of the line, and the name.
    """
    check_bytes(path.stat().st_size)
    if depth > _DEEPEST_INCLUDE:
        raise FileFault("its INCLUDE lines go round in a circle")
    for line in decode(path.read_bytes()).split("\n"):
        if found := inclusion(line):
            yield found[0]
            yield from included_lines(beside(path, found[1]), inclusion, depth + 1)
        else:
            yield line
