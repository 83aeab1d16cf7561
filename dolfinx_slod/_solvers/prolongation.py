"""Coarse coefficients, as the arrays that this rank owns, turned into fine functions."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._fem.petsc import Selection
from dolfinx_slod._fem.vectors import set_owned
from dolfinx_slod._solvers.arrays import destroying
from dolfinx_slod._space.coarse_space import CoarseSpace


def prolong(W: CoarseSpace, coefficients: NDArray) -> fem.Function:
    """The function with these coefficients."""
    with destroying(W.stiffness.createVecRight()) as x:
        x.array_w[:] = coefficients
        return W.prolong(x)


def prolong_many(W: CoarseSpace, vectors: Sequence[NDArray]) -> list[fem.Function]:
    """Several functions from one pass over the basis, with a dense product for each cell."""
    basis, cells = W._system.basis, W._system.construction.cells
    coarse, fine = W.prolongation.createVecs()
    own = np.empty((len(vectors), basis.counts.sum()))
    for row, vector in zip(own, vectors, strict=True):
        coarse.array_w[:] = vector
        row[:] = basis.own_entries(coarse)

    on_cell, weights = defaultdict(list), np.split(own, basis.counts.cumsum(), axis=1)
    for patch, functions, weight in zip(basis.patches, basis.functions, weights, strict=False):
        parts = np.hsplit(functions.values, np.cumsum([cells[t].num_dofs for t in patch.cells]))
        for t, part in zip(patch.cells, parts, strict=False):
            on_cell[t].append((weight, part))
    blocks, dofs = [own[:, :0]], [np.zeros(0, dtype=int)]
    for t, pairs in on_cell.items():
        left, right = zip(*pairs, strict=True)
        blocks.append(np.hstack(left) @ np.vstack(right) * cells[t].shares)
        dofs.append(cells[t].dofs)

    reached, results = Selection(fine, np.concatenate(dofs)), []
    for row in np.hstack(blocks):
        reached.write(row, fine)
        results.append(set_owned(fem.Function(W.function_space), fine.array_r))
    return results
