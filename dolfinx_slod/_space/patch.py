"""A patch as users see it, with all that it takes to build its functions by hand."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.vectors import cells_around, global_numbers, with_ghosts
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._method.patches import PatchCells
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import lasting_comm, summed_matrix
from dolfinx_slod._patches.submesh import Submesh, extract
from dolfinx_slod._space.assembly import Assembly


class Patch(Submesh):
    """``W.patch(t)`` returns this view of one coarse cell's patch, distributed like the mesh.

    The matrices are made, collectively, when first asked for.

    Attributes:
        coarse_cells: The coarse cells in the patch.
        cells: The fine cells in the patch that this rank owns, as cells of the fine mesh.
        submesh: The patch as a mesh.
        function_space: The fine element on the submesh.
        parent_dofs: For each owned dof of that space, the local dof of the fine space.
        inside: I, the owned dofs that are free and have all their cells in the patch.
        rim: Σ, the other owned dofs that are free.
    """

    def __init__(self, assembly: Assembly, members: PatchCells) -> None:
        self._assembly, self._members, V = assembly, members, assembly.layout.V
        self.coarse_cells = np.sort(members.cells)
        in_patch = np.isin(assembly.layout.coarse.labels, self.coarse_cells)
        self.cells = np.flatnonzero(in_patch).astype(np.int32)
        periodic = assembly.layout.periodic
        around = periodic.unfold(periodic.fold(cells_around(V))) * assembly.layout.free
        super().__init__(V, self.cells, with_ghosts(V, around))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The form assembled on :attr:`function_space`, with no Dirichlet condition applied."""
        if self._assembly.fine.system.snapshot.is_stale():
            raise StaleSpaceError(
                "The coefficients have changed. Update, and ask for the patch again."
            )
        dofmap, comm = self.function_space.dofmap, lasting_comm(self.submesh.comm)
        bs, nodes = dofmap.index_map_bs, dofmap.list[: len(self.cells)]
        order = np.searchsorted(self.cells, self._parent_cells)
        elements = self._assembly.form.assembler.matrices(self._assembly.form.a, self.cells)[order]
        dofs = global_numbers(dofmap.index_map)[nodes][:, :, None] * bs + np.arange(bs)
        rows, columns = np.broadcast_arrays(dofs[:, :, None, :, None], dofs[:, None, :, None, :])
        present, rows = np.unique(rows.ravel(), return_inverse=True)
        shape = (len(present), dofmap.index_map.size_global * bs)
        values = csr_array((elements.ravel(), (rows, columns.ravel())), shape)
        return summed_matrix(comm, present, values, (len(self.parent_dofs),) * 2)

    @cached_property
    def inside_matrix(self) -> PETSc.Mat:
        """The block A_II of :attr:`matrix`, which couples the inside dofs."""
        return self._block(self.inside)

    @cached_property
    def rim_matrix(self) -> PETSc.Mat:
        """The block A_ΣI of :attr:`matrix`, with rows on the rim and columns inside."""
        return self._block(self.rim)

    @cached_property
    def companions(self) -> NDArray:
        """The matrix G, with a row for each owned dof and a column for each companion."""
        self._refuse_wrapping()
        dofmap, blocks = self._assembly.layout.V.dofmap, []
        nodes, components = np.divmod(self.parent_dofs, dofmap.index_map_bs)
        numbers = global_numbers(dofmap.index_map)[nodes] * dofmap.index_map_bs + components
        for dofs, loads in self._cell_companions.values():
            blocks.append(np.zeros((len(numbers), loads.shape[1])))
            _, here, there = np.intersect1d(numbers, dofs, return_indices=True)
            blocks[-1][here] = loads[there]
        return np.hstack(blocks)

    @property
    def own_companions(self) -> range:
        """The columns of :attr:`companions` that belong to the centre, one for each function."""
        ends = np.cumsum([0, *(loads.shape[1] for _, loads in self._cell_companions.values())])
        place = self._members.cells.index(self._members.centre)
        return range(ends[place], ends[place + 1])

    @cached_property
    def _cell_companions(self) -> dict[int, tuple[NDArray, NDArray]]:
        assembly, members = self._assembly, self._members.cells
        own = {
            t: (c.dofs, assembly.problems[t].companions)
            for t, c in assembly.layout.cells.items()
            if t in members
        }
        found = {
            t: pair for part in assembly.layout.comm.allgather(own) for t, pair in part.items()
        }
        return {t: found[t] for t in members}

    def _block(self, rows: NDArray) -> PETSc.Mat:
        self._refuse_wrapping()
        first = self.matrix.getOwnershipRange()[0]
        return extract(self.matrix, first + rows, first + self.inside)

    def _refuse_wrapping(self) -> None:
        layout = self._assembly.layout
        copies = with_ghosts(layout.V, layout.periodic.copies)[self.parent_dofs]
        if any_rank(layout.comm, (copies > 1).any()):
            raise SLODError(
                "This patch meets a periodic side, across which a submesh is not joined. Look at "
                "one further inside."
            )
