"""The bases of a reduced model: modes of a table, a SLOD space, and the sum of the two.

Each has the pencil of its Galerkin matrices. Coefficients are rows, and the same on all ranks.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.cg import Vectors
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.rows import orthonormalising
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._reduced.coarse_mass import CoarseModes
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.pencils import Bordered, Dense, Diagonal, Pencil, modes_of
from dolfinx_slod._reduced.table import Table
from dolfinx_slod._space.levels import Levels

_DEPENDENT = 1e-11  # A mixture with under this share of its vectors' energy is mostly round-off.


@dataclass(frozen=True)
class Terms:
    """The operators of a dynamic problem, and its ratio of modal damping."""

    stiffness: FineOperator
    damping: FineOperator | None
    mass: FineOperator
    ratio: float = 0.0

    def diagonal(self, stiffnesses: NDArray, masses: NDArray) -> tuple[Diagonal, NDArray]:
        """The pencil of some modes, and their modal damping over their mass."""
        viscous = 2 * self.ratio * np.sqrt(stiffnesses * masses)
        rates = viscous / np.where(masses > 0, masses, np.inf)
        return Diagonal(np.array([stiffnesses, viscous, masses])), rates


class Basis(Protocol):
    """All methods are collective."""

    @property
    def pencil(self) -> Pencil:
        """The Galerkin matrices."""

    @property
    def rates(self) -> NDArray:
        """The modal damping of each function, over its mass."""

    def restrict(self, loads: Vectors) -> NDArray:
        """The work of each load on each function."""

    def weigh(self, functionals: Functionals) -> NDArray:
        """Likewise, for functionals."""

    def prolong(self, x: NDArray) -> NDArray:
        """The field of each row."""


@dataclass(frozen=True)
class TableModes:
    """The undamped modes within a table.

    Attributes:
        modes: Their coefficients in the table, as rows.
        undamped: Their pencil, without a damping form.
    """

    table: Table
    modes: NDArray
    undamped: Diagonal
    pencil: Pencil
    rates: NDArray

    @classmethod
    def of(cls, table: Table, terms: Terms, shift: float, dependent: bool = False) -> "TableModes":
        """Decompose, with a shift that is well under the eigenvalues that matter.

        Of vectors that may be ``dependent``, the mixtures with next to no energy are left out.
        """
        comm, found = table.system.comm, (np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        K, M = table.stiffness, table.project(terms.mass).copy()
        with collective(comm):
            if comm.rank == 0 and len(table):
                found = (_independent_modes if dependent else modes_of)(K, M, shift, table.rigid)
        stiffnesses, masses, modes = comm.bcast(found)
        diagonal, rates = terms.diagonal(stiffnesses, masses)
        if terms.damping is None:
            return cls(table, modes, diagonal, diagonal, rates)
        C = modes @ table.project(terms.damping) @ modes.T
        dense = Dense(np.array([np.diag(stiffnesses), C, np.diag(masses)]))
        return cls(table, modes, diagonal, dense, rates)

    def restrict(self, loads: Vectors) -> NDArray:
        """See :class:`Basis`."""
        return self.table.restrict(loads) @ self.modes.T

    def weigh(self, functionals: Functionals) -> NDArray:
        """See :class:`Basis`."""
        return (self.modes @ self.table.weigh(functionals, len(functionals))).T

    def prolong(self, x: NDArray) -> NDArray:
        """See :class:`Basis`."""
        return self.table.prolong(x @ self.modes)

    def embedding(self, other: "TableModes", terms: Terms, shift: float) -> NDArray:
        """The coefficients here of each mode of a smaller table."""
        table = self.table
        metric = (table.stiffness + shift * table.project(terms.mass))[: len(other.table)]
        return other.modes @ metric @ self.modes.T


def _independent_modes(
    K: NDArray, M: NDArray, shift: float, rigid: int
) -> tuple[NDArray, NDArray, NDArray]:
    axes = orthonormalising(K + shift * M, _DEPENDENT, rigid)
    stiffnesses, masses, modes = modes_of(axes @ K @ axes.T, axes @ M @ axes.T, shift, rigid)
    return stiffnesses, masses, modes @ axes


@dataclass(frozen=True)
class SLODBasis:
    """The functions of a SLOD space, or some ``modes`` of it."""

    levels: Levels
    modes: CoarseModes | None
    pencil: Pencil
    rates: NDArray

    def restrict(self, loads: Vectors) -> NDArray:
        """See :class:`Basis`."""
        return self.of_loads(self.levels.basis.restrict_many(loads))

    def weigh(self, functionals: Functionals) -> NDArray:
        """See :class:`Basis`."""
        columns = functionals.restricted(self.levels)
        return self.of_loads(columns.T if self.modes else columns.T.toarray())

    def prolong(self, x: NDArray) -> NDArray:
        """See :class:`Basis`."""
        own = x @ self.modes.rows if self.modes else x[:, slice(*self.levels.stiffness.owner_range)]
        return self.levels.basis.prolong_many(own)

    def of_loads(self, own: NDArray) -> NDArray:
        """The work of coarse loads, given by this rank's entries."""
        comm = self.levels.system.comm
        if self.modes:
            return comm.allreduce(own @ self.modes.rows.T)
        return np.concatenate(comm.allgather(own), axis=1)


@dataclass(frozen=True)
class Sum:
    """A SLOD space, and after it the modes of a table of what it misses."""

    head: SLODBasis
    tail: TableModes
    pencil: Bordered

    @classmethod
    def of(cls, head: SLODBasis, tail: TableModes, terms: Terms) -> "Sum":
        """The table must be orthogonal to the space in the energy."""
        border = np.zeros((3, len(tail.table), head.pencil.size))
        for k, operator in ((1, terms.damping), (2, terms.mass)):
            if operator is not None and len(tail.table):
                blocks = [head.restrict(operator.apply(rows)) for rows in tail.table.vectors()]
                border[k] = tail.modes @ np.vstack(blocks)
        return cls(head, tail, Bordered(head.pencil, tail.pencil, border))

    @property
    def rates(self) -> NDArray:
        """See :class:`Basis`."""
        return np.concatenate([self.head.rates, self.tail.rates])

    def restrict(self, loads: Vectors) -> NDArray:
        """See :class:`Basis`."""
        return np.hstack([self.head.restrict(loads), self.tail.restrict(loads)])

    def weigh(self, functionals: Functionals) -> NDArray:
        """See :class:`Basis`."""
        return np.hstack([self.head.weigh(functionals), self.tail.weigh(functionals)])

    def prolong(self, x: NDArray) -> NDArray:
        """See :class:`Basis`."""
        head, tail = np.split(x, [self.head.pencil.size], axis=1)
        return self.head.prolong(head) + self.tail.prolong(tail)
