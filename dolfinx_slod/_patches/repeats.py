"""Recognising equal cells, patches and subdomains, so that each is computed and stored once.

Two cells are equal if their matrices agree to round-off, with their nodes sorted by position, and
if affine fields cost both the same energy.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from math import floor
from weakref import WeakValueDictionary
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh, orth

from dolfinx_slod._body.geometry import OFF_GRID
from dolfinx_slod._body.motions import NO_ENERGY
from dolfinx_slod._kernels.hashing import generic_vectors
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.cell import Cell, HalfCell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.patches import PatchCells

# Rounding the coordinates makes equal cells differ by about 1e-16 times the fine cells per edge.
_ROUND_OFF = 2e-12
# Keys are rounded to so many steps per unit. That is far coarser, so equal cells get one key.
_KEY_STEPS = 1e8
_SAME_ENERGY = 1e-7  # The share by which the energy of a soft deformation may differ.


def fingerprint(matrix: SparseMatrix) -> NDArray:
    """Two numbers of order one that move with any relative change in the matrix."""
    size = max(len(matrix), 1)
    probe = generic_vectors(len(matrix), 2)
    left, right = probe.T / np.sqrt(matrix.diagonal)
    scale = np.log(matrix.diagonal) @ (1.5 + probe[:, 0])
    return np.array([scale / size, left @ matrix.times(right[:, None])[:, 0] / size**0.5])


class Catalogue:
    """The distinct cell problems in use."""

    def __init__(self) -> None:
        self._problems: WeakValueDictionary[Hashable, CellProblem] = WeakValueDictionary()
        self._patterns: WeakValueDictionary[int, NDArray] = WeakValueDictionary()

    def find(
        self,
        matrix: SparseMatrix,
        sizes: tuple[int, ...],
        sources: NDArray,
        half: HalfCell | None,
        soft: Callable[[], NDArray] | None = None,
    ) -> tuple[Hashable, CellProblem | None]:
        """Return a key to :meth:`add` the problem under, and a known one equal to it, or None.

        ``soft`` gives columns that span the softest deformations, whose energies must agree too.
        """
        summary = [*fingerprint(matrix), *(generic_vectors(len(sources), 1)[:, 0] @ sources)]
        key = ((sizes, half and half.key), _rounded(summary), 0)
        while (known := self._problems.get(key)) is not None:
            if _equal(known, matrix, sources) and (
                not soft or _as_soft(known.matrix, matrix, soft)
            ):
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
        """Return the known problem that equals this one. If there is none, remember this one."""
        key, known = self.find(problem.matrix, problem.sizes, problem.sources, problem.half)
        if known is None:
            return self.add(key, problem)
        return known if known.num_companions == problem.num_companions else problem


def _rounded(numbers: Sequence[float]) -> tuple[int, ...]:
    # The offset keeps round numbers away from the steps of the rounding.
    return tuple(floor(number * _KEY_STEPS + OFF_GRID) for number in numbers)


def _equal(known: CellProblem, matrix: SparseMatrix, sources: NDArray) -> bool:
    other = known.matrix
    if not (
        np.array_equal(other.indptr, matrix.indptr)
        and np.array_equal(other.indices, matrix.indices)
    ):
        return False
    # Measured entry by entry, so that a stiff phase cannot hide a change in a soft one.
    root = np.sqrt(matrix.diagonal)
    allowed = _ROUND_OFF * root[matrix.rows] * root[matrix.indices]
    if (np.abs(other.data - matrix.data) > allowed).any():
        return False
    gap = np.linalg.norm((known.sources - sources) / root[:, None], axis=0)
    return bool((gap <= _ROUND_OFF * np.linalg.norm(sources / root[:, None], axis=0)).all())


def _as_soft(known: SparseMatrix, matrix: SparseMatrix, soft: Callable[[], NDArray]) -> bool:
    """Whether nearly equal matrices also agree on faint springs and in weak directions."""
    if (np.abs(known.data - matrix.data) <= NO_ENERGY * np.abs(matrix.data)).all():
        return True
    root = np.sqrt(matrix.diagonal)[:, None]
    fields = np.ascontiguousarray(orth(soft() * root) / root)
    ours, theirs = (fields.T @ own.times(fields) for own in (matrix, known))
    allowed = _SAME_ENERGY * ours + NO_ENERGY * np.eye(len(ours))
    gaps = eigvalsh((ours - theirs + (ours - theirs).T) / 2, allowed) if len(ours) else 0.0
    return bool(np.max(np.abs(gaps)) <= 1)


def patch_key(
    patch: PatchCells, cells: Mapping[int, Cell], problems: Mapping[int, CellProblem]
) -> Hashable:
    """A key that is equal for patches made of the same problems, joined in the same way."""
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


def equal_subdomains(matrix: SparseMatrix, subdomains: Sequence[NDArray]) -> list[list[NDArray]]:
    """Group the lists of dofs on which the matrix acts alike, to round-off, on a generic vector."""
    generic = generic_vectors(max(map(len, subdomains), default=0), 1)[:, 0]
    zeros = np.zeros(len(matrix))
    groups: dict[Hashable, list[tuple[NDArray, list[NDArray]]]] = {}
    for dofs in subdomains:
        probe, root = generic[: len(dofs)], np.sqrt(matrix.diagonal[dofs])
        marks = np.stack([matrix.times_within(dofs, probe / root, zeros) / root, np.log(root)])
        candidates = groups.setdefault((len(dofs), _rounded(marks @ probe / len(dofs))), [])
        for known, members in candidates:
            if np.abs(marks - known).max() <= _ROUND_OFF:
                members.append(dofs)
                break
        else:
            candidates.append((marks, [dofs]))
    return [members for candidates in groups.values() for _, members in candidates]
