"""The plain patch solver: a submesh, its PETSc matrices, and a sparse factorisation."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array

from dolfinx_slod._body.vectors import cells_around, num_owned_dofs
from dolfinx_slod._kernels.factors import singular_error
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.choice import Choice
from dolfinx_slod._method.patches import Chooser, PatchCells
from dolfinx_slod._method.responses import Responses, respond
from dolfinx_slod._parallel.petsc import destroying, multiply, summed_matrix
from dolfinx_slod._parallel.solver import CheckedSolver, SingularError
from dolfinx_slod._patches.submesh import Submesh, extract

# Creating a submesh takes time in proportion to its parent, so a parent serves only a few patches.
_PATCHES_PER_PARENT = 64
# The shares of a dof add up to one within this, if all its coarse cells are present.
_ROUND_OFF = 1e-9


def solve_on_submeshes(
    patches: Sequence[PatchCells],
    cells: Mapping[int, Cell],
    problems: Mapping[int, CellProblem],
    choose: Chooser,
    *,
    V: fem.FunctionSpace,
) -> Iterator[tuple[PatchCells, Choice, NDArray]]:
    """Solve each patch on a submesh of this rank alone."""
    regions = defaultdict(list)
    for patch in patches:
        regions[patch.cells].append(patch)
    queue = list(regions)
    for start in range(0, len(queue), _PATCHES_PER_PARENT):
        batch = queue[start : start + _PATCHES_PER_PARENT]
        parent = _Parent([cells[index] for index in sorted(set().union(*batch))], problems, V)
        for region in batch:
            responses, X, places = _solve_patch(parent, region, problems)
            for patch in regions[region]:
                choice = choose(patch, responses)
                values = np.pad(choice.coefficients @ X.T, ((0, 0), (0, 1))).take(places, axis=1)
                yield patch, choice, values


def _solve_patch(
    parent: "_Parent", region: Sequence[int], problems: Mapping[int, CellProblem]
) -> tuple[Responses, NDArray, NDArray]:
    """Return B and D, X, and the row of X for each dof of the cells, which is len(X) on the rim."""
    patch = parent.submesh(region)
    inside, rim = (np.sort(patch.parent_dofs[part]) for part in (patch.inside, patch.rim))
    dofs = np.concatenate([parent.dofs[t] for t in region])
    rows = np.zeros(num_owned_dofs(parent.V), dtype=np.int64)
    rows[inside], rows[rim] = np.arange(len(inside)), len(inside) + np.arange(len(rim))
    G, column = (
        np.zeros((len(inside) + len(rim), sum(problems[t].num_companions for t in region))),
        0,
    )
    for t in region:
        companions = problems[t].companions
        G[rows[parent.dofs[t]], column : (column := column + companions.shape[1])] = companions

    with (
        destroying(extract(parent.matrix, inside, inside)) as A_II,
        destroying(extract(parent.matrix, rim, inside)) as A_RI,
        destroying(_factorise(A_II)) as factor,
    ):
        G_I, G_R = np.split(G, [len(inside)])
        X, B, D = respond(factor.solve_array, lambda X: multiply(A_RI, X), G_I, G_R)
    # The parent's diagonal would count cells beyond the rim.
    diagonal = np.bincount(
        rows[dofs], np.concatenate([problems[t].matrix.diagonal for t in region])
    )
    return Responses(B, D, diagonal[len(inside) :]), X, np.minimum(rows[dofs], len(inside))


def _factorise(A: PETSc.Mat) -> CheckedSolver:
    A.setOption(PETSc.Mat.Option.SPD, True)
    try:
        factor = CheckedSolver(A, name="patch")
    except SingularError as error:
        raise singular_error() from error
    if factor.negative_pivots:
        raise singular_error()
    return factor


class _Parent:
    """Coarse cells as a mesh of this rank alone, so that its submeshes need no other rank.

    Attributes:
        V: The fine element on that mesh.
        dofs: The free dofs of each coarse cell, in ``V``.
        matrix: The sum of the cells' matrices.
    """

    def __init__(
        self, cells: Sequence[Cell], problems: Mapping[int, CellProblem], V: fem.FunctionSpace
    ) -> None:
        shape, dim, bs = V.mesh.basix_cell(), V.mesh.geometry.dim, V.dofmap.index_map_bs
        corners = [
            V.dofmap.dof_layout.entity_dofs(0, k)[0] for k in range(len(basix.geometry(shape)))
        ]
        nodes = np.concatenate([cell.nodes[cell.connectivity] for cell in cells])
        x = np.concatenate([c.coordinates[c.connectivity[:, corners].ravel()] for c in cells])
        _, first, vertices = np.unique(nodes[:, corners], return_index=True, return_inverse=True)
        domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
        mesh = create_mesh(MPI.COMM_SELF, vertices, domain, x[first])
        self.V, order = fem.functionspace(mesh, V.ufl_element()), mesh.topology.original_cell_index
        sizes = [len(cell.connectivity) for cell in cells]
        self._labels = np.repeat([cell.index for cell in cells], sizes)[order]

        known, first = np.unique(nodes[order], return_index=True)
        local = self.V.dofmap.list.ravel()[first]
        self.dofs = {
            c.index: local[known.searchsorted(c.dofs // bs)] * bs + c.dofs % bs for c in cells
        }
        dofs, size = np.concatenate(list(self.dofs.values())), num_owned_dofs(self.V)
        blocks = block_diag([problems[cell.index].matrix.to_scipy() for cell in cells], "coo")
        A = csr_array((blocks.data, (dofs[blocks.row], dofs[blocks.col])), (size, size))
        self.matrix = summed_matrix(MPI.COMM_SELF, np.arange(size), A, (size, size))
        # Where the body goes on beyond these cells, a dof has more cells than the mesh knows of.
        share = np.bincount(dofs, np.concatenate([cell.shares for cell in cells]), size)
        self._around = (cells_around(self.V) + (share < 1 - _ROUND_OFF)) * (share > 0)

    def submesh(self, region: Sequence[int]) -> Submesh:
        """The patch that these coarse cells make up."""
        cells = np.flatnonzero(np.isin(self._labels, region)).astype(np.int32)
        return Submesh(self.V, cells, self._around)
