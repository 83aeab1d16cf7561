"""Scans and scan-like bodies, in voxels, under the loads that people put on them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy import ndimage
from scipy.spatial import Delaunay

import dolfinx_slod as slod
from accuracy_cases import Case, scan

COMM = MPI.COMM_WORLD


def cast_iron(n):
    """The corner of n³ voxels of the scan, pulled."""
    graphite = _graphite((n, n, n))
    return _pulled(*_body(np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3)))


def stiff_nodules(n):
    """The same nodules, 1e4 times stiffer than their matrix, bent."""
    return _bent(*_body(np.where(_graphite((n, n, n)), 1e4, 1.0)))


def close_nodules(n):
    """Nodules that are 1e4 times stiffer, and only a voxel or two apart; bent."""
    touching = slod.random_inclusions((n, n, n), radius=4, fraction=0.33, seed=0)
    nodules = ndimage.binary_erosion(touching, border_value=1)
    return _bent(*_body(np.where(nodules, 1e4, 1.0)))


def beam(n):
    """A cast iron cantilever of n × 8 × 8 voxels, under its weight."""
    graphite = _graphite((100, 8, 8))[np.arange(n) % 100]
    V, a = _body(np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3))
    return Case(a, -ufl.TestFunction(V)[1] * ufl.dx, [_clamp(V, 0)], (n // 4, 2, 2))


def sandstone(n):
    """The corner of n³ voxels of the Berea sandstone, whose pores are not meshed; pulled."""
    return _pulled(*_porous(scan("berea_sandstone_200")[:n, :n, :n] > 0))


def walls(n):
    """A random foam of thin walls."""
    field = np.abs(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n, n)), 2.0))
    return field < np.quantile(field, 0.3)


def struts(n):
    """A random foam of struts."""
    field = ndimage.gaussian_filter(np.random.default_rng(31).normal(size=(n, n, n)), 2.2)
    return field > np.quantile(field, 0.7)


def foam(n):
    """Thin walls, 30 % solid, with pores that are not meshed; pulled."""
    return _pulled(*_porous(walls(n)))


def strut_foam(n):
    """Struts, 30 % solid, with pores that are not meshed; pulled."""
    return _pulled(*_porous(struts(n)))


def graded(n):
    """Another modulus in every voxel, between 1 and 100; pulled."""
    return _pulled(*_body(100 ** np.random.default_rng(0).random((n, n, n))))


def design(n):
    """A plate of 2n × n cells, with a modulus to be chosen in each; bent."""
    return _bent(*_body(np.ones((2 * n, n))))


def tetrahedra(n, degree=1):
    """The Delaunay tetrahedra of n³ jittered points, with inclusions ten times as stiff; bent."""
    x = np.indices((n + 1,) * 3).reshape(3, -1).T.astype(float)
    x += np.random.default_rng(0).uniform(-0.3, 0.3, x.shape) * (x > 0) * (x < n)
    cells = Delaunay(x).simplices
    cells = cells[np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-9]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mine = slice(None if COMM.rank == 0 else 0)
    mesh = dmesh.create_mesh(COMM, cells[mine].astype(np.int64), domain, x[mine])
    E = slod.image_coefficient(mesh, np.where(struts(24), 10.0, 1.0), axes="xyz")
    V = fem.functionspace(mesh, ("Lagrange", degree, (3,)))
    return _bent(V, slod.elasticity_form(V, slod.IsotropicMaterial(E=E, nu=0.3)))


def quadratic_tetrahedra(n):
    """The same, of degree 2."""
    return tetrahedra(n, 2)


def superalloy(n):
    """A micrograph with precipitates 1e3 times as stiff as the matrix, bent."""
    return _bent(*_body(np.where(scan("ni_superalloy_sem")[:n, :n] > 0, 1e3, 1.0)))


def iron_slice(n):
    """A slice of the cast iron, of 96² pixels on n² cells; pulled."""
    pixels = np.arange(n) * 96 // n
    graphite = _graphite((96, 96, 51))[:, :, 50][np.ix_(pixels, pixels)]
    return _pulled(*_body(np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3)))


def rubber(n):
    """Q1 elements at ν = 0.499, with stiff filler, bent."""
    filler = slod.random_inclusions((n, n), radius=2.5, fraction=0.25, seed=0)
    return _bent(*_body(np.where(filler, 1e3, 1.0), np.where(filler, 0.3, 0.499)))


def _graphite(shape):
    return scan("cast_iron_ggg40_100").T[tuple(map(slice, shape))] == 87


def _porous(solid):
    """The largest piece."""
    mesh = slod.voxel_mesh(COMM, solid.astype(np.uint8), axes="xyz", void=0).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    return V, slod.elasticity_form(V, slod.IsotropicMaterial(E=1.0, nu=0.3))


def _body(E, nu=0.3):
    dim = E.ndim
    corners, axes = [np.zeros(dim), np.array(E.shape, float)], "xyz"[:dim]
    if dim == 2:
        mesh = dmesh.create_rectangle(COMM, corners, E.shape, dmesh.CellType.quadrilateral)
    else:
        mesh = dmesh.create_box(COMM, corners, E.shape, dmesh.CellType.hexahedron)
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    E, nu = (slod.image_coefficient(mesh, x, axes=axes) if np.ndim(x) else x for x in (E, nu))
    return V, slod.elasticity_form(V, slod.IsotropicMaterial(E=E, nu=nu))


def _length(V):
    return COMM.allreduce(V.mesh.geometry.x[:, 0].max(), op=max)


def _clamp(V, at, pull=0.0):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], at))
    return fem.dirichletbc(pull * np.eye(V.mesh.geometry.dim)[0], dofs, V)


def _boxes(V):
    dim = V.mesh.geometry.dim
    return (round(_length(V) / (8 if dim == 2 else 4)),) * dim


def _pulled(V, a):
    nothing = ufl.inner(fem.Constant(V.mesh, np.zeros(V.value_shape)), ufl.TestFunction(V))
    return Case(a, nothing * ufl.dx, [_clamp(V, 0), _clamp(V, _length(V), 1.0)], _boxes(V))


def _bent(V, a):
    length = _length(V)
    end = dmesh.locate_entities_boundary(
        V.mesh, V.mesh.topology.dim - 1, lambda x: np.isclose(x[0], length)
    )
    tags = dmesh.meshtags(V.mesh, V.mesh.topology.dim - 1, np.sort(end), 1)
    ds = ufl.Measure("ds", V.mesh, subdomain_data=tags)
    return Case(a, -ufl.TestFunction(V)[1] * ds(1), [_clamp(V, 0)], _boxes(V))
