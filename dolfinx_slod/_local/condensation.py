"""The tuned patch solver: Schur complements shared between patches.

A cell's matrix is bordered with its companions, [[A, -G], [-Gᵀ, 0]], and its interior is
eliminated. Blocks of cells merge in pairs until a whole patch is left, whose Schur complement
holds B and -D. One sweep back down then recovers the functions of all patches together.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from dolfinx_slod._local.cell import Cell, CellProblem
from dolfinx_slod._local.coefficients import Choice, Responses
from dolfinx_slod._local.factors import factorize, inverse_cholesky, singular_error
from dolfinx_slod._local.kernels import add_segments, gather_segments
from dolfinx_slod._local.patches import Chooser, PatchCells, PatchFunctions
from dolfinx_slod._local.plan import Block, Plan

# Larger tiles share little more, and fall out of the processor's cache.
_LARGEST_TILE = 100

#: The Schur complement of a cell, and its extension to the interior.
type Leaf = tuple[NDArray, NDArray]


def solve_condensed(
    patches: Sequence[PatchCells],
    cells: Mapping[int, Cell],
    problems: Mapping[int, CellProblem],
    choose: Chooser,
    *,
    cache_bytes: float,
) -> Iterator[tuple[PatchCells, PatchFunctions]]:
    """Solve patches in tiles small enough for their shared blocks to fit in ``cache_bytes``.

    A short budget makes tiles smaller, down to one patch, and so only repeats some work.
    """
    tiles = [list(patches)] if patches else []
    uses = Counter(problems[index] for patch in patches for index in patch.cells)
    leaves: dict[CellProblem, Leaf] = {}
    while tiles:
        tile = tiles.pop()
        sites = np.array([cells[patch.centre].site for patch in tile])
        if len(tile) <= _LARGEST_TILE:
            plan = Plan([tile[k] for k in np.lexsort(sites.T)], cells, problems)
            if len(tile) == 1 or plan.peak_bytes() <= cache_bytes:
                yield from _Condensation(plan, leaves).solve(problems, choose)
                # Cells on the edge of the tile are kept for the next ones, as far as there is room.
                uses.subtract(Counter(problems[index] for patch in tile for index in patch.cells))
                wanted = [(key, leaf) for key, leaf in reversed(leaves.items()) if uses[key]]
                held = np.cumsum([sum(array.nbytes for array in leaf) for _, leaf in wanted])
                leaves = dict(wanted[: held.searchsorted(cache_bytes / 32)][::-1])
                continue
        # Most is shared along the first axis, so it is cut late; the later, if memory is short.
        extents = np.ptp(sites, axis=0)
        extents[0] *= 0.6 if len(tile) > _LARGEST_TILE else 0.1
        order = np.lexsort((*sites.T, sites[:, extents.argmax()]))
        tiles += [[tile[k] for k in half] for half in np.array_split(order, 2)]


class _Condensation:
    """One run of a plan."""

    def __init__(self, plan: Plan, leaves: dict[CellProblem, Leaf]) -> None:
        self._plan = plan
        self._leaves = leaves
        # Maps the values on a block's live segments to those on the dofs that it eliminated.
        self._extensions: dict[Block, NDArray] = {}

    def solve(
        self, problems: Mapping[int, CellProblem], choose: Chooser
    ) -> Iterator[tuple[PatchCells, PatchFunctions]]:
        choices = self._sweep_up(choose)
        functions, columns = {}, {}
        for patch, choice in choices.items():
            ends = np.cumsum([len(problems[index].companions) for index in patch.cells])
            columns[patch] = dict(zip(patch.cells, ends.tolist(), strict=True))
            functions[patch] = PatchFunctions(np.empty((len(choice.rank), ends[-1])), choice)
        for index, users, values in self._sweep_down(choices):
            row, width = 0, values.shape[1]
            for patch in users:
                target, end = functions[patch].values, columns[patch][index]
                target[:, end - width : end] = values[row : row + len(target)]
                row += len(target)
        yield from functions.items()

    def _sweep_up(self, choose: Chooser) -> dict[PatchCells, Choice]:
        choices = {}
        complements: dict[Block, NDArray] = {}
        waiting = {block: block.parents for block in self._plan.blocks}
        for block in self._plan.blocks:
            if block.children:
                parts = [complements[child] for child in block.children]
                complement, self._extensions[block] = _merge(block, parts)
                del parts
            else:
                complement, self._extensions[block] = self._leaf(block)
            if block.patches:
                end = int(block.sizes[: 1 + len(block.cells)].sum())
                responses = Responses(
                    complement[end:, 1:end], -complement[1:end, 1:end], complement[end:, 0]
                )
                choices.update({patch: choose(patch, responses) for patch in block.patches})
            if block.parents:
                complements[block] = complement
            for child in block.children:
                waiting[child] -= 1
                if not waiting[child]:
                    del complements[child]
        return choices

    def _leaf(self, block: Block) -> Leaf:
        problem = self._plan.problems[block.cells[0]]
        if problem not in self._leaves:
            self._leaves[problem] = _condense_cell(problem)
        return self._leaves[problem]

    def _sweep_down(
        self, choices: Mapping[PatchCells, Choice]
    ) -> Iterator[tuple[int, list[PatchCells], NDArray]]:
        """Yield each cell, the patches that have it, and the values of their functions on it."""
        blocks = self._plan.blocks[::-1]
        users = {block: list(block.patches) for block in blocks}
        counts = {block: sum(len(choices[p].rank) for p in block.patches) for block in blocks}
        for block in blocks:
            for child in block.children:
                counts[child] += counts[block]

        # A block's front has a row for each function, on the dofs it eliminates and its columns.
        fronts: dict[Block, NDArray] = {}
        filled = dict.fromkeys(blocks, 0)

        def front_of(block: Block) -> NDArray:
            if block not in fronts:
                size, row = self._extensions[block].shape[1], 0
                fronts[block] = front = np.empty((counts[block], size + block.shape[1]))
                for patch in block.patches:
                    weights = choices[patch].coefficients
                    front[row : row + len(weights)] = 0.0
                    front[row : row + len(weights), size + 1 :][:, : weights.shape[1]] = weights
                    row += len(weights)
                filled[block] = row
            return fronts[block]

        for block in blocks:
            front, extension = front_of(block), self._extensions.pop(block)
            size, patches = extension.shape[1], users.pop(block)
            del fronts[block]
            np.matmul(front[:, size:], extension, out=front[:, :size])
            if not block.children:
                skip = size + 1 + block.sizes[1]
                values = np.concatenate([front[:, :size], front[:, skip:]], axis=1)
                yield self._plan.cells[block.cells[0]].index, patches, values
            for child, starts in zip(block.children, block.starts, strict=True):
                rows = front_of(child)[filled[child] :][: len(front)]
                gather_segments(rows, rows.shape[1] - child.shape[1], front, starts, child.sizes)
                filled[child] += len(front)
                users[child] += patches


def _condense_cell(problem: CellProblem) -> Leaf:
    """The Schur complement of a cell, and its extension, on [diagonal, companions, interfaces]."""
    matrix, G = problem.matrix, problem.companions
    interior, first = problem.sizes[0], 1 + problem.num_companions
    width = first + len(G) - interior
    # A column for each kept unknown: that unknown at one, the others at zero, the interior free.
    fields = np.zeros((len(G), width))
    np.fill_diagonal(fields[interior:, first:], 1.0)
    if interior:
        forces = -matrix.times(fields, range(interior), interior)
        forces[:, 1:first] = G[:interior]
        fields[:interior] = factorize(matrix, np.arange(interior))(forces)

    complement = np.zeros((width, width))
    complement[1:first] = -G.T @ fields
    complement[first:] = matrix.times(fields, range(interior, len(G)))
    complement[first:, 1:first] -= G[interior:]
    complement[first:, 0] = matrix.diagonal[interior:]
    return complement, fields[:interior].T


def _merge(block: Block, parts: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """Add the Schur complements of two halves, and eliminate what is now inside."""
    (rows, columns), size = block.shape, block.eliminated
    children = list(zip(parts, block.starts, block.children, strict=True))
    if size:
        panel = np.zeros((size + rows, size))
        for part, starts, child in children:
            add_segments(panel, part, starts, child.sizes, 0, 0)
        root = inverse_cholesky(panel[:size])
        if root is None:
            raise singular_error()
        # Two triangular products, which OpenBLAS does several times faster than two solves.
        half = blas.dtrmm(-1.0, root, panel[size : size + columns].T, lower=True)
        extension = blas.dtrmm(1.0, root, half, lower=True, trans_a=True, overwrite_b=True).T
        complement = panel[size:] @ extension.T
    else:
        complement, extension = np.zeros((rows, columns)), np.zeros((columns, 0))
    for part, starts, child in children:
        add_segments(complement, part, starts, child.sizes, size, size)
    return complement, extension
