"""What a volume or a picture holds, whatever its format."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io.errors import remark
from dolfinx_slod._io.names import fold, listing, suggest

# Headers round their directions. A smaller cosine than this means a right angle.
SKEW = 1e-3


@dataclass(frozen=True)
class Volume:
    """Values indexed [z, y, x] or [y, x], the voxel size as (x, y, z), and any file of data."""

    values: NDArray
    spacing: tuple[float, ...]
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Raster:
    """One number for each pixel, and how a viewer shows it."""

    values: NDArray
    # The 8-bit colour of each value that has one; None if the values stand for no colours.
    colours: dict[int, tuple[int, ...]] | None = None
    # False if the values only number the colours of an RGB image.
    stored: bool = True
    # Whether a palette gives the colours.
    indexed: bool = False
    # These two are those of the first Frame.
    spacing: tuple[float, ...] = ()
    calibration: tuple[float, ...] = ()


def choose_array(names: Collection[str], wanted: str | None, path: Path) -> str:
    """The array that is wanted, or the only one."""
    if wanted is None and len(names) > 1:
        raise SLODError(f"array: missing; {path} holds {listing(names)}")
    matches = [name for name in names if wanted is None or fold(name) == fold(wanted)]
    if wanted not in matches and len(matches) != 1:
        raise SLODError(f"array: {path} has no {wanted}; {suggest(str(wanted), names)}")
    return wanted if wanted is not None and wanted in matches else matches[0]


def remark_on_directions(directions: ArrayLike) -> None:
    """Say if the axes of the voxels, one to a row, do not run along x, y and z."""
    rows = np.array(directions, dtype=float)
    if not np.abs(rows).sum(axis=1).all():
        return
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if np.abs(rows @ rows.T - np.eye(len(rows))).max() > SKEW:
        remark(
            "its axes are sheared, as by a tilted gantry, but its voxels are solved as upright "
            "boxes; resample it on a rectangular grid"
        )
    elif np.abs(np.abs(rows) - np.eye(*rows.shape)).max() > SKEW:
        remark("its orientation is turned, and is not used: x, y and z follow its indices")


def remark_on_surplus(source: Path, expected: int) -> None:
    """Say if a file goes on after its data, by more than the end of a line."""
    if (surplus := source.stat().st_size - expected) > 2:
        remark(f"{source.name} has {surplus:,} bytes that are not read; check its size and type")
