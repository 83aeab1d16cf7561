"""A basis of vectors that span the whole body, which grows by solved ones."""

from collections.abc import Iterator
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import Operator, Vectors
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._fine.rows import batches, orthonormalising
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._parallel.memory import require_memory

# Vectors are stored on shelves of so many, so that a table grows without being copied.
_SHELF = 64
# A vector is made orthogonal again if over this share of its energy lies in the table.
_OVERLAP, _PASSES = 1e-2, 3
# Mixtures of new vectors with under this share of their energy would magnify round-off.
_DEPENDENT = 1e-10
# What is left of a vector must be this many times the round-off in its energy norm.
_ABOVE_NOISE = 1e-6


class _Weighing(Protocol):
    def of_fine(self, u: NDArray) -> NDArray: ...


class Table:
    """Vectors that vanish on the supports. Coefficients are the same on all ranks.

    The open motions come first, and :meth:`extended` keeps the others nearly orthonormal in the
    energy. A table never changes. Its extensions share its memory, so of two extensions only the
    later one is valid.
    """

    def __init__(self, system: FineSystem, before: "Table | None" = None) -> None:
        self.system = system
        self._count: int = before._count if before is not None else 0
        self._shelves: list[NDArray] = list(before._shelves) if before is not None else []
        self._known: WeakKeyDictionary[object, NDArray] = WeakKeyDictionary()
        self._known.update(before._known if before is not None else {})
        #: The number of open motions in it.
        self.rigid: int = before.rigid if before is not None else 0

    def __len__(self) -> int:
        return self._count

    @property
    def stiffness(self) -> NDArray:
        """The Galerkin matrix of the form."""
        matrix = self.project(self.system.operator).copy()
        matrix[: self.rigid] = matrix[:, : self.rigid] = 0.0
        return matrix

    def restrict(self, loads: Vectors) -> NDArray:
        """The work of each load, as a row, on each vector."""
        loads = np.asarray(loads)
        parts = [loads[:, :0], *(loads @ rows.T for _, rows in self._parts())]
        return self.system.comm.allreduce(np.hstack(parts))

    def prolong(self, x: NDArray) -> NDArray:
        """The field of each row of coefficients."""
        terms = (x[:, part] @ rows for part, rows in self._parts())
        fields = next(terms) if len(self) else np.zeros((len(x), len(self.system.free)))
        for term in terms:
            fields += term
        return fields

    def galerkin(self, loads: Vectors) -> NDArray:
        """The coefficients of the static response to each load, with no open motion."""
        x, elastic = self.restrict(loads), slice(self.rigid, None)
        x[:, elastic] = np.linalg.solve(self.stiffness[elastic, elastic], x[:, elastic].T).T
        x[:, : self.rigid] = 0.0
        return x

    def project(self, operator: MatrixOperator) -> NDArray:
        """The matrix of a symmetric operator. Only its rows for new vectors are computed."""
        matrix = self._known.get(operator, np.zeros((0, 0)))
        if (known := len(matrix)) < len(self):
            matrix = np.pad(matrix, (0, len(self) - known))
            for part, rows in self._batches(known):
                matrix[part] = self.restrict(operator.apply(rows))
            matrix = self._known[operator] = np.tril(matrix) + np.tril(matrix, -1).T
        return matrix

    def weigh(self, functionals: _Weighing, count: int) -> NDArray:
        """The values of so many functionals, as [vector, functional]; likewise kept."""
        known = self._known.get(functionals, np.zeros((0, count)))
        new = (functionals.of_fine(rows) for _, rows in self._batches(len(known)))
        values = self._known[functionals] = np.vstack([known, *new])
        return values

    def vectors(self, start: int = 0) -> Iterator[NDArray]:
        """The vectors from one on, a block at a time."""
        return (rows for _, rows in self._batches(start))

    def with_motions(self) -> "Table":
        """This table; or if it is empty, that of the open motions."""
        if len(self) or not self.system.null:
            return self
        table = self.appended(self.system.null.motions)
        table.rigid = len(table)
        return table

    def extended(
        self, vectors: NDArray, least: float = 0.0, held: Operator | None = None
    ) -> "Table":
        """The table with what these rows add to it.

        Args:
            vectors: The rows, which must be periodic.
            least: What adds less than this share of a row's energy norm is left out.
            held: Maps loads to their response in another basis, which is left out too.
        """
        table = self
        for part in batches(len(vectors)):
            table = table._with_block(vectors[part] * self.system.free, least, held)
        return table

    def _with_block(self, new: NDArray, least: float, held: Operator | None) -> "Table":
        K, total = self.system.operator, self.system.comm.allreduce
        floors = _ABOVE_NOISE * np.array([K.noise(u) for u in new])
        new = K.null.centred(new.T).T
        forces = K.apply(new)
        floors = np.maximum(floors, least * np.sqrt(np.abs(total(np.vecdot(new, forces)))))
        if held:
            forces = K.apply(new := new - held(forces))
        stiffness, elastic = self.stiffness, slice(self.rigid, None)
        for attempt in range(_PASSES):
            overlaps, gram = self.restrict(forces)[:, elastic], total(new @ forces.T)
            sound = gram.diagonal() > np.maximum(floors, [K.noise(u) for u in new]) ** 2
            weights = self.system.comm.bcast(_principal(gram, sound, floors))
            settled = np.sum((weights @ overlaps) ** 2, axis=1).max(initial=0.0) <= _OVERLAP
            if settled or attempt == _PASSES - 1:
                break
            shares = np.linalg.solve(stiffness[elastic, elastic], overlaps.T).T
            forces = K.apply(new := new - self.prolong(np.pad(shares, ((0, 0), (self.rigid, 0)))))
        weights = weights[np.sum((weights @ overlaps) ** 2, axis=1) < 1 / 2]
        table = self.appended(weights @ new)
        border = np.pad(weights @ overlaps, ((0, 0), (self.rigid, 0)))
        corner = weights @ (gram + gram.T) / 2 @ weights.T
        table._known[K] = np.block([[stiffness, border.T], [border, corner]])
        return table

    def appended(self, rows: NDArray) -> "Table":
        """The table with these rows as they are, which must have no open motion."""
        table, size = Table(self.system, self), len(self.system.free)
        what = f"Growing a basis of {len(self)} vectors of the whole body"
        # As much again is needed to work with them.
        require_memory(self.system.comm, 16 * size * len(rows), what, "Use a larger rtol")
        for row in rows:
            shelf, place = divmod(len(table), _SHELF)
            if shelf == len(table._shelves):
                table._shelves.append(np.empty((_SHELF, size)))
            table._shelves[shelf][place] = row
            table._count += 1
        return table

    def _parts(self, start: int = 0) -> Iterator[tuple[slice, NDArray]]:
        for shelf in range(start // _SHELF, -(-len(self) // _SHELF)):
            first = shelf * _SHELF
            part = slice(max(start, first), min(len(self), first + _SHELF))
            yield part, self._shelves[shelf][part.start - first : part.stop - first]

    def _batches(self, start: int) -> Iterator[tuple[slice, NDArray]]:
        for part, rows in self._parts(start):
            for some in batches(len(rows)):
                yield slice(part.start + some.start, part.start + some.stop), rows[some]


def _principal(gram: NDArray, sound: NDArray, floors: NDArray) -> NDArray:
    """Rows of weights that make the sound vectors orthonormal, less mixtures under the floors."""
    weights = orthonormalising((gram + gram.T) / 2 * np.outer(sound, sound), _DEPENDENT)
    return weights[np.linalg.norm(weights * floors, axis=1) < 1]
