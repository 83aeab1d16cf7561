"""Periodic sides: which nodes are copies of one another.

Of each group of copies, the first by position is the *master*. Coarse cells know only the masters,
so that patches wrap around. Fine vectors keep all their entries: a field has equal values on the
copies, and a load acts through its sum over them.
"""

from collections.abc import Iterable
from numbers import Integral

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.pairing import match_nodes
from dolfinx_slod._body.sides import ROUNDING
from dolfinx_slod._body.vectors import global_numbers, num_owned_dofs
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import Selection, lasting_comm, summed_matrix

#: Axes by their letters or numbers, as in "xy" or (0, 1); or True for all.
type Axes = str | int | Iterable[str | int] | None

# Copies of a field may differ by these multiples of the coordinates' rounding and of the sides'
# mismatch. The twist of a bar differs by up to twice the mismatch.
_ROUNDINGS, _MISMATCHES = 10, 4
_TINY = 1e-9  # Avoids 0 / 0 where no copy is held.


def parse_axes(periodic: Axes, dim: int) -> str:
    """The letters of the axes, in order."""
    names = "xyz"[:dim]
    if periodic is None or isinstance(periodic, bool | np.bool_):
        return names if periodic else ""
    given = list(periodic) if isinstance(periodic, Iterable) else [periodic]
    numbered = dict(enumerate(names))
    letters = [numbered.get(int(k)) if _is_number(k) else k for k in given]
    if not all(isinstance(k, str) and k in set(names) and letters.count(k) == 1 for k in letters):
        raise SLODError(
            f"periodic must name axes of the {dim}D mesh, each once, as in {names!r} or "
            f"{tuple(range(dim))}; not {periodic!r}."
        )
    return "".join(name for name in names if name in letters)


def _is_number(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


class Periodicity:
    """Moves values between the copies of a dof, on the owned dofs. False if there are no axes.

    Attributes:
        axes: The letters of the periodic axes.
        masters: The global number of the master of each owned and ghost node.
        copies: The number of copies of each owned dof, itself included.
        precision: The share of its size by which a periodic field may differ between copies.
        is_master: Marks the owned dofs that stand for their group.
    """

    def __init__(self, V: fem.FunctionSpace, axes: str = "") -> None:
        self.axes, self._V = axes, V
        own = self.masters = global_numbers(V.dofmap.index_map)
        size, bs = num_owned_dofs(V), V.dofmap.index_map_bs
        self.copies, self.is_master = np.broadcast_to(1.0, size), np.broadcast_to(True, size)
        if not axes:
            return
        numbers, masters, mismatch = match_nodes(V, ["xyz".index(name) for name in axes])
        self.precision = max(_ROUNDINGS * ROUNDING, _MISMATCHES * mismatch)
        self.masters, listed = own.copy(), np.isin(own, numbers)
        self.masters[listed] = masters[numbers.searchsorted(own[listed])]
        self.is_master = np.repeat(self.masters == own, bs)[:size]
        self._targets = (self.masters[:, None] * bs + np.arange(bs)).ravel()[:size]
        self._others = np.flatnonzero(~self.is_master)
        comm = lasting_comm(V.mesh.comm)
        self._vector = PETSc.Vec().createMPI((size, PETSc.DECIDE), comm=comm)
        self._their_masters = Selection(self._vector, self._targets[self._others])
        self.copies = self.unfold(self.fold(np.ones(size)))
        self._on_sides = np.flatnonzero(self.is_master & (self.copies > 1))

    def __bool__(self) -> bool:
        return bool(self.axes)

    def fold(self, load: NDArray) -> NDArray:
        """The sum over each group on its master, and zero on the others."""
        if not self:
            return load
        self._their_masters.write(load[self._others], self._vector)
        return load * self.is_master + self._vector.array_r

    def unfold(self, field: NDArray) -> NDArray:
        """The master's value on each copy."""
        if not self:
            return field
        self._vector.array_w[:] = result = field.astype(float)
        result[self._others] = self._their_masters.read(self._vector)
        return result

    def average(self, values: NDArray) -> NDArray:
        """The mean of each group, on all its copies: the nearest periodic vector."""
        if not self:
            return values
        result, sides = values.astype(float), self._on_sides
        self._their_masters.write(result[self._others], self._vector)
        result[sides] = (result[sides] + self._vector.array_r[sides]) / self.copies[sides]
        self._vector.array[sides] = result[sides]
        result[self._others] = self._their_masters.read(self._vector)
        return result

    def repeats(self, field: NDArray) -> bool:
        """Whether a field is periodic, to the precision of the mesh."""
        if not self:
            return True
        comm = self._V.mesh.comm
        size = max(comm.allgather(np.abs(field).max(initial=0.0)))
        jumps = np.abs(self.unfold(field) - field)
        return not any_rank(comm, (jumps > self.precision * size).any())

    def shared_values(self, values: NDArray, held: NDArray) -> NDArray:
        """Dirichlet values, passed from the dofs marked in ``held`` to all their copies."""
        if not self:
            return values
        return self.average(values * held) / np.maximum(self.average(1.0 * held), _TINY)

    def matrix(self, rows: NDArray | float = 1.0) -> PETSc.Mat:
        """What :meth:`unfold` does, as a new matrix; with only the marked rows, if any."""
        index_map, bs = self._V.dofmap.index_map, self._V.dofmap.index_map_bs
        size = len(self.copies)
        arrays = np.ones(size) * rows, self._targets, np.arange(size + 1)
        values = csr_array(arrays, (size, index_map.size_global * bs), copy=True)
        values.eliminate_zeros()
        numbers = index_map.local_range[0] * bs + np.arange(size)
        return summed_matrix(lasting_comm(self._V.mesh.comm), numbers, values, (size, size))
