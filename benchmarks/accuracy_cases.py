"""The cases of the accuracy table. With ``small``, each is a version of a few thousand unknowns.

Unless a case says otherwise, the body is the unit square or cube, in plane strain with ν = 0.3,
and a coarse cell is 8 × 8 fine cells. Scans and meshes come from ``$DOLFINX_SLOD_SHARED/data``.
"""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from accuracy_meshes import plate_with_hole, read_solid


class MissingData(Exception):
    """The case needs a file that the project does not ship."""


@dataclass
class Case:
    """A problem, its coarse cells, and what its Galerkin solution must achieve."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    coarse: tuple | int
    max_error: float = 1e-3
    max_size: float = 0.1  # of the fine size
    options: dict = field(default_factory=dict)

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()


CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


@case
def cast_iron_body_load(small):
    """A slice of nodular cast iron, with both ends clamped."""
    return _between_clamps(_cast_iron_slice(small), force=1)


@case
def cast_iron_pulled(small):
    """The same, with the ends pulled apart."""
    return _between_clamps(_cast_iron_slice(small), pull=1)


@case
def carbon_fibres(small):
    """Fibres in epoxy, 230 : 3.5, with each pixel doubled, under a body load."""
    n = 24 if small else 96
    fibre = scan("fibres_100x100x10")[5, :n, :n].repeat(2, axis=0).repeat(2, axis=1) == 1
    return _between_clamps(np.where(fibre, 230, 3.5), nu=np.where(fibre, 0.2, 0.35), force=1)


@case
def sandstone(small):
    """A slice of sandstone with pores at 1e-6, pulled."""
    n = 48 if small else 192
    solid = scan("berea_sandstone_200")[100, :n, :n] == 1
    return _between_clamps(np.where(solid, 1, 1e-6), pull=1)


@case
def superalloy(small):
    """A micrograph with precipitates 1e3 times as stiff as the matrix, under a body load."""
    n = 48 if small else 256
    return _between_clamps(np.where(scan("ni_superalloy_sem")[:n, :n] > 0, 1e3, 1), force=1)


@case
def channels(small):
    """Lines one cell wide at a contrast of 1e4, in a cantilever with an end load."""
    return _cantilever(_channels(small))


@case
def channels_slod(small):
    """The same with the paper's method. Its Galerkin solution is poor; ``rtol`` must still hold."""
    return replace(channels(small), max_error=np.inf, options={"method": "slod"})


@case
def stiff_inclusions(small):
    """Discs at a contrast of 1e6, under a body load."""
    return _between_clamps(np.where(_discs((48, 48) if small else (128, 128)), 1e6, 1), force=1)


@case
def slender_cantilever(small):
    """A two-phase beam of aspect 10, with an end load."""
    return _cantilever(np.where(_discs((160, 16) if small else (400, 40)), 20, 1), length=10)


@case
def plate_with_a_hole(small):
    """A two-phase plate on rollers under tension, on unstructured P2 triangles."""
    mesh = plate_with_hole(24 if small else 64)
    E = np.where(_discs((64, 64)), 20, 1)
    V, a = _elasticity(mesh, E, degree=2, plane="stress")
    rollers = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, _side(mesh, i, 0)), V.sub(i))
        for i in range(2)
    ]
    return Case(a, _load(V, (1, 0), _end(mesh, 1)), rollers, 30 if small else 150)


@case
def diffusion_channels(small):
    """Scalar diffusion through the channels, with a source and a drop between the ends."""
    k = _channels(small)
    mesh = _box(k.shape)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    a = slod.diffusion_form(V, slod.image_coefficient(mesh, k, axes="xy"))
    bcs = [_clamp(V, _side(mesh, 0, 0)), _clamp(V, _side(mesh, 0, 1), 1)]
    return Case(a, _load(V, 1), bcs, _boxes(k))


@case
def filled_rubber(small):
    """Rubber, ν = 0.499, with filler 1e3 times as stiff, on P2 triangles in 4 × 4 pixels a box."""
    n = 20 if small else 48
    filler = _discs((n, n), radius=2.5)
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V, a = _elasticity(mesh, np.where(filler, 1e3, 1), np.where(filler, 0.3, 0.499), degree=2)
    L = _load(V, (1, 0.2), _end(mesh, 1))
    return Case(a, L, [_clamp(V, _side(mesh, 0, 0))], (n // 4, n // 4), max_size=1)


@case
def cast_iron_3d(small):
    """Every fourth voxel of a 96³ block, pulled, with 3 × 3 × 3 fine cells a box."""
    n = 36 if small else 96
    E = np.where(scan("cast_iron_ggg40_100")[:n:4, :n:4, :n:4] == 87, 39.7, 210)
    return replace(_between_clamps(E, pull=1), coarse=_boxes(E, 3), max_error=1e-2, max_size=1)


@case
def connecting_rod(small):
    """Steel, on tetrahedra, clamped in the large bore and loaded in the small one."""
    return _part("connecting_rod_tet", 210e9, 362, 363, (1e6, 1e6, 1e6), parts=24)


@case
def rubber_boot(small):
    """Hexahedra, one cell thick, clamped on the bottom rim and loaded along y on the top one."""
    return _part("rubber_boot_hex", 200e6, 978, 979, (0, 1e5, 0), parts=64)


def _data(name):
    path = Path(os.environ.get("DOLFINX_SLOD_SHARED", ""), "data", name)
    if "DOLFINX_SLOD_SHARED" not in os.environ or not path.exists():
        raise MissingData(f"needs $DOLFINX_SLOD_SHARED/data/{name}")
    return path


def scan(name):
    with np.load(_data(f"{name}.npz")) as archive:
        return archive["labels"]


def _cast_iron_slice(small):
    n = 48 if small else 96
    return np.where(scan("cast_iron_ggg40_100")[50, :n, :n] == 87, 39.7, 210)


def _channels(small):
    n = 48 if small else 96
    image = np.ones((n, n))
    image[8 : n - 8, 10::13] = image[20::17, 5 : n - 6] = 1e4
    return image


def _discs(shape, radius=4):
    return slod.random_inclusions(shape, radius=radius, fraction=0.25, seed=0) == 1


def _between_clamps(E, nu=0.3, force=0, pull=0):
    mesh = _box(E.shape)
    V, a = _elasticity(mesh, E, nu)
    bcs = [_clamp(V, _side(mesh, 0, 0)), _clamp(V, _side(mesh, 0, 1), pull * np.eye(E.ndim)[0])]
    return Case(a, _load(V, force), bcs, _boxes(E))


def _cantilever(E, length=1):
    mesh = _box(E.shape, length)
    V, a = _elasticity(mesh, E)
    return Case(a, _load(V, (0, -1), _end(mesh, length)), [_clamp(V, _side(mesh, 0, 0))], _boxes(E))


def _part(name, E, clamped, loaded, traction, parts):
    mesh, tags = read_solid(_data(f"{name}.msh"))
    V, a = _elasticity(mesh, E)
    L = _load(V, traction, ufl.Measure("ds", mesh, subdomain_data=tags)(loaded))
    return Case(a, L, [_clamp(V, tags.find(clamped))], parts, max_error=1e-2, max_size=1)


def _box(shape, length=1):
    comm = MPI.COMM_WORLD
    if len(shape) == 3:
        return dmesh.create_unit_cube(comm, *shape, dmesh.CellType.hexahedron)
    return dmesh.create_rectangle(comm, [[0, 0], [length, 1]], shape, dmesh.CellType.quadrilateral)


def _boxes(image, cells_per_edge=8):
    return tuple(n // cells_per_edge for n in image.shape)


def _elasticity(mesh, E, nu=0.3, degree=1, plane="strain"):
    d = mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", degree, (d,)))
    E, nu = (slod.image_coefficient(mesh, x, axes="xyz"[:d]) if np.ndim(x) else x for x in (E, nu))
    return V, slod.elasticity_form(V, slod.IsotropicMaterial(E=E, nu=nu, plane=plane))


def _side(mesh, axis, at):
    dim = mesh.topology.dim - 1
    return np.sort(dmesh.locate_entities_boundary(mesh, dim, lambda x: np.isclose(x[axis], at)))


def _end(mesh, at):
    tags = dmesh.meshtags(mesh, mesh.topology.dim - 1, _side(mesh, 0, at), 1)
    return ufl.Measure("ds", mesh, subdomain_data=tags)(1)


def _constant(V, value):
    return fem.Constant(V.mesh, np.full(V.value_shape, value, dtype=float))


def _clamp(V, facets, value=0):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(_constant(V, value), dofs, V)


def _load(V, value, measure=ufl.dx):
    return ufl.inner(_constant(V, value), ufl.TestFunction(V)) * measure
