"""What a volume file holds, whatever its format."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._cli.errors import CaseError, fold, listing, remark, suggest

# Headers round their directions. A smaller cosine than this means a right angle.
SKEW = 1e-3


@dataclass(frozen=True)
class Volume:
    """Values indexed [z, y, x] or [y, x], the voxel size as (x, y, z), and any file of data."""

    values: NDArray
    spacing: tuple[float, ...]
    files: tuple[Path, ...] = ()


def choose_array(names: Collection[str], wanted: str | None, path: Path) -> str:
    """The array that the case names, or the only one."""
    if wanted is None and len(names) > 1:
        raise CaseError("geometry.array", f"missing; {path} holds {listing(names)}")
    matches = [name for name in names if wanted is None or fold(name) == fold(wanted)]
    if wanted not in matches and len(matches) != 1:
        raise CaseError("geometry.array", f"{path} has no {wanted}; {suggest(str(wanted), names)}")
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
