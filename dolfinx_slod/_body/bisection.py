"""Recursive coordinate bisection, with the same result on any number of ranks."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.geometry import OFF_GRID
from dolfinx_slod._parallel.comm import Route

# Nested histograms find each cut to 1/32³ of its group's length, with no sorting across ranks.
_BINS, _REFINEMENTS = 32, 3
_GRID_STEPS = 2.0**26  # Coordinates are rounded to so many steps, so that round-off cannot matter.
_AXIS_BIAS = 1e-4  # Settles the choice between sides of equal length.


def bisect(comm: MPI.Comm, points: NDArray, num_parts: int) -> NDArray:
    """Split points of the unit cube into about ``num_parts`` compact groups of similar size.

    Points with the same coordinate stay together, so a structured grid is cut along its lines.
    """
    grid = (points * _GRID_STEPS + OFF_GRID).astype(np.int64)
    # A group is the range of part numbers [first, first + parts).
    first, parts = np.zeros(len(grid), dtype=np.int64), np.full(len(grid), num_parts)
    # All ranks make the first cuts together. Then each group goes to one rank, which finishes it.
    for _ in range((4 * comm.size - 4).bit_length()):
        groups = np.unique(np.concatenate(comm.allgather(np.unique(first))))
        first, parts = _cut(comm, grid, np.searchsorted(groups, first), len(groups), first, parts)
    route = Route(comm, first * comm.size // num_parts)
    grid, first, parts = route.forward(grid), route.forward(first), route.forward(parts)
    while (parts > 1).any():
        groups, group = np.unique(first, return_inverse=True)
        first, parts = _cut(MPI.COMM_SELF, grid, group, len(groups), first, parts)
    return route.back(first)


def _cut(
    comm: MPI.Comm, grid: NDArray, group: NDArray, count: int, first: NDArray, parts: NDArray
) -> tuple[NDArray, NDArray]:
    """Cut each group across its longest side."""

    def largest(values: NDArray) -> NDArray:
        result = np.full(count, -(2**62))
        np.maximum.at(result, group, values)
        comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
        return result

    lows = -np.array([largest(-axis) for axis in grid.T])
    extents = np.array([largest(axis) for axis in grid.T]) - lows
    axis = (extents * (1 + _AXIS_BIAS * np.arange(len(extents)))[:, None]).argmax(axis=0)
    each, wanted = np.arange(count), largest(parts)
    along = grid[np.arange(len(grid)), axis[group]]

    start, width = lows[axis, each], extents[axis, each] + 1
    for _ in range(_REFINEMENTS):
        width = -(-width // _BINS)
        bins = np.clip((along - start[group]) // width[group] + 1, 0, _BINS + 1)
        counts = np.bincount(group * (_BINS + 2) + bins, minlength=count * (_BINS + 2))
        comm.Allreduce(MPI.IN_PLACE, counts)
        below = counts.reshape(count, _BINS + 2).cumsum(axis=1)
        total = below[:, -1]
        target = total * (wanted // 2) / wanted
        crossing = np.clip((below <= target[:, None]).sum(axis=1), 1, _BINS)
        start = start + (crossing - 1) * width
    fewer, more = below[each, crossing - 1], below[each, crossing]
    take_more = (more < total) & ((more - target < target - fewer) | (fewer == 0))
    left = np.where(take_more, more, fewer)

    share = np.clip(np.rint(wanted * left / total), 1, np.maximum(wanted - 1, 1)).astype(np.int64)
    splits = ((wanted > 1) & (left > 0))[group]
    right = splits & (along >= (start + take_more * width)[group])
    return first + right * share[group], np.where(
        right, parts - share[group], np.where(splits, share[group], 1)
    )
