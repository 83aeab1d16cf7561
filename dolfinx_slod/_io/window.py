"""The part of an image that is asked for. Readers decode no more, where their format allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.limits import check_bytes

_AXES = ("slices", "rows", "columns")

#: A start and a stop, or None for all.
type Range = tuple[int, int] | None
#: An index for each of the slices, rows and columns.
type Window = tuple[slice | int, ...]
#: Gives the window for a header's shape and bytes per pixel. It raises if the crop is refused.
type ChooseWindow = Callable[[tuple[int, ...], int], Window]


@dataclass(frozen=True)
class Crop:
    """The arguments of ``read_image`` that choose the voxels."""

    slices: int | Range
    rows: Range
    columns: Range
    subsample: int
    bin: int
    max_voxels: int | None

    def __post_init__(self) -> None:
        for name in ("subsample", "bin"):
            check_whole(name, getattr(self, name), 1)
        if self.bin > 1 and self.subsample > 1:
            raise SLODError("bin: give `bin` or `subsample`, not both")
        for name in _AXES:
            ends = getattr(self, name)
            if ends is None or (name == "slices" and isinstance(ends, Integral)):
                check_whole(name, ends or 0, 0)
            elif np.shape(ends) == (2,):
                check_whole(name, ends[0], 0)
                check_whole(name, ends[1], ends[0] + 1)
            else:
                raise SLODError(f"{name}: give (start, stop), with stop left out, not {ends!r}")

    def window(self, shape: tuple[int, ...], pixel_bytes: int) -> Window:
        """The index that crops an array of this shape. Refuses a result that is too large."""
        if len(shape) not in (2, 3) or 0 in shape:
            raise FileFault(f"an image has 2 or 3 axes, none empty, but this has shape {shape}")
        if len(shape) == 2 and self.slices is not None:
            raise SLODError("slices: the image is 2D, and has no slices")
        parts = [self._part(*axis) for axis in zip(_AXES[-len(shape) :], shape, strict=True)]
        lengths = [len(range(w.start, w.stop, w.step)) for w in parts if isinstance(w, slice)]
        check_bytes(math.prod(lengths) * pixel_bytes)
        count = math.prod(n // self.bin for n in lengths)
        if self.max_voxels is not None and count > self.max_voxels:
            raise FileFault(
                f"{count:,} cells are over the limit of {self.max_voxels:,}; "
                "crop it with `rows`, `columns` and `slices`, or set `bin` or `subsample`"
            )
        return tuple(parts)

    def _part(self, name: str, length: int) -> slice | int:
        ends = getattr(self, name)
        if ends is None:
            ends = 0 if name == "slices" and length == 1 else (0, length)
        if isinstance(ends, Integral):
            if int(ends) >= length:
                raise SLODError(f"slices: the slices are 0 to {length - 1}")
            return int(ends)
        start, stop = map(int, ends)
        if stop > length:
            raise SLODError(f"{name}: the image has only {length} {name}")
        if stop - start < self.bin:
            raise SLODError(f"bin: the crop has only {stop - start} {name}")
        return slice(start, stop - (stop - start) % self.bin, self.subsample)


def check_whole(argument: str, value: object, least: int) -> None:
    """Refuse what is not a whole number, or is too small."""
    if not isinstance(value, Integral) or int(value) < least:
        raise SLODError(f"{argument}: give a whole number of at least {least}, not {value!r}")


def as_slices(chosen: Window) -> tuple[slice, ...]:
    """The same window with no integer index, so that a single slice keeps its axis."""
    return tuple(w if isinstance(w, slice) else slice(w, w + 1, 1) for w in chosen)
