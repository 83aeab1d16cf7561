"""Small problems that tests share. Those of one cell type and degree share their compiled forms."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_slod as slod
from dolfinx_slod._body.partition import cell_partitioner


@dataclass
class Problem:
    """Find u with a(u, v) = L(v). ``coefficient`` is E or k, and ``force`` the body load."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    coefficient: fem.Function
    force: fem.Constant
    material: slod.IsotropicMaterial | None = None

    @property
    def mesh(self):
        return self.V.mesh

    @cached_property
    def reference(self):
        """The fine solution, as it was when first asked for."""
        return slod.fine_solution(self.a, self.L, bcs=self.bcs)

    def error(self, uh):
        """The relative error in the energy norm."""
        return slod.error_norms(uh, self.reference, self.a).relative_energy

    def space(self, boxes, **options):
        """A coarse space on these boxes, parts or tags."""
        coarse = slod.create_coarse_mesh(self.mesh, boxes)
        return slod.create_coarse_space(self.a, coarse, bcs=self.bcs, **options)

    def galerkin(self, W):
        """The Galerkin solution in a coarse space."""
        return slod.LinearProblem(self.a, self.L, bcs=self.bcs, coarse_space=W, rtol=None).solve()


def box_mesh(shape, *, size=None, simplex=False, comm=MPI.COMM_WORLD):
    """A rectangle or box from the origin to ``size``, by default the unit square or cube."""
    corners = [np.zeros(len(shape)), np.ones(len(shape)) if size is None else np.array(size, float)]
    # ParMETIS cannot partition one cell. All other meshes keep dolfinx's default.
    spread = cell_partitioner(comm, dmesh.GhostMode.shared_facet) if max(shape) == 1 else None
    if len(shape) == 2:
        cell = dmesh.CellType.triangle if simplex else dmesh.CellType.quadrilateral
        return dmesh.create_rectangle(comm, corners, shape, cell, partitioner=spread)
    cell = dmesh.CellType.tetrahedron if simplex else dmesh.CellType.hexahedron
    return dmesh.create_box(comm, corners, shape, cell, partitioner=spread)


def side(mesh, name):
    """The facets of "xmin", "ymax" and so on, or of "all" the boundary."""
    dim = mesh.topology.dim - 1
    if name == "all":
        mesh.topology.create_connectivity(dim, dim + 1)
        return dmesh.exterior_facet_indices(mesh.topology)
    axis = "xyz".index(name[0])
    along = mesh.geometry.x[:, axis]
    low = mesh.comm.allreduce(along.min(initial=np.inf), op=MPI.MIN)
    high = mesh.comm.allreduce(along.max(initial=-np.inf), op=MPI.MAX)
    at = {"min": low, "max": high}[name[1:]]
    return dmesh.locate_entities_boundary(
        mesh, dim, lambda x: np.abs(x[axis] - at) < 1e-9 * (high - low)
    )


def support(V, name, value=0.0, component=None):
    """Hold a side at a constant value: all of it, or one component as a roller does."""
    mesh, part = V.mesh, V if component is None else V.sub(component)
    dofs = fem.locate_dofs_topological(part, mesh.topology.dim - 1, side(mesh, name))
    values = np.full(V.value_shape if component is None else (), value, dtype=float)
    return fem.dirichletbc(fem.Constant(mesh, values), dofs, part)


def surface(mesh, name):
    """The measure of a side."""
    facets = np.sort(side(mesh, name))
    tags = dmesh.meshtags(mesh, mesh.topology.dim - 1, facets, np.ones_like(facets))
    return ufl.Measure("ds", mesh, subdomain_data=tags)(1)


def random_image(shape, contrast, seed=0):
    """Values between 1 and ``contrast``, uniform in their logarithm."""
    return contrast ** np.random.default_rng(seed).random(shape)


def elasticity(
    shape=(16, 16), *, contrast=100.0, image=None, clamped=("all",), degree=1, nu=0.3, **on
):
    """Elasticity under the body load (1, 1), with E random in each cell or from an [x, y] image.

    Further keywords go to :func:`box_mesh`, unless one is ``mesh``.
    """
    mesh, E = _medium(shape, contrast, image, **on)
    V = fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
    material = slod.IsotropicMaterial(E=E, nu=nu)
    return _loaded(V, slod.elasticity_form(V, material), clamped, E, material)


def diffusion(shape=(16, 16), *, contrast=100.0, image=None, clamped=("all",), degree=1, **on):
    """Diffusion with a unit source. The options are those of :func:`elasticity`."""
    mesh, k = _medium(shape, contrast, image, **on)
    V = fem.functionspace(mesh, ("Lagrange", degree))
    return _loaded(V, slod.diffusion_form(V, k), clamped, k, None)


def _medium(shape, contrast, image, mesh=None, **on):
    mesh = box_mesh(shape, **on) if mesh is None else mesh
    image = random_image(shape, contrast) if image is None else image
    return mesh, slod.image_coefficient(mesh, image, axes="xyz"[: mesh.geometry.dim])


def _loaded(V, a, clamped, coefficient, material):
    force = fem.Constant(V.mesh, np.ones(V.value_shape))
    L = ufl.inner(force, ufl.TestFunction(V)) * ufl.dx
    return Problem(V, a, L, [support(V, name) for name in clamped], coefficient, force, material)


def blotches(mesh, inside, outside):
    """Two phases, cell by cell, that line up with nothing."""
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.interpolate(
        lambda x: np.where(np.sin(37 * x[0] + 1) * np.sin(29 * x[1] + 2) > 0.3, inside, outside)
    )
    return field


def tagged(mesh, kind, where):
    """The measure "dx", "ds" or "dP" of all entities, inside or not, whose nodes lie ``where``."""
    dim = {"dx": mesh.topology.dim, "ds": mesh.topology.dim - 1, "dP": 0}[kind]
    tags = dmesh.meshtags(mesh, dim, dmesh.locate_entities(mesh, dim, where), 1)
    return ufl.Measure(kind, mesh, subdomain_data=tags)(1)


LU = {
    "petsc_options_prefix": "lu_",
    "petsc_options": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


def direct(a, L, **options):
    """dolfinx's own problem, with a direct solver."""
    return LinearProblem(a, L, **LU, **options)


def largest(values):
    """The largest size on any rank."""
    return MPI.COMM_WORLD.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)


def off(found, exact):
    """The largest error, over the largest value."""
    return largest(found - exact) / largest(exact)


def fins(count, length, pitch, width, base, longer):
    """An [x, y] image of equal fins along y on a base, of which one is a voxel longer."""
    solid = np.zeros((pitch * count, length + 1), int)
    solid[:, :base] = 1
    for k in range(count):
        solid[pitch * k : pitch * k + width, : length + (k == longer)] = 1
    return solid
