"""The coarse stiffness and mass together, as sparse matrices or in the basis of all their modes.

A small space is decomposed once, by LAPACK. Both matrices are then diagonal, and a time step or a
frequency costs next to nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._parallel.petsc import multiply, owned_rows
from dolfinx_slod._parallel.solver import factorised

# Seconds per n³ to decompose a space of dimension n, and per nonzero for a sparse solve.
_DECOMPOSING, _SOLVING = 2.5e-10, 1e-8
# A decomposition is kept for later jobs, so it may cost this many times the job at hand.
_KEPT = 3
# Up to the first dimension a decomposition takes under a second. At the second it takes a GiB.
_ALWAYS, _NEVER = 1500, 5000


class SparsePencil:
    """K and M as they are. Vectors are this rank's entries, and all methods are collective."""

    def __init__(self, K: PETSc.Mat, M: PETSc.Mat) -> None:
        self.K, self.M, self.comm = K, M, K.comm.tompi4py()

    def stiffness(self, x: NDArray) -> NDArray:
        """K x."""
        return multiply(self.K, x)

    def mass(self, x: NDArray) -> NDArray:
        """M x."""
        return multiply(self.M, x)

    @contextmanager
    def inverse(self, k: float, m: float) -> Iterator[Callable[[NDArray], NDArray]]:
        """The solver for k K + m M."""
        with factorised(k, self.K, m, self.M) as solver:
            yield solver.solve_array

    def load(self, b: NDArray) -> NDArray:
        """A coarse load, or each column of several, in the basis of this pencil."""
        return b

    def from_coarse(self, x: NDArray) -> NDArray:
        """A coarse field in the basis of this pencil."""
        return x

    def to_coarse(self, x: NDArray) -> NDArray:
        """The inverse of :meth:`from_coarse`, also for each row of several."""
        return x


class ModalPencil(SparsePencil):
    """K and M in the basis of their modes, which are orthonormal in K + shift M.

    That leaves room for a singular mass, and for a free body. Each rank works on as many of the
    modes as it has coarse entries.

    Args:
        K: The stiffness.
        M: The mass.
        shift: A factor that makes K + shift M definite.
        rigid: The dimension of the null space of K.

    Attributes:
        modes: This rank's entries of all modes, as rows, the slowest first.
        masses: The mass of each mode, which is one over its eigenvalue plus the shift.
        stiffnesses: The stiffness of each mode.

    Raises:
        LinAlgError: If K + shift M is not definite to working precision.
    """

    def __init__(self, K: PETSc.Mat, M: PETSc.Mat, shift: float, rigid: int) -> None:
        super().__init__(K, M)
        comm, self.shift, self._own = self.comm, shift, slice(*K.owner_range)
        stiffness, mass = (comm.gather(owned_rows(A)) for A in (K, M))
        parts, ends = None, np.cumsum(comm.allgather(K.local_size[0]))
        with collective(comm):
            if comm.rank == 0:
                A, B = (scipy.sparse.vstack(rows).toarray("F") for rows in (mass, stiffness))
                B += shift * A
                values, vectors = scipy.linalg.eigh(A, B, overwrite_a=True, overwrite_b=True)
                parts = [(values[::-1], v.T[::-1].copy()) for v in np.split(vectors, ends[:-1])]
        values, self.modes = comm.scatter(parts) if comm.size > 1 else (parts or [])[0]
        self.masses = np.maximum(values, 0.0)
        self.stiffnesses = np.maximum(1 - shift * self.masses, 0.0)
        self.stiffnesses[:rigid] = 0.0

    @staticmethod
    def pays(K: PETSc.Mat, solves: float) -> bool:
        """Whether to decompose, for a job that would else take so many sparse solves."""
        size, sparse = K.size[0], _SOLVING * solves * K.getInfo()["nz_used"]
        return size <= _ALWAYS or (size <= _NEVER and _DECOMPOSING * size**3 <= _KEPT * sparse)

    def stiffness(self, x: NDArray) -> NDArray:
        """K x."""
        return self.stiffnesses[self._own] * x

    def mass(self, x: NDArray) -> NDArray:
        """M x."""
        return self.masses[self._own] * x

    @contextmanager
    def inverse(self, k: float, m: float) -> Iterator[Callable[[NDArray], NDArray]]:
        """The solver for k K + m M."""
        diagonal = (k * self.stiffnesses + m * self.masses)[self._own]
        yield lambda b: b / diagonal

    def load(self, b: NDArray) -> NDArray:
        """A coarse load, or each column of several, on the modes."""
        return self.comm.allreduce(self.modes @ b)[self._own]

    def from_coarse(self, x: NDArray) -> NDArray:
        """The weight of each mode in a coarse field."""
        return self.load(multiply(self.K, x) + self.shift * multiply(self.M, x))

    def to_coarse(self, x: NDArray) -> NDArray:
        """The sum of the modes with these weights, or with each row of them."""
        return np.concatenate(self.comm.allgather(x), axis=-1) @ self.modes
