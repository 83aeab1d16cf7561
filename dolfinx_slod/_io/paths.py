"""Find the files that a path stands for."""

import glob
import math
import os
import re
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.names import listing, suggest
from dolfinx_slod._io.unread import conversion

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Only the most numerous of these kinds in a folder is read, as the others may be previews.
_SLICES = (".png", ".tif", ".tiff"), (".bmp", ".pgm", ".ppm", ".pbm", ".pnm"), (".jpg", ".jpeg")
_VOLUMES = (".nrrd", ".nii", ".gz", ".mha", ".vti", ".npy", ".npz", ".raw", ".gif", ".jp2")


def locate(argument: str, path: Path) -> Path:
    """The path, if it is that of a file or a folder."""
    if os.path.isfile(path) or os.path.isdir(path):
        return path
    if os.path.exists(path):
        raise SLODError(f"{argument}: {path} is not a regular file")
    listable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK | os.X_OK)
    hint = suggest(path.name, sorted(os.listdir(path.parent)) if listable else [])
    if not hint.endswith("?"):
        hint = "paths start from the working directory"
    raise SLODError(f"{argument}: {path}: no such file; {hint}")


def locate_images(named: Path) -> list[Path]:
    """One file, or the slices in a folder or of a pattern with ``*``, in numerical order."""
    if "*" in str(named) and not os.path.exists(named):
        paths = [Path(path) for path in glob.glob(glob.escape(str(named)).replace("[*]", "*"))]
    elif locate("path", named).is_dir():
        paths = _slices_in(named)
    else:
        return [named]
    if not paths:
        others = filter(None, map(conversion, sorted(named.glob("[!.]*"))[:3]))
        cause = next(others, "no PNG, TIFF, BMP, PGM, PPM, JPEG or DICOM slices found")
        raise SLODError(f"path: {named}: {cause}")
    if all(map(is_dicom, paths)):  # Their headers give the order.
        return sorted(paths)
    if len({re.sub(r"\d+", "", path.name.lower()) for path in paths}) > 1:
        raise SLODError(
            f"path: {named}: slices must differ only in a number; use a pattern like s_*.tif"
        )
    paths = sorted(paths, key=_numbers)
    if len({len(_numbers(path)) for path in paths}) > 1:
        raise SLODError(f"path: {named}: it matches several series; narrow the pattern")
    # The first or last number that varies must count the slices. Others, like a time, may vary too.
    counts = [
        n for column in zip(*map(_numbers, paths), strict=True) if (n := len(set(column))) > 1
    ]
    if len(paths) > 1 and counts[:1] != [len(paths)] and counts[-1:] != [len(paths)]:
        cause = f"no one number counts the slices {listing((p.name for p in paths), 3)}"
        interleaved = math.prod(counts) == len(paths) and counts[0] > counts[-1]
        if interleaved or len({tuple(_numbers(path)) for path in paths}) < len(paths):
            raise SLODError(f"path: {named}: {cause}; choose one series with a pattern")
        remark(f"{cause}, which are stacked in this order; for one series, use a pattern")
    return paths


def is_dicom(path: Path) -> bool:
    """Whether a file has the mark or the suffix of DICOM, or starts with its first fields."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        start = file.read(512)
    bare = start[:2] in (b"\2\0", b"\x08\0", b"\0\x08") and b"1.2.840.10008." in start
    return bare or start[128:132] == b"DICM" or path.suffix.lower() in (".dcm", ".dicom", ".ima")


def _numbers(path: Path) -> list[int]:
    return [int(n) for n in re.findall(r"\d+", str(path))]


def _slices_in(folder: Path) -> list[Path]:
    """The most numerous kind of slices. Other pictures and volumes are named in a remark."""
    files = sorted(path for path in folder.glob("[!.]*") if path.name.upper() != "DICOMDIR")
    kinds = [[path for path in files if path.suffix.lower() in kind] for kind in _SLICES]
    pictures = set(chain(*kinds))
    kinds.append([p for p in files if p not in pictures and is_dicom(p)])
    chosen = max(kinds, key=len)
    stems = {path.stem for path in chosen}
    patterns = {re.sub(r"\d+", "0", stem) for stem in stems}
    # A file that is named like a slice may be one that is damaged, or of another format.
    alike = [p for p in files if p.stem not in stems and re.sub(r"\d+", "0", p.stem) in patterns]
    volumes = [path for path in files if path.suffix.lower() in _VOLUMES]
    if chosen and (others := sorted(set(chain(*kinds, alike, volumes)) - set(chosen))):
        remark(
            f"the {len(chosen)} slices like {chosen[0].name} are read, and not "
            f"{listing((path.name for path in others), 4)}; a pattern chooses the slices"
        )
    return chosen


def missing_slices(paths: list[Path]) -> str | None:
    """A warning, if there are gaps in the numbers of the slices."""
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
    return f"{what} missing; the others are stacked with no gap"


def beside(header: Path, name: str) -> Path:
    """The data file that a header names, which may have been moved along with it."""
    named = header.parent / name.replace("\\", "/")
    for path in (named, header.parent / named.name):
        if path.is_file():
            return path
    raise FileFault(f"its data file {name} is missing; keep the two in one folder")
