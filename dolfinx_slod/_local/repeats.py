"""Recognising equal coarse cells and patches, so that each is computed and stored once."""

from collections.abc import Hashable, Mapping
from math import floor
from weakref import WeakValueDictionary
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._local.cell import Cell, CellProblem, generic_vectors
from dolfinx_slod._local.factors import row_indices
from dolfinx_slod._local.kernels import kernel
from dolfinx_slod._local.patches import PatchCells

# Rounding the coordinates makes equal cells differ by about 1e-16 times the fine cells per edge.
_ROUND_OFF = 2e-12


def fingerprint(matrix: csr_array) -> NDArray:
    """Two numbers of order one that move with any relative change in the matrix."""
    return _fingerprint(
        matrix.indptr, matrix.indices, matrix.data, generic_vectors(matrix.shape[0], 2)
    )


@kernel
def _fingerprint(indptr: NDArray, indices: NDArray, data: NDArray, probe: NDArray) -> NDArray:
    """A weighted mean of the diagonal's logarithm, and a probe of the matrix at a unit diagonal."""
    size = len(probe)
    left, right, result = np.empty(size), np.empty(size), np.zeros(2)
    for i in range(size):
        for entry in range(indptr[i], indptr[i + 1]):
            if indices[entry] == i:
                left[i], right[i] = (
                    probe[i, 0] / data[entry] ** 0.5,
                    probe[i, 1] / data[entry] ** 0.5,
                )
                result[0] += np.log(data[entry]) * (1.5 + probe[i, 0]) / size
    for i in range(size):
        for entry in range(indptr[i], indptr[i + 1]):
            result[1] += left[i] * data[entry] * right[indices[entry]]
    result[1] /= max(size, 1) ** 0.5
    return result


class Catalogue:
    """The distinct cell problems in use."""

    def __init__(self) -> None:
        self._problems: WeakValueDictionary[Hashable, CellProblem] = WeakValueDictionary()
        self._patterns: WeakValueDictionary[int, NDArray] = WeakValueDictionary()

    def find(
        self, matrix: csr_array, sizes: tuple[int, ...], sources: NDArray
    ) -> tuple[Hashable, CellProblem | None]:
        """The problem that equals this one to round-off, or else a key to :meth:`add` it under."""
        summary = [*fingerprint(matrix), *(generic_vectors(len(sources), 1)[:, 0] @ sources)]
        # The offset keeps round numbers away from the steps of the rounding.
        key = (sizes, tuple(floor(number * 1e8 + 0.318) for number in summary), 0)
        while (known := self._problems.get(key)) is not None:
            if _equal(known, matrix, sources):
                return key, known
            key = (*key[:2], key[2] + 1)
        return key, None

    def add(self, key: Hashable, problem: CellProblem) -> CellProblem:
        """Remember a new problem, and let it share its sparsity pattern."""
        indices = problem.matrix.indices
        pattern = self._patterns.setdefault(crc32(indices.data), indices)
        if np.array_equal(pattern, indices):
            problem.matrix.indices = pattern
        self._problems[key] = problem
        return problem

    def intern(self, problem: CellProblem) -> CellProblem:
        """The known problem that equals this one, which becomes known if there is none."""
        key, known = self.find(problem.matrix, problem.sizes, problem.sources)
        if known is None:
            return self.add(key, problem)
        return known if known.num_companions == problem.num_companions else problem


def _equal(known: CellProblem, matrix: csr_array, sources: NDArray) -> bool:
    other = known.matrix
    if not (
        np.array_equal(other.indptr, matrix.indptr)
        and np.array_equal(other.indices, matrix.indices)
    ):
        return False
    # Measured entry by entry, so that a stiff phase cannot hide a change in a soft one.
    root = np.sqrt(matrix.diagonal())
    allowed = _ROUND_OFF * root[row_indices(matrix)] * root[matrix.indices]
    if (np.abs(other.data - matrix.data) > allowed).any():
        return False
    gap = np.linalg.norm((known.sources - sources) / root[:, None], axis=0)
    return bool((gap <= _ROUND_OFF * np.linalg.norm(sources / root[:, None], axis=0)).all())


def patch_key(
    patch: PatchCells, cells: Mapping[int, Cell], problems: Mapping[int, CellProblem]
) -> Hashable:
    """Equal for patches made of the same problems, joined in the same way."""
    position = {index: k for k, index in enumerate(patch.cells)}
    numbers: dict[tuple[int, ...], int] = {}
    joints = [
        numbers.setdefault(sharers, len(numbers))
        for index in patch.cells
        for sharers in cells[index].interfaces
    ]
    inside = bytes(all(map(position.__contains__, sharers)) for sharers in numbers)
    kinds = tuple(problems[index] for index in patch.cells)
    return position[patch.centre], kinds, np.array(joints, dtype=np.int32).tobytes(), inside
