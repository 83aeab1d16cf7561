"""The tuned patch solver: Schur complements shared between patches.

A cell's matrix is bordered with its companions, [[A, -G], [-Gᵀ, 0]], and its interior is
eliminated. Blocks of cells merge in pairs until a whole patch is left, whose Schur complement
holds B and -D. One sweep back down then recovers the functions of all patches together.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.factors import factorize
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.choice import Choice
from dolfinx_slod._method.patches import Chooser, PatchCells
from dolfinx_slod._method.responses import Responses
from dolfinx_slod._patches.merging import merge, restrict
from dolfinx_slod._patches.plan import Plan

# A tile is a group of patches that are solved together. Larger ones share little more, and fall out
# of the processor's cache.
_LARGEST_TILE = 100
# The share of the memory budget that keeps condensed cells for later tiles, up to 2D and in 3D.
_KEPT_2D, _KEPT_3D = 1 / 32, 1 / 4
# Patches share most along the first axis, so its extent is discounted when a tile is cut: by the
# first factor for each dimension if there are too many patches, and by the second to save memory.
_DISCOUNT_FOR_COUNT, _DISCOUNT_FOR_MEMORY = 0.5, 0.1

#: The Schur complement of a cell, and its extension to the interior.
type Leaf = tuple[NDArray, NDArray]


def solve_condensed(
    patches: Sequence[PatchCells],
    cells: Mapping[int, Cell],
    problems: Mapping[int, CellProblem],
    choose: Chooser,
    *,
    cache_bytes: float,
) -> Iterator[tuple[PatchCells, Choice, NDArray]]:
    """Solve patches in tiles small enough for their shared blocks to fit in ``cache_bytes``.

    A short budget makes tiles smaller, down to one patch, and so only repeats some work.
    Problems that have a coarsened version are solved in that, so ``cells`` must be their twins.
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
                yield from _solve_tile(plan, leaves, choose)
                # Cells on the edge of the tile are kept for the next ones, as far as there is room.
                uses.subtract(Counter(problems[index] for patch in tile for index in patch.cells))
                wanted = [(key, leaf) for key, leaf in reversed(leaves.items()) if uses[key]]
                held = np.cumsum([sum(array.nbytes for array in leaf) for _, leaf in wanted])
                room = cache_bytes * (_KEPT_2D if sites.shape[1] < 3 else _KEPT_3D)
                leaves = dict(wanted[: held.searchsorted(room)][::-1])
                continue
        extents, too_many = np.ptp(sites, axis=0), len(tile) > _LARGEST_TILE
        extents[0] *= _DISCOUNT_FOR_COUNT ** len(extents) if too_many else _DISCOUNT_FOR_MEMORY
        order = np.lexsort((*sites.T, sites[:, extents.argmax()]))
        tiles += [[tile[k] for k in half] for half in np.array_split(order, 2)]


def _solve_tile(
    plan: Plan, leaves: dict[CellProblem, Leaf], choose: Chooser
) -> Iterator[tuple[PatchCells, Choice, NDArray]]:
    for problem in plan.problems:
        if problem not in leaves:
            leaves[problem] = _condense_cell(problem.on_half_mesh() if problem.half else problem)
    choices, extensions = _sweep_up(plan, leaves, choose)
    parts: dict[PatchCells, dict[int, NDArray]] = {patch: {} for patch in choices}
    for index, users, values in _sweep_down(plan, choices, extensions):
        end = 0
        for patch, count in users:
            parts[patch][index] = values[end : (end := end + count)]
    for patch, choice in choices.items():
        values = np.concatenate(list(map(parts.pop(patch).__getitem__, patch.cells)), axis=1)
        yield patch, choice, values


def _sweep_up(
    plan: Plan, leaves: Mapping[CellProblem, Leaf], choose: Chooser
) -> tuple[dict[PatchCells, Choice], list[NDArray]]:
    """Choose the functions of each patch, and find the extension of each block."""
    choices, extensions = {}, []
    complements: dict[int, NDArray] = {}
    companions = {
        cell.index: problem.num_companions
        for cell, problem in zip(plan.cells, plan.problems, strict=True)
    }
    shapes, last_use = plan.shapes.tolist(), plan.last_use.tolist()
    for block, (left, right) in enumerate(plan.children):
        if left < 0:
            complement, extension = leaves[plan.problems[right]]
        else:
            halves = complements[left], complements[right]
            complement, extension = merge(halves, plan.moves[block], *shapes[block])
            del halves
            for half in (left, right):
                if last_use[half] == block:
                    del complements[half]
        extensions.append(extension)
        if last_use[block] > block:
            complements[block] = complement
        if patches := plan.patches.get(block):
            end = 1 + sum(map(companions.__getitem__, patches[0].cells))
            responses = Responses(
                complement[end:, 1:end], -complement[1:end, 1:end], complement[end:, 0]
            )
            choices.update({patch: choose(patch, responses) for patch in patches})
    return choices, extensions


def _sweep_down(
    plan: Plan, choices: Mapping[PatchCells, Choice], extensions: list[NDArray]
) -> Iterator[tuple[int, list[tuple[PatchCells, int]], NDArray]]:
    """Yield each cell, its patches with their function counts, and the functions' values on it."""
    widths = plan.shapes[:, 2].tolist()
    # For each block, the functions that larger blocks have passed to it, as rows over its columns.
    rows: list[list[NDArray]] = [[] for _ in widths]
    users: list[list[tuple[PatchCells, int]]] = [[] for _ in widths]
    for block in reversed(range(len(widths))):
        arrived, patches = rows.pop(), users.pop()
        for patch in plan.patches.get(block, ()):
            weights = choices[patch].coefficients
            arrived.append(np.zeros((len(weights), widths[block])))
            arrived[-1][:, 1 : 1 + weights.shape[1]] = weights
            patches.append((patch, len(weights)))
        values = np.concatenate(arrived) if len(arrived) > 1 else arrived[0]
        inside, (left, right) = values @ extensions.pop(), plan.children[block]
        if left < 0:
            on_interfaces = values[:, 1 + plan.problems[right].num_companions :]
            yield plan.cells[right].index, patches, np.concatenate([inside, on_interfaces], axis=1)
            continue
        for half, moves in zip((left, right), plan.moves[block], strict=True):
            rows[half].append(restrict(values, inside, moves, widths[half]))
            users[half] += patches


def _condense_cell(problem: CellProblem) -> Leaf:
    """The Schur complement of a cell, and its extension, on [diagonal, companions, interfaces]."""
    matrix, G = problem.matrix, problem.companions
    interior, first = problem.sizes[0], 1 + problem.num_companions
    width = first + len(G) - interior
    # Each column is the field in which one kept unknown is one, and the interior is in equilibrium.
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
