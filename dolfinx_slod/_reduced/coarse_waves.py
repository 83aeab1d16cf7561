"""The Galerkin equations of a SLOD space, at a few frequencies at a time.

All its modes serve any number of frequencies. Otherwise each frequency has a factor of its own:
LAPACK's, in a band and on one rank, or else that of MUMPS, which has no complex numbers here.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_slod._errors import TooLargeError
from dolfinx_slod._kernels.lanes import LANES
from dolfinx_slod._parallel.memory import available_memory
from dolfinx_slod._parallel.petsc import owned_rows
from dolfinx_slod._reduced.bases import Terms
from dolfinx_slod._reduced.coarse_mass import CoarseMass, CoarseModes
from dolfinx_slod._reduced.pencils import MASS, STIFFNESS, Solve, Sparse
from dolfinx_slod._space.levels import Levels

_SHARE = 0.5  # That of the free memory which bands may take, if they need double precision.
# A factor in single precision serves if it solves to the first; the modes, if to the second.
_CLOSE, _NEAR = 1e-3, 5e-2


class CoarseWaves:
    """Chooses how to solve with each row of some weights. All methods are collective.

    With ``single``, the modes are first tried in single precision.
    """

    def __init__(
        self, levels: Levels, mass: CoarseMass, terms: Terms, weights: NDArray, single: bool
    ) -> None:
        self._levels, self._comm, self._size = levels, levels.system.comm, levels.basis.dim
        count = len(weights)
        C = None if terms.damping is None else levels.project(terms.damping.elements)
        self._pencil = Sparse((levels.stiffness, C, mass.matrix))
        self._modes = None if C else mass.modes(0)
        # A decomposition is as dear as a factor whose band is as wide as the matrix.
        if not (C or self._modes) and self._size**2 * self._comm.size < count * self._band.width**2:
            with suppress(TooLargeError):
                rough = mass.rough_modes if single else None
                some = np.linspace(0, count - 1, LANES, dtype=int)
                serves = rough is not None and self._are_near(rough, weights[some])
                self._modes = rough if serves else mass.modes(np.inf)

    @contextmanager
    def solver(self, weights: NDArray) -> Iterator[Solve]:
        """Solves for a complex row of loads with each row of weights."""
        if self._modes is not None:
            yield partial(self._in_modes, self._modes, weights)
            return
        distinct, which = np.unique(weights, axis=0, return_inverse=True)
        comm = self._comm
        size = 3 * self._band.width * self._size * 16 * -(-len(distinct) // comm.size)
        if size < _SHARE * available_memory(comm):
            own = range(comm.rank, len(distinct), comm.size)
            factors = {k: self._band.solver(distinct[k]) for k in own}

            def solve(loads: NDArray) -> NDArray:
                x = np.zeros_like(loads)
                for row in np.flatnonzero(which % comm.size == comm.rank):
                    x[row] = factors[which[row]](loads[row])
                return comm.allreduce(x)

            yield solve
            return
        with ExitStack() as stack:
            solvers = [stack.enter_context(self._pencil.inverse(tuple(row))) for row in distinct]
            yield lambda loads: np.array([solvers[k](b) for k, b in zip(which, loads, strict=True)])

    def _in_modes(self, modes: CoarseModes, weights: NDArray, loads: NDArray) -> NDArray:
        own = loads[:, slice(*self._levels.stiffness.owner_range)]
        diagonals = weights[:, [0]] * modes.stiffnesses + weights[:, [2]] * modes.masses
        works = self._comm.allreduce(as_real(own).astype(modes.rows.dtype) @ modes.rows.T)
        x = as_real(as_complex(works) / np.where(diagonals == 0, np.inf, diagonals))
        x = x.astype(modes.rows.dtype) @ modes.rows
        return as_complex(np.hstack(self._comm.allgather(x), dtype=float))

    def _are_near(self, modes: CoarseModes, weights: NDArray) -> bool:
        """Whether a second solve, for what a first one has left, changes little."""
        probes = np.cos(np.outer(1 + np.arange(len(weights)), np.arange(self._size))) + 0j
        x, times = self._in_modes(modes, weights, probes), self._pencil.times
        left = probes - weights[:, [0]] * times(STIFFNESS, x) - weights[:, [2]] * times(MASS, x)
        changes = np.linalg.norm(self._in_modes(modes, weights, left), axis=1)
        return self._comm.bcast(bool((changes < _NEAR * np.linalg.norm(x, axis=1)).all()))

    @cached_property
    def _band(self) -> "_Band":
        return _Band(self._comm, self._pencil.matrices)


class _Band:
    """Some sparse matrices on every rank, in an order that keeps their entries near the diagonal.

    Attributes:
        width: How far from it an entry may be.
    """

    def __init__(self, comm: MPI.Comm, matrices: Sequence[PETSc.Mat | None]) -> None:
        whole = {
            k: scipy.sparse.vstack(comm.allgather(owned_rows(A)), format="csc")
            for k, A in enumerate(matrices)
            if A is not None
        }
        self._matrices, size = whole, whole[0].shape[0]
        entries = {k: A.tocoo().coords for k, A in whole.items()}

        def width_in(order: NDArray) -> int:
            at = np.argsort(order)
            return max(int(np.abs(at[i] - at[j]).max(initial=0)) for i, j in entries.values())

        orders = np.arange(size), reverse_cuthill_mckee(whole[0], symmetric_mode=True)
        self._order = min(orders, key=width_in)
        self.width, self._at = width_in(self._order), np.argsort(self._order)
        # LAPACK's storage, with room for the fill of its pivoting.
        self._shape = 3 * self.width + 1, size
        self._places = {
            k: 2 * self.width + self._at[i] + 3 * self.width * self._at[j]
            for k, (i, j) in entries.items()
        }

    def solver(self, weights: NDArray) -> Solve:
        """That of their weighted sum, in single precision if that is enough."""
        probe = np.cos(self._at) + 0j
        for dtype in (np.complex64, np.complex128):
            x = (solve := self._factorised(weights, dtype))(probe)
            left = probe - sum(weights[k] * (A @ x) for k, A in self._matrices.items())
            if np.linalg.norm(solve(left)) < _CLOSE * np.linalg.norm(x):
                break
        return solve

    def _factorised(self, weights: NDArray, dtype: type) -> Solve:
        band, width = np.zeros(self._shape, dtype, order="F"), self.width
        for k, A in self._matrices.items():
            band.T.ravel()[self._places[k]] += (weights[k] * A.data).astype(dtype)
        factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        band, pivots, _ = factorise(band, width, width, overwrite_ab=True)
        return lambda b: substitute(band, width, width, b[self._order], pivots)[0][self._at].astype(
            complex
        )


def as_real(rows: NDArray) -> NDArray:
    """The real parts of some rows, and then their imaginary parts."""
    return np.vstack([rows.real, rows.imag])


def as_complex(rows: NDArray) -> NDArray:
    """The inverse of :func:`as_real`."""
    return rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :]
