"""A patch as a dolfinx submesh, whose dofs are inside it or on its rim."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_submesh
from numpy.typing import NDArray

from dolfinx_slod._body.vectors import cells_around, num_local_dofs, num_owned_dofs
from dolfinx_slod._parallel.petsc import destroying


class Submesh:
    """Some cells of a mesh, with the element of ``V`` on them.

    Args:
        V: The space on the parent mesh.
        cells: The owned cells to take, ascending.
        around: For each local dof of ``V``, the number of cells in the whole body that have it;
            zero if it has a Dirichlet condition.

    Attributes:
        submesh: The cells as a mesh.
        function_space: The fine element on it.
        parent_dofs: For each owned dof of that space, the local dof of the parent's.
        inside: The owned dofs that are free, and have all their cells in the submesh.
        rim: The other owned dofs that are free.
    """

    def __init__(self, V: fem.FunctionSpace, cells: NDArray, around: NDArray) -> None:
        self.submesh, cell_map, *_ = create_submesh(V.mesh, V.mesh.topology.dim, cells)
        self.function_space = space = fem.functionspace(self.submesh, V.ufl_element())
        own, bs = np.arange(len(cells), dtype=np.int32), V.dofmap.index_map_bs
        self._parent_cells = cell_map.sub_topology_to_topology(own, inverse=False)
        nodes = np.zeros(num_local_dofs(space) // bs, dtype=np.int32)
        nodes[space.dofmap.list[own]] = V.dofmap.list[self._parent_cells]
        self.parent_dofs = (nodes[:, None] * bs + np.arange(bs)).ravel()[: num_owned_dofs(space)]
        in_body, here = around[self.parent_dofs], cells_around(space)
        self.inside, self.rim = np.flatnonzero(here == in_body), np.flatnonzero(here < in_body)


def extract(A: PETSc.Mat, rows: NDArray, columns: NDArray) -> PETSc.Mat:
    """A submatrix. Each rank names ascending rows and columns of its own, by global number."""
    sets = [PETSc.IS().createGeneral(i.astype(PETSc.IntType), comm=A.comm) for i in (rows, columns)]
    with destroying(sets[0]), destroying(sets[1]):
        return A.createSubMatrix(*sets)
