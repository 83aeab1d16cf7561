"""Patches as dolfinx submeshes, and the patch solver that factorises their PETSc matrices."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh, create_submesh
from numpy.typing import NDArray
from scipy.sparse import block_diag, coo_array, csr_array

from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.elements import ElementAssembler
from dolfinx_slod._fem.petsc import lasting_comm, summed_matrix
from dolfinx_slod._fem.solver import CheckedSolver, SingularError
from dolfinx_slod._fem.vectors import num_owned_dofs
from dolfinx_slod._local.cell import Cell, CellProblem
from dolfinx_slod._local.coefficients import Responses
from dolfinx_slod._local.factors import singular_error
from dolfinx_slod._local.patches import Chooser, PatchCells, PatchFunctions

# Creating a submesh takes time in proportion to its parent.
_PATCHES_PER_PARENT = 64


class Patch:
    """The patch of one coarse cell, distributed like the fine mesh. Made by ``W.patch(t)``.

    Attributes:
        coarse_cells: The coarse cells in the patch.
        cells: The fine cells in the patch that this rank owns, as cells of the fine mesh.
        submesh: The patch as a mesh.
        function_space: The fine element on the submesh.
    """

    def __init__(
        self,
        a: ufl.Form,
        V: fem.FunctionSpace,
        coarse_cells: NDArray,
        cells: NDArray,
        compiler: Compiler,
    ) -> None:
        self.coarse_cells, self.cells = coarse_cells, cells
        self.submesh, self.function_space, self._parent_cells = _subspace(V.mesh, V, cells)
        self._a, self._assembler = a, ElementAssembler(V, compiler)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The form assembled on :attr:`function_space`, with no Dirichlet condition applied."""
        dofmap, comm = self.function_space.dofmap, lasting_comm(self.submesh.comm)
        bs, nodes = dofmap.index_map_bs, dofmap.list[: len(self.cells)]
        order = np.searchsorted(self.cells, self._parent_cells[: len(self.cells)])
        elements = self._assembler.matrices(self._a, self.cells)[order]
        nodes = dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
        dofs = nodes[:, :, None] * bs + np.arange(bs)
        rows, columns = np.broadcast_arrays(dofs[:, :, None, :, None], dofs[:, None, :, None, :])
        present, rows = np.unique(rows.ravel(), return_inverse=True)
        shape = (len(present), dofmap.index_map.size_global * bs)
        values = csr_array((elements.ravel(), (rows, columns.ravel())), shape)
        return summed_matrix(comm, present, values, (num_owned_dofs(self.function_space),) * 2)


def _subspace(
    parent: Mesh, V: fem.FunctionSpace, cells: NDArray
) -> tuple[Mesh, fem.FunctionSpace, NDArray]:
    """A submesh, the element of ``V`` on it, and the parent of each of its cells."""
    dim = parent.topology.dim
    submesh, cell_map, *_ = create_submesh(parent, dim, cells)
    own = np.arange(submesh.topology.index_map(dim).size_local, dtype=np.int32)
    space = fem.functionspace(submesh, V.ufl_element())
    return submesh, space, cell_map.sub_topology_to_topology(own, inverse=False)


def solve_on_submeshes(
    patches: Sequence[PatchCells],
    cells: Mapping[int, Cell],
    problems: Mapping[int, CellProblem],
    choose: Chooser,
    *,
    V: fem.FunctionSpace,
) -> Iterator[tuple[PatchCells, PatchFunctions]]:
    """Solve each patch on a submesh of this rank alone, with a sparse direct solver."""
    regions = defaultdict(list)
    for patch in patches:
        regions[patch.cells].append(patch)
    queue = list(regions)
    for start in range(0, len(queue), _PATCHES_PER_PARENT):
        batch = queue[start : start + _PATCHES_PER_PARENT]
        parent = _LocalMesh([cells[index] for index in sorted(set().union(*batch))], V)
        for region in batch:
            members = [cells[index] for index in region]
            dofs, size = parent.submesh_dofs(members)
            responses, X = _respond(members, [problems[index] for index in region], dofs, size)
            for patch in regions[region]:
                choice = choose(patch, responses)
                values = np.ascontiguousarray((choice.coefficients @ X.T)[:, dofs])
                yield patch, PatchFunctions(values, choice)


class _LocalMesh:
    """Some coarse cells as a mesh of this rank alone, so that its submeshes need no other rank."""

    def __init__(self, cells: Sequence[Cell], V: fem.FunctionSpace) -> None:
        self._V = V
        self._nodes = np.concatenate([cell.nodes[cell.connectivity] for cell in cells])
        self._labels = np.repeat(
            [cell.index for cell in cells], [len(cell.connectivity) for cell in cells]
        )
        element = basix.ufl.element(
            "Lagrange", V.mesh.basix_cell(), 1, shape=(V.mesh.geometry.dim,)
        )
        layout = V.dofmap.dof_layout
        corners = [layout.entity_dofs(0, k)[0] for k in range(element.basix_element.dim)]
        points = np.concatenate(
            [cell.coordinates[cell.connectivity[:, corners].ravel()] for cell in cells]
        )
        first, vertices = np.unique(
            self._nodes[:, corners], return_index=True, return_inverse=True
        )[1:]
        self._mesh = create_mesh(MPI.COMM_SELF, vertices, ufl.Mesh(element), points[first])
        order = self._mesh.topology.original_cell_index
        self._nodes, self._labels = self._nodes[order], self._labels[order]

    def submesh_dofs(self, cells: Sequence[Cell]) -> tuple[NDArray, int]:
        """The free dofs of the cells, side by side, in their submesh; and its number of dofs."""
        inside = np.flatnonzero(np.isin(self._labels, [cell.index for cell in cells]))
        _, space, parents = _subspace(self._mesh, self._V, inside.astype(np.int32))
        nodes, first = np.unique(self._nodes[parents], return_index=True)
        bs = space.dofmap.index_map_bs
        node, component = np.divmod(np.concatenate([cell.dofs for cell in cells]), bs)
        local = space.dofmap.list.ravel()[first][np.searchsorted(nodes, node)]
        return local * bs + component, num_owned_dofs(space)


def _respond(
    cells: Sequence[Cell], problems: Sequence[CellProblem], dofs: NDArray, size: int
) -> tuple[Responses, NDArray]:
    """B and D, and X on all dofs of the submesh."""
    blocks = coo_array(block_diag([problem.matrix.to_scipy() for problem in problems]))
    A = csr_array((blocks.data, (dofs[blocks.row], dofs[blocks.col])), (size, size))
    blocks = coo_array(block_diag([coo_array(problem.companions) for problem in problems]))
    G = csr_array((blocks.data, (dofs[blocks.row], blocks.col)), (size, blocks.shape[1]))
    # A dof is inside if all the cells that share it are in the patch.
    share = np.bincount(dofs, np.concatenate([cell.shares for cell in cells]), size)
    is_inside = share > 1 - 1e-9
    inside, rim = np.flatnonzero(is_inside), np.flatnonzero((share > 0) & ~is_inside)

    X = np.zeros(G.shape)
    X[inside] = _direct_solve(A[inside][:, inside], G[inside].toarray(order="F"))
    return Responses(A[rim] @ X - G[rim].toarray(), G.T @ X, A.diagonal()[rim]), X


def _direct_solve(matrix: csr_array, loads: NDArray) -> NDArray:
    A = summed_matrix(MPI.COMM_SELF, np.arange(len(loads)), matrix, matrix.shape)
    A.setOption(PETSc.Mat.Option.SPD, True)
    try:
        solver = CheckedSolver(A, name="patch")
    except SingularError as error:
        raise singular_error() from error
    if solver.negative_pivots:
        raise singular_error()
    return solver.solve_array(loads)
