"""PETSc matrices acting on NumPy arrays, which hold the entries that this rank owns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.petsc import CheckedSolver


@contextmanager
def destroying(obj: Any) -> Iterator[Any]:
    """Destroy a PETSc or SLEPc object on leaving the block."""
    try:
        yield obj
    finally:
        obj.destroy()


def multiply(A: PETSc.Mat, x: NDArray, *, transpose: bool = False) -> NDArray:
    """``A x``, or ``Aᵀ x``."""
    right, left = A.createVecs()
    with destroying(right), destroying(left):
        source, target = (left, right) if transpose else (right, left)
        source.array_w[:] = x
        (A.multTranspose if transpose else A.mult)(source, target)
        return target.array_r.copy()


def solve(solver: CheckedSolver, b: NDArray) -> NDArray:
    """Solve for a vector, or for all columns of a block at once."""
    A = solver.ksp.getOperators()[0]
    if b.ndim == 1:
        x, rhs = A.createVecs()
        with destroying(x), destroying(rhs):
            rhs.array_w[:] = b
            solver.solve(rhs, x)
            return x.array_r.copy()

    size = (A.getSizes()[0], (PETSc.DECIDE, b.shape[1]))
    with destroying(PETSc.Mat().createDense(size, comm=A.comm)) as B:
        B.setUp()
        B.getDenseArray()[:] = b
        B.assemble()
        with destroying(B.duplicate()) as X:
            solver.ksp.matSolve(B, X)
            block = X.getDenseArray(readonly=True).copy()
    failed = solver.ksp.getConvergedReason() < 0 or not np.isfinite(block).all()
    if any_rank(A.comm.tompi4py(), failed):
        raise ConvergenceError("The coarse solve for a block of loads failed.")
    return block


def dot(comm: MPI.Comm, x: NDArray, y: NDArray) -> float:
    """The inner product over all ranks."""
    return comm.allreduce(float(x @ y))


def owned_rows(A: PETSc.Mat) -> scipy.sparse.csc_array:
    """A copy of this rank's rows of an AIJ matrix, with global column numbers."""
    starts, columns, values = A.getValuesCSR()
    shape = (A.getLocalSize()[0], A.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape=shape).tocsc()


def probe_weights(count: int) -> NDArray:
    """Weights near ±1, the same on all ranks, to test many vectors through one combination."""
    rng = np.random.default_rng(0)
    # Unequal sizes keep equal and opposite vectors from cancelling.
    return rng.choice([-1.0, 1.0], count) * rng.permutation(np.geomspace(1.4, 0.7, count))
