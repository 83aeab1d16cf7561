"""The stiffness, damping and mass of a reduced model: diagonal, dense, sparse, or bordered.

Vectors are rows, real or complex, and are the same on all ranks. The weights (k, c, m) stand for
the matrix k K + c C + m M.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dolfinx_slod._parallel.complex_solver import inverse_of_sum
from dolfinx_slod._parallel.petsc import multiply

type Weights = tuple[complex, complex, complex]
type Solve = Callable[[NDArray], NDArray]

STIFFNESS, MASS = (1, 0, 0), (0, 0, 1)


class Pencil(Protocol):
    """Three symmetric matrices. All methods are collective."""

    @property
    def size(self) -> int:
        """Their order."""

    def times(self, weights: Weights, x: NDArray) -> NDArray:
        """Their weighted sum times a vector, or times each row."""

    def inverse(self, weights: Weights) -> AbstractContextManager[Solve]:
        """The solver of that sum."""


@dataclass(frozen=True)
class Diagonal:
    """The three diagonals, as rows, in a basis of modes."""

    entries: NDArray

    @property
    def size(self) -> int:
        """The number of modes."""
        return self.entries.shape[1]

    def times(self, weights: Weights, x: NDArray) -> NDArray:
        """See :class:`Pencil`."""
        return np.dot(weights, self.entries) * x

    @contextmanager
    def inverse(self, weights: Weights) -> Iterator[Solve]:
        """See :class:`Pencil`. A sum that cancels exactly counts as round-off."""
        diagonal = np.dot(weights, self.entries)
        noise = np.finfo(float).eps * np.dot(np.abs(weights), self.entries)
        diagonal = np.where(
            diagonal == 0, noise + np.finfo(float).tiny ** 0.25 * (noise == 0), diagonal
        )
        yield lambda b: b / diagonal


@dataclass(frozen=True)
class Dense:
    """The three matrices, as [term, row, column]."""

    matrices: NDArray

    @property
    def size(self) -> int:
        """Their order."""
        return self.matrices.shape[1]

    def times(self, weights: Weights, x: NDArray) -> NDArray:
        """See :class:`Pencil`."""
        return _sum(weights, self.matrices, lambda A: x @ A, x)

    @contextmanager
    def inverse(self, weights: Weights) -> Iterator[Solve]:
        """See :class:`Pencil`."""
        yield _dense_solver(np.tensordot(weights, self.matrices, 1))


@dataclass(frozen=True)
class Sparse:
    """The three matrices of a SLOD space, of which the damping may be None."""

    matrices: Sequence[PETSc.Mat | None]

    @property
    def size(self) -> int:
        """Their order."""
        return self._first.size[0]

    def times(self, weights: Weights, x: NDArray) -> NDArray:
        """See :class:`Pencil`."""
        if np.iscomplexobj(x):
            return self.times(weights, x.real) + 1j * self.times(weights, x.imag)
        own = self._own(x)
        return self._whole(_sum(weights, self.matrices, lambda A: multiply(A, own.T).T, own))

    @contextmanager
    def inverse(self, weights: Weights) -> Iterator[Solve]:
        """See :class:`Pencil`."""
        terms = [(w, A) for w, A in zip(weights, self.matrices, strict=True) if A is not None]
        with inverse_of_sum(terms) as solve:
            yield lambda b: self._whole(solve(self._own(b).T).T)

    @property
    def _first(self) -> PETSc.Mat:
        return self.matrices[0]

    def _own(self, x: NDArray) -> NDArray:
        return x[..., slice(*self._first.owner_range)]

    def _whole(self, own: NDArray) -> NDArray:
        return np.concatenate(self._first.comm.tompi4py().allgather(own), axis=-1)


@dataclass(frozen=True)
class Bordered:
    """A large pencil, a small one, and the blocks between them as [term, small, large]."""

    large: Pencil
    small: Pencil
    border: NDArray

    @property
    def size(self) -> int:
        """The order of both together."""
        return self.large.size + self.small.size

    def times(self, weights: Weights, x: NDArray) -> NDArray:
        """See :class:`Pencil`."""
        head, tail = x[..., : self.large.size], x[..., self.large.size :]
        first = self.large.times(weights, head) + _sum(
            weights, self.border, lambda B: tail @ B, head
        )
        last = self.small.times(weights, tail) + _sum(
            weights, self.border, lambda B: head @ B.T, tail
        )
        return np.concatenate([first, last], axis=-1)

    @contextmanager
    def inverse(self, weights: Weights) -> Iterator[Solve]:
        """See :class:`Pencil`. It takes the Schur complement of the large part."""
        border, count = _sum(weights, self.border, np.asarray, self.border[0]), self.large.size
        with self.large.inverse(weights) as solve_large:
            responses = solve_large(border)
            corner = self.small.times(weights, np.eye(self.small.size))
            solve_small = _dense_solver(corner - responses @ border.T)

            def solve(b: NDArray) -> NDArray:
                head = solve_large(b[..., :count])
                tail = solve_small(b[..., count:] - head @ border.T)
                return np.concatenate([head - tail @ responses, tail], axis=-1)

            yield solve


def squares(pencil: Pencil, weights: Weights, x: NDArray) -> NDArray:
    """The squared norm of each row, in a sum with real weights."""
    return np.abs(np.vecdot(x, pencil.times(weights, x)))


def modes_of(K: NDArray, M: NDArray, shift: float, rigid: int) -> tuple[NDArray, NDArray, NDArray]:
    """The stiffnesses, the masses and, as rows, the modes of two dense matrices; slowest first.

    The modes are orthonormal in K + shift M, which leaves room for a singular mass and for a free
    body with so many ``rigid`` motions. The matrices are overwritten.

    Raises:
        LinAlgError: If that sum is not definite to working precision.
    """
    K += shift * M
    values, vectors = scipy.linalg.eigh(M.T, K.T, overwrite_a=True, overwrite_b=True)
    masses = np.maximum(values[::-1], 0.0, dtype=float)
    stiffnesses = np.maximum(1 - shift * masses, 0.0)
    stiffnesses[:rigid] = 0.0
    return stiffnesses, masses, vectors.T[::-1]


def _sum(weights: Weights, terms: Sequence | NDArray, use: Callable, like: NDArray) -> NDArray:
    parts = [w * use(A) for w, A in zip(weights, terms, strict=True) if w and A is not None]
    return sum(parts[1:], parts[0]) if parts else np.zeros(like.shape)


def _dense_solver(matrix: NDArray) -> Solve:
    if not len(matrix):
        return np.copy
    # Modes differ in scale by far more than pivoting allows for.
    sizes = np.sqrt(np.abs(matrix).max(axis=1))
    factor = scipy.linalg.lu_factor(matrix / np.outer(sizes, sizes), check_finite=False)
    return lambda b: scipy.linalg.lu_solve(factor, (b / sizes).T, check_finite=False).T / sizes
