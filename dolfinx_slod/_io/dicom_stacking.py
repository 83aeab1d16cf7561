"""Give each DICOM slice its level in the volume, and find the step from one level to the next."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.dicom_header import Slice
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.grid import SKEW

# Positions are rounded to few digits, so the steps between slices may differ by this share.
_UNEVEN = 0.05
# Spacings and directions are rounded too, so those of two slices may differ by this much.
_SAME_GRID = 1e-4


def stack_files(slices: list[Slice]) -> tuple[NDArray, NDArray]:
    """The levels and the step for several files, which must make one even stack."""
    first = slices[0]
    if odd := _off_the_grid(slices):
        raise FileFault(
            f"its slices differ in size, spacing or orientation, as {first.path.name} and "
            f"{odd.path.name} do; remove any scout views"
        )
    if (places := _places(slices)) is None:
        if any(own.index for own in slices):
            raise FileFault("each of its files holds a whole volume; name one of them")
        if any(own.instance is None for own in slices):
            raise FileFault("its slices have neither positions nor numbers; export them again")
        remark(
            f"its slices have no positions, and are stacked by InstanceNumber, {first.step:g} apart"
        )
        places = np.outer([own.instance or 0 for own in slices], first.step * first.axes[2])
    order, steps = _sorted(places, first.axes[2])
    if pair := _coinciding(slices, order, steps):
        raise FileFault(f"the slices {pair} lie at the same position; keep one series of them")
    if gap := _uneven(slices, order, steps):
        raise FileFault(f"{gap}; add the missing slices, or resample the series")
    return order.argsort(), steps.mean(axis=0)


def stack_frames(slices: list[Slice]) -> tuple[NDArray, NDArray]:
    """The levels and the step for one file. Its frames cannot be removed, so faults are remarks."""
    first = slices[0]
    if len(slices) == 1:
        return np.zeros(1, int), first.step * first.axes[2]
    if odd := _off_the_grid(slices):
        cause = f"frames 1 and {odd.index + 1} differ in PixelSpacing or orientation"
    elif (places := _places(slices)) is None:
        cause = "they have no positions"
    elif pair := _coinciding(slices, *(stacked := _sorted(places, first.axes[2]))):
        cause = f"{pair} lie at the same position, as times or echoes do; set `slices`"
    else:
        order, steps = stacked
        if (np.diff(order) < 0).any():
            remark("its frames are stacked by their positions, which is not how they are stored")
        if gap := _uneven(slices, order, steps):
            remark(f"{gap}; frames may be missing, and the others are stacked evenly with no gap")
        return order.argsort(), _usual(steps) if gap else steps.mean(axis=0)
    remark(f"its frames are taken as stored, {first.step:g} apart, since {cause}")
    return np.arange(len(slices)), first.step * first.axes[2]


def stack_segments(slices: list[Slice]) -> tuple[NDArray, NDArray]:
    """The levels and the step for a segmentation.

    It has a frame for each segment at each level, but leaves out those that are empty.
    """
    first, places = slices[0], _places(slices)
    if places is None or _off_the_grid(slices):
        return stack_frames(slices)
    heights = places @ first.axes[2]
    places, heights = places - places[heights.argmin()], heights - heights.min()
    gaps = np.diff(np.sort(heights))
    if not len(gaps := gaps[gaps > _UNEVEN * min(first.step, gaps.max(initial=0))]):
        if len({own.segment for own in slices}) < len(slices):
            return stack_frames(slices)
        return np.zeros(len(slices), int), first.step * first.axes[2]
    for guess in filter(None, (first.between, gaps.min(), first.thickness)):
        # Each gap is rounded by itself, so that the error of the guess does not add up.
        top = max(np.rint(gaps / abs(guess)).sum(), 1)
        step, along = heights.max() / top, places[heights.argmax()] / top
        levels = np.rint(heights / step).astype(int)
        error = max(np.abs(places - np.outer(levels, along)).max(), abs(step - abs(guess)))
        distinct = {(own.segment, k) for own, k in zip(slices, levels, strict=True)}
        if error > _UNEVEN * step or len(distinct) < len(slices):
            continue
        if empty := int(top) + 1 - len(set(levels)):
            remark(f"the missing frames of this segmentation, {empty:,} in all, are taken as empty")
        if not first.between and step > 1.5 * (first.thickness or step):
            remark(
                f"its frames are {step:g} apart but {first.step:g} thick, so some may be missing"
            )
        return levels, along
    return stack_frames(slices)


def _off_the_grid(slices: list[Slice]) -> Slice | None:
    """The first slice whose size, spacing or orientation is not that of the very first."""
    grids = np.array([[*own.shape, *(own.pixel or (1, 1)), *own.axes.flat] for own in slices])
    same = np.isclose(grids, grids[0], rtol=_SAME_GRID, atol=_SAME_GRID).all(axis=1)
    return None if same.all() else slices[same.argmin()]


def _places(slices: list[Slice]) -> NDArray | None:
    places = [own.position for own in slices if own.position is not None]
    return np.array(places) if len(places) == len(slices) else None


def _sorted(places: NDArray, normal: NDArray) -> tuple[NDArray, NDArray]:
    """The order of the places along the normal, and the step from each to the next."""
    order = np.argsort(places @ normal, kind="stable")
    return order, np.diff(places[order], axis=0)


def _usual(steps: NDArray) -> NDArray:
    """The median step; of two middle ones the shorter, as the other may span a gap."""
    return steps[np.linalg.norm(steps, axis=1).argsort()[(len(steps) - 1) // 2]]


def _coinciding(slices: list[Slice], order: NDArray, steps: NDArray) -> str | None:
    twice = steps @ slices[0].axes[2] <= SKEW * np.linalg.norm(np.median(steps, axis=0))
    return _pair(slices, order, int(twice.argmax())) if twice.any() else None


def _uneven(slices: list[Slice], order: NDArray, steps: NDArray) -> str | None:
    median, normal = np.median(steps, axis=0), slices[0].axes[2]
    if np.linalg.norm(steps - median, axis=1).max() <= _UNEVEN * np.linalg.norm(median):
        return None
    k = int(np.linalg.norm(steps - _usual(steps), axis=1).argmax())
    return (
        f"the spacing is uneven: {_pair(slices, order, k)} are {steps[k] @ normal:g} apart, and "
        f"others {_usual(steps) @ normal:g}"
    )


def _pair(slices: list[Slice], order: NDArray, k: int) -> str:
    low, high = slices[order[k]], slices[order[k + 1]]
    if low.path == high.path:
        return f"frames {low.index + 1} and {high.index + 1}"
    return f"{low.path.name} and {high.path.name}"
