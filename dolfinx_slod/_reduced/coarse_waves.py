"""The Galerkin equations of a SLOD space, at a few frequencies at a time.

All its modes serve any number of frequencies. Otherwise each frequency has a factor of its own:
LAPACK's, in a band and on one rank, or else that of MUMPS, which has no complex numbers here.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial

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
from dolfinx_slod._reduced.pencils import Solve, Sparse
from dolfinx_slod._space.levels import Levels

_SHARE = 0.5  # That of the free memory which bands may take, if they need double precision.
_CLOSE = 1e-3  # A factor in single precision serves if it solves to this.


class CoarseWaves:
    """Chooses how to solve for so many frequencies. All methods are collective."""

    def __init__(self, levels: Levels, mass: CoarseMass, terms: Terms, count: int) -> None:
        self._levels, self._comm, self._size = levels, levels.system.comm, levels.basis.dim
        C = None if terms.damping is None else levels.project(terms.damping.elements)
        self._pencil = Sparse((levels.stiffness, C, mass.matrix))
        self._modes = None if C else mass.modes(0)
        # A decomposition is as dear as a factor whose band is as wide as the matrix.
        if not (C or self._modes) and self._size**2 * self._comm.size < count * self._band[1] ** 2:
            with suppress(TooLargeError):
                self._modes = mass.modes(np.inf)

    @contextmanager
    def solver(self, weights: NDArray) -> Iterator[Solve]:
        """Solves for a complex row of loads with each row of weights."""
        if self._modes is not None:
            yield partial(self._in_modes, self._modes, weights)
            return
        distinct, which = np.unique(weights, axis=0, return_inverse=True)
        comm, (order, width) = self._comm, self._band
        size = 3 * width * self._size * 16 * -(-min(len(distinct), LANES) // comm.size)
        if size < _SHARE * available_memory(comm):
            own = range(comm.rank, len(distinct), comm.size)
            factors = {k: _banded(self._sum(distinct[k]), width) for k in own}

            def solve(loads: NDArray) -> NDArray:
                x = np.zeros_like(loads)
                for row in np.flatnonzero(which % comm.size == comm.rank):
                    x[row, order] = factors[which[row]](loads[row, order])
                return comm.allreduce(x)

            yield solve
            return
        with ExitStack() as stack:
            solvers = [stack.enter_context(self._pencil.inverse(tuple(row))) for row in distinct]
            yield lambda loads: np.array([solvers[k](b) for k, b in zip(which, loads, strict=True)])

    def _in_modes(self, modes: CoarseModes, weights: NDArray, loads: NDArray) -> NDArray:
        own = loads[:, slice(*self._levels.stiffness.owner_range)]
        diagonals = weights[:, [0]] * modes.stiffnesses + weights[:, [2]] * modes.masses
        works = as_complex(self._comm.allreduce(as_real(own) @ modes.rows.T))
        x = as_real(works / np.where(diagonals == 0, np.inf, diagonals)) @ modes.rows
        return as_complex(np.hstack(self._comm.allgather(x)))

    @cached_property
    def _whole(self) -> list[scipy.sparse.csr_array | None]:
        """The three matrices, on every rank."""
        return [
            A and scipy.sparse.vstack(self._comm.allgather(owned_rows(A)), format="csr")
            for A in self._pencil.matrices
        ]

    @cached_property
    def _band(self) -> tuple[NDArray, int]:
        """An order of the functions, and how far from the diagonal it leaves an entry."""
        pattern = self._whole[0]
        assert pattern is not None
        rows, columns = pattern.tocoo().coords
        orders = np.arange(self._size), reverse_cuthill_mckee(pattern, symmetric_mode=True)
        widths = [int(np.abs(at[rows] - at[columns]).max()) for at in map(np.argsort, orders)]
        return orders[int(np.argmin(widths))], min(widths)

    @cached_property
    def _in_band(self) -> list[scipy.sparse.csr_array | None]:
        order = self._band[0]
        return [None if A is None else A[order][:, order] for A in self._whole]

    def _sum(self, weights: Sequence[complex]) -> scipy.sparse.csr_array:
        terms = [w * A for w, A in zip(weights, self._in_band, strict=True) if A is not None]
        return sum(terms[1:], terms[0])


def _banded(A: scipy.sparse.csr_array, width: int) -> Callable[[NDArray], NDArray]:
    """The solver of a matrix within a band, in single precision if that is enough."""
    entries, probe = A.tocoo(), np.cos(np.arange(A.shape[0])) + 0j
    (rows, columns), scale = entries.coords, 1 / np.abs(A.data).max()
    for dtype in (np.complex64, np.complex128):
        band = np.zeros((3 * width + 1, len(probe)), dtype, order="F")
        band[2 * width + rows - columns, columns] = scale * entries.data
        factorise, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        band, pivots, _ = factorise(band, width, width, overwrite_ab=True)
        solve = partial(_substituted, partial(substitute, band, width, width, ipiv=pivots), scale)
        x = solve(probe)
        if np.linalg.norm(solve(probe - A @ x)) < _CLOSE * np.linalg.norm(x):
            break
    return solve


def _substituted(substitute: Callable, scale: float, b: NDArray) -> NDArray:
    return scale * substitute(b)[0].astype(complex)


def as_real(rows: NDArray) -> NDArray:
    """The real parts of some rows, and then their imaginary parts."""
    return np.vstack([rows.real, rows.imag])


def as_complex(rows: NDArray) -> NDArray:
    """The inverse of :func:`as_real`."""
    return rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :]
