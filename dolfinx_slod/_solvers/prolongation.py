"""Coarse coefficients, as the arrays that this rank owns, turned into fine functions."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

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
    basis, coarse = W._system.basis, W.stiffness.createVecRight()
    own = np.empty((len(vectors), basis.counts.sum()))
    for row, vector in zip(own, vectors, strict=True):
        coarse.array_w[:] = vector
        row[:] = basis.own_entries(coarse)
    return [set_owned(fem.Function(W.function_space), u) for u in basis.prolong_many(own)]
