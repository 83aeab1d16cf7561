"""Scans and scan-like bodies, in voxels, under the loads that people put on them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy import ndimage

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


def beam(n):
    """A cast iron cantilever of n × 8 × 8 voxels, under its weight."""
    graphite = _graphite((100, 8, 8))[np.arange(n) % 100]
    V, a = _body(np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3))
    return Case(a, -ufl.TestFunction(V)[1] * ufl.dx, [_clamp(V, 0)], (n // 4, 2, 2))


def foam(n):
    """The largest piece of a random foam, 30 % solid, whose pores are not meshed; pulled."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n, n)), 2.0)
    pieces, _ = ndimage.label(np.abs(field) < np.quantile(np.abs(field), 0.3))
    solid = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    return _pulled(*_body(np.ones(solid.shape), solid=solid))


def superalloy(n):
    """A micrograph with precipitates 1e3 times as stiff as the matrix, bent."""
    return _bent(*_body(np.where(scan("ni_superalloy_sem")[:n, :n] > 0, 1e3, 1.0)))


def rubber(n):
    """Q1 elements at ν = 0.499, with stiff filler, bent."""
    filler = slod.random_inclusions((n, n), radius=2.5, fraction=0.25, seed=0)
    return _bent(*_body(np.where(filler, 1e3, 1.0), np.where(filler, 0.3, 0.499)))


def _graphite(shape):
    return scan("cast_iron_ggg40_100").T[tuple(map(slice, shape))] == 87


def _body(E, nu=0.3, solid=None):
    dim = E.ndim
    corners, axes = [np.zeros(dim), np.array(E.shape, float)], "xyz"[:dim]
    if dim == 2:
        mesh = dmesh.create_rectangle(COMM, corners, E.shape, dmesh.CellType.quadrilateral)
    else:
        mesh = dmesh.create_box(COMM, corners, E.shape, dmesh.CellType.hexahedron)
    if solid is not None:
        inside = slod.image_coefficient(mesh, solid, axes=axes).x.array
        mesh = dmesh.create_submesh(mesh, dim, np.flatnonzero(inside).astype(np.int32))[0]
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
