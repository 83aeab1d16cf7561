"""The symbolic half of a condensation: which segments each block has, and in what order.

A *segment* is the companions of one cell, or the dofs of one interface. A block's Schur complement
has rows for all that it does not eliminate, but columns only for those that are *live*: the
companions, and the interfaces that some patch will eliminate later. The rest lie on the rim of
every patch that uses the block, where all functions vanish.

A block has a higher number than its two halves. ``merging`` explains fronts and moves.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel

# The roles of a segment in a block, in the order of its front.
_INNER, _COMPANIONS, _LIVE, _RIM = range(4)


@kernel
def analyse(
    children: NDArray,
    segments: NDArray,
    bounds: NDArray,
    sizes: NDArray,
    sharers: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Lay out all blocks.

    Args:
        children: The two halves of each block; for a single cell, -1 and that cell.
        segments: The segments of every cell, in the order of its Schur complement.
        bounds: Where each cell starts in ``segments``.
        sizes: The length of each segment.
        sharers: The number of cells that have each interface, and zero for other segments.

    Returns:
        The numbers of eliminated dofs, rows and columns of each block; the moves of all halves in
        one array; and where the moves of each half start in it.
    """
    fronts, roles = _find_fronts(children, segments, bounds, sharers)
    _mark_live(children, fronts, roles, len(sizes))
    shapes, ends = np.zeros((len(children), 3), np.int64), np.zeros(2 * len(children) + 1, np.int64)
    moves = np.empty((2 * sum([len(front) for front in fronts]), 2), np.uint64)
    start_of, count = np.zeros(len(sizes), np.int64), 0
    for block in range(len(children)):
        front, role = fronts[block], roles[block]
        if children[block, 0] >= 0:
            fronts[block], roles[block] = front, role = _ordered(front, role)
        size = width = end = 0
        for k in range(len(front)):
            start_of[front[k]] = end
            end += sizes[front[k]]
            size, width = end if role[k] == _INNER else size, end if role[k] < _RIM else width
        shapes[block, 0], shapes[block, 1], shapes[block, 2] = size, end - size, width - size

        for side in range(2):
            child, row, joined = children[block, side], 0, -1
            for k in range(len(fronts[child]) if children[block, 0] >= 0 else 0):
                segment, was = fronts[child][k], roles[child][k]
                start, length = start_of[segment], sizes[segment]
                if was != _INNER and length:
                    if start != joined or start in (size, width) or row == shapes[child, 2]:
                        moves[count, 0], moves[count, 1] = start, 0
                        count += 1
                    moves[count - 1, 1] += np.uint64(length)
                    row, joined = row + length, start + length
            ends[2 * block + side + 1] = count
    return shapes, moves[:count].copy(), ends


@kernel
def _find_fronts(
    children: NDArray, segments: NDArray, bounds: NDArray, sharers: NDArray
) -> tuple[list[NDArray], list[NDArray]]:
    """The segments of each block. An interface is inner once all of its cells are in the block."""
    fronts: list[NDArray] = []
    roles: list[NDArray] = []
    counts: list[NDArray] = []
    seen = np.zeros(len(sharers), np.int64)
    for block in range(len(children)):
        left, right = children[block, 0], children[block, 1]
        if left < 0:
            front = segments[bounds[right] : bounds[right + 1]]
            fronts.append(front)
            roles.append(np.full(len(front), _LIVE))
            counts.append(np.full(len(front), 1))
            continue
        front, size = np.empty(len(fronts[left]) + len(fronts[right]), np.int64), 0
        for child in (left, right):
            for k, segment in enumerate(fronts[child]):
                if roles[child][k] != _INNER:
                    front[size] = segment
                    size += seen[segment] == 0
                    seen[segment] += counts[child][k]
        role, count = np.empty(size, np.int64), np.empty(size, np.int64)
        for k, segment in enumerate(front[:size]):
            count[k], seen[segment] = seen[segment], 0
            role[k] = _INNER if count[k] == sharers[segment] else _RIM
            role[k] = role[k] if sharers[segment] else _COMPANIONS
        fronts.append(front[:size])
        roles.append(role)
        counts.append(count)
    return fronts, roles


@kernel
def _mark_live(children: NDArray, fronts: list[NDArray], roles: list[NDArray], count: int) -> None:
    """What a block eliminates, or has columns for, is live in its halves."""
    needed_by = np.full(count, -1)
    for block in range(len(children) - 1, -1, -1):
        for k, segment in enumerate(fronts[block]):
            if roles[block][k] != _RIM:
                needed_by[segment] = block
        for child in children[block, : 2 if children[block, 0] >= 0 else 0]:
            for k, segment in enumerate(fronts[child]):
                if roles[child][k] == _RIM and needed_by[segment] == block:
                    roles[child][k] = _LIVE


@kernel
def _ordered(front: NDArray, roles: NDArray) -> tuple[NDArray, NDArray]:
    """Sort by role, and companions by cell. Interfaces keep their order, which makes long runs."""
    segments, sorted_roles, size = np.empty_like(front), np.empty_like(roles), 0
    for role in range(4):
        first = size
        for k in range(len(front)):
            if roles[k] == role:
                place = size
                while role == _COMPANIONS and place > first and segments[place - 1] > front[k]:
                    segments[place] = segments[place - 1]
                    place -= 1
                segments[place], sorted_roles[size] = front[k], role
                size += 1
    return segments, sorted_roles
