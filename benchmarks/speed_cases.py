"""The problems of the speed benchmarks."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay

import baselines
import dolfinx_slod as slod
from accuracy_meshes import mesh_from_arrays

COMM = MPI.COMM_WORLD


@dataclass
class Problem:
    """Elasticity under the body load (1, 1), clamped all round."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list

    @classmethod
    def on(cls, mesh, material):
        dim = mesh.geometry.dim
        V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
        mesh.topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(V, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
        L = ufl.inner(fem.Constant(mesh, np.ones(dim)), ufl.TestFunction(V)) * ufl.dx
        return cls(
            V, slod.elasticity_form(V, material), L, [fem.dirichletbc(np.zeros(dim), dofs, V)]
        )

    @property
    def unknowns(self):
        return self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs

    def multiscale(self, cells, **options):
        """From forms to the Galerkin solution. Returns the solved problem."""
        coarse = slod.create_coarse_mesh(self.V.mesh, cells)
        W = slod.create_coarse_space(self.a, coarse, bcs=self.bcs, loads=[self.L], **options)
        problem = slod.LinearProblem(self.a, self.L, bcs=self.bcs, coarse_space=W, rtol=None)
        problem.solve()
        return problem


def _lame_material(mesh, n):
    """The paper's draw, or for a larger mesh a new one with pixels of as many fine cells."""
    fields = slod.paper_lame()
    if n > 256:
        fields = np.random.default_rng(0).uniform(1, 100, (2, n // 4, n // 4))
    lam, mu = (slod.image_coefficient(mesh, field, axes="xy") for field in fields)
    return slod.IsotropicMaterial(lam=lam, mu=mu)


def random_material(n):
    mesh = dmesh.create_unit_square(COMM, n, n, dmesh.CellType.quadrilateral)
    return Problem.on(mesh, _lame_material(mesh, n))


def unstructured(n):
    """Delaunay triangles on a jittered grid of (n + 1)² points."""
    x = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    inner = ((x > 0) & (x < 1)).all(axis=1)
    x[inner] += np.random.default_rng(0).uniform(-0.3, 0.3, (inner.sum(), 2)) / n
    mesh = mesh_from_arrays("triangle", Delaunay(x).simplices, x)
    return Problem.on(mesh, _lame_material(mesh, n))


def _scan(name):
    path = Path(os.environ.get("DOLFINX_SLOD_SHARED", ""), "data", f"{name}.npz")
    if not path.exists():
        sys.exit(f"needs $DOLFINX_SLOD_SHARED/data/{path.name}")
    return np.load(path)["labels"]


def cast_iron(n):
    """An n³ piece of the scan; up to 25³, of every fourth voxel, so that it holds many nodules."""
    step = 4 if n <= 25 else 1
    labels = _scan("cast_iron_ggg40_100")[::step, ::step, ::step][:n, :n, :n]
    mesh = dmesh.create_unit_cube(COMM, n, n, n, dmesh.CellType.hexahedron)
    E, nu = (
        slod.image_coefficient(mesh, labels, axes="zyx", values=values)
        for values in ({87: 39.7, 182: 210.0}, {87: 0.2225, 182: 0.3})
    )
    return Problem.on(mesh, slod.IsotropicMaterial(E=E, nu=nu))


def warm_up(make, **options):
    """Compile every form and kernel on a small problem."""
    small = make(8)
    small.multiscale((4,) * small.V.mesh.geometry.dim, **options)
    baselines.direct(small)
