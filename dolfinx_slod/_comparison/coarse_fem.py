"""Plain finite elements on a grid of boxes: the baseline that a multiscale method must beat."""

import itertools
from collections.abc import Sequence
from numbers import Integral

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from dolfinx_slod._body.checks import check_bcs, space_of
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._body.points import cell_midpoints, locate_points
from dolfinx_slod._body.vectors import Load, LoadSum
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.reference import solve_directly
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._physics.fields import cell_volumes

_SAME_VOLUME = 1e-6  # A mesh fills its box if their volumes agree to this, which forgives rounding.
_ROUND_OFF = 1e-9  # A smaller value of a Q1 function is zero, or a support would hold its node.
# A pinned point leaves the fit of coarse values singular. This share of lumped mass settles it.
_LUMPED = 1e-9


def coarse_fem_solution(
    a: ufl.Form,
    L: Load | Sequence[Load],
    boxes: Sequence[int],
    *,
    bcs: Sequence[fem.DirichletBC] | None,
) -> fem.Function:
    """Solve with Q1 elements on equal boxes, which see the material only at their Gauss points.

    Each of a box's 2^d Gauss points takes the material of the fine cell that it lies in. Loads and
    surface terms are integrated on the fine mesh. A support holds every coarse node whose function
    reaches it.

    Args:
        a: A symmetric positive definite form on a Lagrange space, whose mesh fills a box.
        L: A linear form, an assembled vector, or a list of these, which is summed.
        boxes: The number of boxes along each axis.
        bcs: The Dirichlet conditions, on the fine space.

    Returns:
        The coarse solution, interpolated in the fine space.
    """
    V = space_of(a)
    grid, comm = _Grid(V, boxes), V.mesh.comm
    with collective(comm):
        bcs = check_bcs(bcs, V, copies=True)
    P = grid.interpolation(V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim])
    load = LoadSum(L, V, Compiler()).assemble()
    P_owned = P[: load.size]

    # Each rank holds its own cells' share of the matrix and of the right-hand side.
    K = _sampled_matrix(ufl.Form(a.integrals_by_type("cell")), grid)
    if surface := [integral for integral in a.integrals() if integral.integral_type() != "cell"]:
        K += P.T @ _local_matrix(ufl.Form(surface)) @ P
    fixed, lifting = _supports(bcs, P, load.size, comm)
    free = sparse.diags_array((~fixed).astype(float))
    x = _solve(comm, free @ K @ free, free @ (P_owned.T @ load - K @ lifting), pinned=fixed)

    u = fem.Function(V, name="coarse_fem_solution")
    u.x.array[:] = P @ (x + lifting)
    return u


class _Grid:
    """Equal boxes on the bounding box of a space's mesh, with their Q1 functions."""

    def __init__(self, V: fem.FunctionSpace, boxes: Sequence[int]) -> None:
        mesh, d = V.mesh, V.mesh.geometry.dim
        if np.shape(boxes) != (d,) or not all(isinstance(n, Integral) and n > 0 for n in boxes):
            raise SLODError(f"Coarse FEM needs boxes, as {d} positive integers, not {boxes!r}.")
        if V.ufl_element().is_mixed or V.ufl_element().element_family != basix.ElementFamily.P:
            raise SLODError("Coarse FEM needs a Lagrange space.")
        cells = mesh.topology.index_map(mesh.topology.dim)
        if np.prod(boxes) > cells.size_global:
            raise SLODError(f"The boxes {tuple(boxes)} are finer than the mesh. Use fewer.")
        self.low, high = bounding_box(mesh)
        self.cell_volumes = cell_volumes(mesh)
        volume = mesh.comm.allreduce(self.cell_volumes[: cells.size_local].sum())
        if mesh.topology.dim != d or abs(volume / np.prod(high - self.low) - 1) > _SAME_VOLUME:
            raise SLODError("Coarse FEM needs a mesh that fills a box, and this one does not.")
        self.V, self.boxes, self.width = V, np.array(boxes), (high - self.low) / boxes
        self.corners = np.array(list(itertools.product((0, 1), repeat=d)))

    def interpolation(self, x: NDArray, offsets: NDArray | None = None) -> sparse.csr_array:
        """The Q1 functions at the points x; or their tangent planes there, at x + offsets."""
        position = (x - self.low) / self.width
        box = np.clip(position.astype(int), 0, self.boxes - 1)
        local = (position - box)[:, None]
        factors = np.where(self.corners, local, 1 - local)
        values = factors.prod(axis=2)
        if offsets is not None:
            for axis, step in enumerate((offsets / self.width).T):
                slope = (2 * self.corners[:, axis] - 1) * np.delete(factors, axis, 2).prod(axis=2)
                values += slope * step[:, None]
        values[np.abs(values) < _ROUND_OFF] = 0
        nodes = np.ravel_multi_index(tuple((box[:, None] + self.corners).T), self.boxes + 1).T
        starts = np.arange(len(x) + 1) * len(self.corners)
        shape = (len(x), np.prod(self.boxes + 1))
        scalar = sparse.csr_array((values.ravel(), nodes.ravel(), starts), shape=shape)
        return sparse.kron(scalar, sparse.eye_array(self.V.dofmap.bs), format="csr")


def _sampled_matrix(a: ufl.Form, grid: _Grid) -> sparse.csr_array:
    """Gauss quadrature of any cell form on the boxes.

    A fine cell holds the tangent plane of a coarse function exactly. So its element matrix,
    applied to the tangents at a Gauss point and divided by its volume, is the integrand there.
    """
    V, mesh = grid.V, grid.V.mesh
    d, bs = mesh.geometry.dim, V.dofmap.bs
    family = basix.ufl.element(
        "DG", mesh.basix_cell(), V.ufl_element().degree, shape=V.value_shape or None
    )
    broken = fem.functionspace(mesh, family)
    arguments = ufl.TestFunction(broken), ufl.TrialFunction(broken)
    A = _local_matrix(ufl.replace(a, dict(zip(a.arguments(), arguments, strict=True))))
    x, midpoints = broken.tabulate_dof_coordinates()[:, :d], cell_midpoints(mesh)

    origins = np.indices(grid.boxes.tolist()).reshape(d, -1).T
    terms = []
    for gauss in 0.5 + (grid.corners - 0.5) / np.sqrt(3):
        points = grid.low + (origins + gauss) * grid.width
        indices, cells, _, shares = locate_points(mesh, points)
        weights = shares * np.prod(grid.width / 2) / grid.cell_volumes[cells]
        # A cell may hold points of several boxes; they must not meet in one product.
        remaining = np.arange(cells.size)
        while remaining.size:
            _, first = np.unique(cells[remaining], return_index=True)
            batch, remaining = remaining[first], np.delete(remaining, first)
            nodes = broken.dofmap.list[cells[batch]]
            each = np.repeat(batch, nodes.shape[1])
            offsets = x[nodes.ravel()] - midpoints[cells[each]]
            tangents = grid.interpolation(points[indices[each]], offsets)
            dofs = (bs * nodes.reshape(-1, 1) + np.arange(bs)).ravel()
            weighted = sparse.diags_array(np.repeat(weights[each], bs)) @ A[dofs][:, dofs]
            terms.append(tangents.T @ weighted @ tangents)
    size = bs * np.prod(grid.boxes + 1)
    return sum(terms, sparse.csr_array((size, size)))


def _local_matrix(a: ufl.Form) -> sparse.csr_array:
    """The matrix of this rank's own cells and facets, on its local dofs."""
    return sparse.csr_array(fem.assemble_matrix(fem.form(a)).to_scipy(ghosted=True).tocsr())


def _supports(
    bcs: Sequence[fem.DirichletBC], P: sparse.csr_array, owned: int, comm: MPI.Comm
) -> tuple[NDArray, NDArray]:
    """The coarse dofs that are held, and their values: the best fit to the fine ones."""
    values = np.full(P.shape[0], np.nan)
    for bc in bcs:
        bc.set(values)
    held = np.flatnonzero(~np.isnan(values[:owned]))
    trace = P[held]
    reach = trace.sum(axis=0)
    fixed = comm.allreduce(reach) > 0
    mass = (1 - _LUMPED) * (trace.T @ trace) + _LUMPED * sparse.diags_array(reach)
    return fixed, _solve(comm, mass, trace.T @ values[held], pinned=~fixed)


def _solve(comm: MPI.Comm, share: sparse.sparray, rhs: NDArray, pinned: NDArray) -> NDArray:
    """Sum the ranks' shares of a system whose pinned rows are empty, and solve it."""
    entries = sparse.coo_array(share + sparse.diags_array(pinned.astype(float)))
    with destroying(PETSc.Mat().create(comm)) as A:
        A.setSizes(share.shape)
        A.setType("aij")
        A.setPreallocationCOO(*(index.astype(PETSc.IntType) for index in entries.coords))
        A.setValuesCOO(entries.data)
        x = solve_directly(A, comm.allreduce(rhs)[slice(*A.getOwnershipRange())])
    return np.concatenate(comm.allgather(x))
