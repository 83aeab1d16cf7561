"""The part of an image that a case asks for. Readers decode no more, where their format allows."""

import math
from collections.abc import Callable

from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.errors import CaseError, FileFault
from dolfinx_slod._cli.limits import check_bytes, check_count

#: An index for each of the slices, rows and columns.
type Window = tuple[slice | int, ...]
#: Gives the window for a header's shape and bytes per pixel. It raises if the crop is refused.
type ChooseWindow = Callable[[tuple[int, ...], int], Window]


def window(geometry: Geometry, shape: tuple[int, ...], pixel_bytes: int) -> Window:
    """The index that crops an array of this shape. Refuses a result that is too large."""
    if len(shape) not in (2, 3) or 0 in shape:
        raise FileFault(f"an image has 2 or 3 axes, none empty, but this has shape {shape}")
    crop, parts = geometry.crop, list[slice | int]()
    if len(shape) == 2 and (crop.slices or crop.slice is not None):
        raise CaseError("geometry.crop", "the image is 2D, and has no slices")
    for name, length in zip(("slices", "rows", "columns")[-len(shape) :], shape, strict=True):
        start, stop = getattr(crop, name) or (0, length)
        if name == "slices" and (crop.slice is not None or (length == 1 and not crop.slices)):
            if (crop.slice or 0) >= length:
                raise CaseError("geometry.crop.slice", f"the slices are 0 to {length - 1}")
            parts.append(crop.slice or 0)
        elif stop > length:
            raise CaseError(f"geometry.crop.{name}", f"the image has only {length} {name}")
        elif stop - start < geometry.bin:
            raise CaseError("geometry.bin", f"the geometry has only {stop - start} {name}")
        else:
            parts.append(slice(start, stop - (stop - start) % geometry.bin, geometry.subsample))
    lengths = [len(range(w.start, w.stop, w.step)) for w in parts if isinstance(w, slice)]
    if geometry.axes != "image" and len(geometry.axes) != len(lengths):
        raise CaseError("geometry.axes", f"the geometry is {len(lengths)}D, so name as many axes")
    check_bytes(math.prod(lengths) * pixel_bytes)
    cells = math.prod(n // geometry.bin * geometry.refine for n in lengths)
    check_count(cells, "cells", "use geometry.crop, bin or subsample, or refine less")
    return tuple(parts)


def as_slices(chosen: Window) -> tuple[slice, ...]:
    """The same window with no integer index, so that a single slice keeps its axis."""
    return tuple(w if isinstance(w, slice) else slice(w, w + 1, 1) for w in chosen)
