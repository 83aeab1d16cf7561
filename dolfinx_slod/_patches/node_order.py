"""The order of the nodes in a coarse cell. Saved files rely on it: a change needs a new format.

Nodes that lie in the same coarse cells form a *run*. A cell lists its interior first, then its
other runs in the order of their first nodes, and the nodes of each run by position.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.hashing import scramble


@dataclass(frozen=True)
class NodeOrder:
    """The order of pairs of a coarse cell and one of its nodes.

    Attributes:
        order: The pair at each place.
        runs: The place where each run starts, and where the last ends.
        groups: For each pair, a hash of the set of coarse cells that have its node.
    """

    order: NDArray
    runs: NDArray
    groups: NDArray


def order_nodes(
    cells: NDArray,
    keys: NDArray,
    element_pairs: NDArray,
    element_hashes: NDArray,
    sum_over_nodes: Callable[[NDArray], NDArray],
) -> NodeOrder:
    """Order pairs that are already sorted by coarse cell. Collective.

    Args:
        cells: The coarse cell of each pair.
        keys: Keys that sort the pairs' nodes by position.
        element_pairs: The pairs of each fine cell.
        element_hashes: A hash of each fine cell.
        sum_over_nodes: For each pair, sums a value over all pairs of its node, on any rank.
    """
    own_hash = scramble(cells)
    groups = sum_over_nodes(own_hash)
    # Nodes at the same place, as on a crack, differ in the fine cells around them.
    surroundings = np.zeros(len(cells), dtype=np.uint64)
    hashes = np.repeat(element_hashes.astype(np.uint64), element_pairs.shape[1])
    np.add.at(surroundings, element_pairs.ravel(), hashes)
    by_position = np.lexsort((sum_over_nodes(surroundings), keys, cells))

    names = (scramble(groups) + own_hash)[by_position]
    _, first, run = np.unique(names, return_index=True, return_inverse=True)
    interior = (groups == own_hash)[by_position]
    # A run sorts by twice its first place. An interior sorts just before its cell's first place.
    rank = np.where(interior, 2 * np.searchsorted(cells, cells) - 1, 2 * first[run])
    by_run = np.argsort(rank, kind="stable")
    return NodeOrder(by_position[by_run], run_bounds(rank[by_run]), groups)


@dataclass(frozen=True)
class Runs:
    """The number of free dofs in each run, and the coarse cells that share it with their ranks."""

    sizes: list[int]
    sharers: list[tuple[tuple[int, ...], tuple[int, ...]]]

    def of_cell(self, own: range) -> dict[str, Any]:
        """The attributes of a :class:`Cell` that follow from its runs."""
        sizes, sharers = self.sizes, self.sharers
        interfaces = [run for run in own if len(sharers[run][0]) > 1 and sizes[run]]
        interior = sizes[own[0]] if len(sharers[own[0]][0]) == 1 else 0
        return {
            "interfaces": tuple(sharers[run][0] for run in interfaces),
            "sizes": (interior, *(sizes[run] for run in interfaces)),
            "neighbours": {t: rank for run in own for t, rank in zip(*sharers[run], strict=True)},
        }


def run_bounds(values: NDArray) -> NDArray:
    """Where each run of equal values starts, and where the last ends."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.concatenate([[0], changes, [len(values)]])[: len(values) + 1]
