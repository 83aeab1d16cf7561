"""Solving with a complex sum of real symmetric matrices, in a PETSc of real numbers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, kron

from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._parallel.solver import CheckedSolver


@contextmanager
def inverse_of_sum(
    terms: Sequence[tuple[complex, PETSc.Mat]],
) -> Iterator[Callable[[NDArray], NDArray]]:
    """MUMPS's solver for a weighted sum of AIJ matrices, for a vector or for columns.

    A complex R + i S is solved as the real symmetric matrix of the blocks [[R, S], [S, −R]].
    """
    first = terms[0][1]
    shape = first.local_size[0], first.size[1]
    parts = (w * csr_array(A.getValuesCSR()[::-1], shape) for w, A in terms if w)
    total = sum(parts, csr_array(shape))
    is_real = not any(np.imag(weight) for weight, _ in terms)
    definite = is_real and all(np.real(weight) >= 0 for weight, _ in terms)
    if not is_real:
        total = kron(total.real, [[1, 0], [0, -1]]) + kron(total.imag, [[0, 1], [1, 0]])
    total = csr_array(total.real)
    pattern = total.indptr.astype(PETSc.IntType), total.indices.astype(PETSc.IntType)
    with (
        destroying(
            PETSc.Mat().createAIJ((total.shape,) * 2, csr=(*pattern, total.data), comm=first.comm)
        ) as A,
        destroying(CheckedSolver(A, definite=definite)) as solver,
    ):

        def solve(b: NDArray) -> NDArray:
            if is_real:
                x = solver.solve_array(b.real)
                return x + 1j * solver.solve_array(b.imag) if np.iscomplexobj(b) else x
            x = solver.solve_array(
                np.stack([b.real, b.imag], axis=1).reshape(2 * len(b), *b.shape[1:])
            )
            return x[::2] - 1j * x[1::2]

        yield solve
