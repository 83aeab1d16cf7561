"""Find the files that a case names."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from dolfinx_slod._cli.errors import CaseError, suggest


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
        paths = [p for p in path.glob("[!.]*") if p.suffix.lower() in (".png", ".tif", ".tiff")]
    else:
        return [path]
    if not paths:
        raise CaseError(key, f"{folder / name}: no PNG or TIFF slices found")
    if len({re.sub(r"\d+", "", path.name.lower()) for path in paths}) > 1:
        raise CaseError(
            key, f"{folder / name}: slices must differ only in a number; use a pattern like s_*.tif"
        )
    return sorted(paths, key=lambda p: [int(n) for n in re.findall(r"\d+", str(p))])
