"""A block of vibration modes, improved by Knyazev's LOBPCG with the preconditioner of a CG.

SLEPc's LOBPCG preconditions one vector at a time, where a block is several times faster; and it
stops on residual norms, which say little about frequencies.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from dolfinx_slod._fine.calibration import Bottom
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._fine.rows import batches, combine_in_place, orthonormalising
from dolfinx_slod._kernels.panels import to_residuals
from dolfinx_slod._kernels.scratch import borrowed

#: A 1/λ under this share of the largest is round-off: its mode has no mass.
MASSLESS = 1e-13
# Directions with less than this share of their energy left would magnify round-off.
_DEPENDENT = 1e-8
_INVERSE_STEPS = 3  # Further ones gain less than the lowest level differs from the fine one.


class ModeBlock:
    """Ritz pairs of a stiffness and a mass, with the directions in which they last changed.

    Args:
        cg: The solver of the stiffness, which must be definite.
        mass: The mass.
        size: The most pairs that are kept.
        signed: Whether the mass may be indefinite. Negative values then follow the positive ones.

    Attributes:
        values: The ascending Ritz values.
        grams: After :meth:`measure`: the modes' products in the stiffness and in the mass, and
            those of their residuals in the preconditioner.
    """

    def __init__(
        self, cg: CheckedCG, mass: MatrixOperator, size: int, signed: bool = False
    ) -> None:
        self.cg, self._mass, self.size, self._signed = cg, mass, size, signed
        # The modes, then their last changes; and in the last third, further directions.
        self._rows = np.empty((3 * size, len(mass.free)))
        self.values, self._changes, self.grams = np.zeros(0), np.zeros((0, 0)), np.zeros((3, 0, 0))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def modes(self) -> NDArray:
        """The modes as rows, orthonormal in the stiffness."""
        return self._rows[: len(self)]

    def add(self, blocks: Iterable[NDArray]) -> None:
        """Improve the pairs by these blocks of rows, of which there may be twice ``size``."""
        self._changes = np.zeros((0, 0))
        count = 0
        for vectors in blocks:
            np.multiply(
                vectors, self._mass.free, out=self._rows[len(self) + count :][: len(vectors)]
            )
            count += len(vectors)
        self._rayleigh_ritz(count, np.zeros(0, dtype=int))

    def keep(self, count: int) -> None:
        """Keep only the lowest pairs."""
        if count < len(self):
            self.values, self._changes = self.values[:count], np.zeros((0, 0))
            self.grams = self.grams[:, :count, :count]

    def measure(self) -> None:
        """Precondition the residuals, and renew :attr:`grams`."""
        A, X, steps = self.cg.fine, self.modes, self._rows[2 * self.size :]
        grams = np.zeros((3, len(X), len(X)))
        for part in batches(len(X)):
            with borrowed((part.stop - part.start, X.shape[1]), float) as residuals:
                with A.blocks.images(self._mass.blocks, X[part]) as (forces, momenta):
                    grams[:2, part, : part.stop] = _works(X[: part.stop], forces, momenta)
                    to_residuals(forces, momenta, self.values[part], A.free, residuals)
                steps[part] = self.cg.precondition(residuals)
                grams[2, part, : part.stop] = residuals @ steps[: part.stop].T
        self.grams = _from_lower(A.comm.allreduce(grams))

    def step(self, active: NDArray) -> None:
        """Improve the pairs by the measured residuals of those that are marked."""
        first, chosen = len(self) + len(self._changes), np.flatnonzero(active)
        for row, source in enumerate(chosen, first):
            self._rows[row] = self._rows[2 * self.size + source]
        self._rayleigh_ritz(len(chosen), chosen)

    def _rayleigh_ritz(self, new: int, moving: NDArray) -> None:
        """Find the pairs in the span of all rows, and the changes of the ``moving`` ones."""
        A, count, first = self.cg.fine, len(self), len(self) + len(self._changes)
        S, grams = self._rows[: first + new], np.zeros((2, first + new, first + new))
        for part in batches(first + new, first):
            with A.blocks.images(self._mass.blocks, S[part]) as images:
                grams[:, part, : part.stop] = _works(S[: part.stop], *images)
        grams = A.comm.allreduce(grams)
        grams[:, :count, :count] = self.grams[:2]
        grams[:, count:first, count:first] = np.eye(first - count), self._changes
        found = None
        if A.comm.rank == 0:
            energy, inertia = _from_lower(grams)
            found = _ritz_pairs(energy, inertia, count, self.size, moving, self._signed)
        inverses, self._changes, weights = A.comm.bcast(found)
        combine_in_place(self._rows, weights)
        self.values = 1 / inverses
        self.grams = np.array([np.eye(len(self)), np.diag(inverses), np.zeros((len(self),) * 2)])


def _works(rows: NDArray, forces: NDArray, momenta: NDArray) -> NDArray:
    """The products of both kinds of columns with the rows, as [kind, column, row]."""
    return np.array([(rows @ columns).T for columns in (forces, momenta)])


def bottom_modes(bottom: Bottom, mass: FineOperator, count: int) -> NDArray | None:
    """About so many modes of a cycle's lowest level, on that level, by inverse iteration."""
    # A lumped mass would give false modes.
    M, comm = bottom.mesh.blocks(mass.elements, np.float64, 1 / mass.unit), mass.comm
    rough = np.random.default_rng(comm.rank).standard_normal((count, M.size))
    loads = rough * np.sqrt(np.abs(M.diagonal()))
    for _ in range(_INVERSE_STEPS):
        momenta = M.times(fields := bottom.solve(loads))
        energy, inertia = _from_lower(
            comm.allreduce(np.array([loads @ fields.T, momenta @ fields.T]))
        )
        weights = comm.bcast(_ritz_pairs(energy, inertia, 0, count, np.zeros(0, dtype=int))[2])
        if not len(weights):
            return None
        loads = weights @ momenta
    fields = weights @ fields
    return fields / np.sqrt(comm.allreduce(np.vecdot(fields, fields)))[:, None]


def _ritz_pairs(
    energy: NDArray, inertia: NDArray, old: int, size: int, moving: NDArray, signed: bool = False
) -> tuple[NDArray, NDArray, NDArray]:
    """The largest 1/λ; the mass matrix of the changes; and the weights of both, as rows.

    The changes are made orthonormal, and orthogonal to the modes, as Hetmaniuk and Lehoucq do in
    *Basis selection in LOBPCG*.
    """
    axes = orthonormalising(energy, _DEPENDENT, old)
    inverses, mixtures = np.linalg.eigh(axes @ inertia @ axes.T)
    inverses, mixtures = inverses[::-1], mixtures[:, ::-1]
    zero = MASSLESS * np.abs(inverses).max(initial=0.0)
    count = min(size, len(inverses) if signed else int(np.sum(inverses > zero)))
    inverses = np.where(signed & (np.abs(inverses) <= zero), -zero, inverses)
    changes = mixtures[old:, count:].T @ mixtures[old:, moving[moving < count]]
    changes = np.linalg.qr(changes)[0]
    weights = np.hstack([mixtures[:, :count], mixtures[:, count:] @ changes]).T @ axes
    return inverses[:count], changes.T * inverses[count:] @ changes, weights


def lower_bounds(grams: NDArray, floor: float) -> tuple[NDArray, NDArray]:
    """The Ritz values of measured modes, and bounds under the eigenvalues that they approach.

    The bounds hold up to σ, if outside the modes the preconditioned ``K - σ M`` has no eigenvalue
    under ``floor``. Eliminating that part then lowers the stiffness by no more than is taken off.
    """
    energy, inertia, residuals = grams
    upper = 1 / eigh(inertia, energy, eigvals_only=True)[::-1]
    try:
        inverses = eigh(inertia, energy - residuals / floor, eigvals_only=True)[::-1]
    except np.linalg.LinAlgError:
        return upper, np.zeros(len(upper))
    return upper, 1 / inverses


def _from_lower(matrices: NDArray) -> NDArray:
    return np.tril(matrices) + np.tril(matrices, -1).mT
