"""The sides of boxes that are rough, graded or moved, against tensors known in closed form."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from dolfinx_slod._body.pairing import facing_labels
from dolfinx_slod._body.periodic import Periodicity
from dolfinx_slod._body.sides import sample_box, side_facets

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def box(kind, n=8):
    create = dmesh.create_unit_square if kind in ("triangle", "quadrilateral") else None
    if create:
        return create(COMM, n, n, dmesh.CellType[kind])
    return dmesh.create_unit_cube(COMM, n, n, n, dmesh.CellType[kind])


def noise(x):
    """Numbers up to 1, which ranks that share a node agree on."""
    return np.sin(x @ np.random.default_rng(0).uniform(100, 900, (x.shape[1],) * 2))


def moved(mesh, move):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = move(x.copy())
    return mesh


def tensor(mesh, boundary, k=1.0):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    coarse = slod.create_coarse_mesh(mesh, (2,) * mesh.geometry.dim)
    return slod.effective_conductivity(V, k, coarse, boundary=boundary, method="fine").tensor


MOVES = {
    "rough": lambda x: x + 2e-3 * noise(x),
    "tiny": lambda x: 1e-9 * (x + 1e-4 * noise(x)),
    "far and rounded": lambda x: (1000.3 + x + 5e-5 * noise(x)).astype(np.float32),
    "flat": lambda x: (x + 1e-3 * noise(x)) * [1e6, 1, 1e3][: x.shape[1]],
    "graded": lambda x: x**12,
    "graded and rough": lambda x: (x + 1e-3 * noise(x) * (x > 0)) ** [6, 1, 1][: x.shape[1]],
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("kind", ["triangle", "hexahedron", "tetrahedron", "prism"])
def test_facets_and_copies_are_those_of_the_perfect_box(kind, move):
    V = fem.functionspace(mesh := box(kind, 4), ("Lagrange", 2))
    dim, x = mesh.geometry.dim, V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    moved(mesh, MOVES[move])
    copies = Periodicity(V, "xyz"[:dim])
    assert (copies.copies == 2 ** np.isclose(abs(x[:, :dim] - 0.5), 0.5).sum(axis=1)).all()
    wave = np.cos(2 * np.pi * x + 1) @ [1, 2, 4]
    np.testing.assert_allclose(copies.unfold(wave), wave, atol=1e-12)
    assert facing_labels(mesh, 0, np.ones(999, int)) == {(1, 1)}
    if kind == "prism":
        with pytest.raises(slod.SLODError, match="Use tetrahedra or hexahedra"):
            side_facets(mesh, 0, 0)
    else:
        counts = {COMM.allreduce(len(side_facets(mesh, k, e))) for k in range(dim) for e in (0, 1)}
        assert counts == {4 ** (dim - 1) * (1 + (kind == "tetrahedron"))}


@pytest.mark.parametrize("boundary", ["kinematic", "mixed", "periodic"])
def test_the_stiffness_of_a_box_with_rounded_coordinates(boundary):
    mesh = moved(box("quadrilateral"), lambda x: x - [3e-6, 0] * (x > [0.99, 0.3]).all(1)[:, None])
    V, material = (
        fem.functionspace(mesh, ("Lagrange", 1, (2,))),
        slod.IsotropicMaterial(lam=1, mu=1),
    )
    coarse = slod.create_coarse_mesh(mesh, (2, 2))
    found = slod.effective_stiffness(V, material, coarse, boundary=boundary).tensor
    np.testing.assert_allclose(found, [[3, 1, 0], [1, 3, 0], [0, 0, 1]], atol=3e-3)


def test_a_side_that_is_too_rough_draws_a_warning_and_a_curved_one_is_refused():
    dent = moved(box("triangle"), lambda x: x - [0.01, 0] * (x > [0.99, 0.8]).all(1)[:, None])
    with pytest.warns(slod.SLODWarning, match="2 facets lie just inside the side x = 1"):
        tensor(dent, "kinematic")
    bulge = moved(box("quadrilateral"), lambda x: x * (1 - [0.1, 0] * (x[:, 1:] - 0.5) ** 2))
    with pytest.raises(slod.SLODError, match="must be a box"):
        tensor(bulge, "kinematic")


@pytest.mark.parametrize(
    "matrix", [0.8 * np.eye(2), [[-1e-6, 0], [0, 3e-6]], [[0, 2], [-1, 0]]], ids=str
)
def test_the_box_of_a_voxel_mesh_follows_it(matrix):
    image = np.ones((8, 8), int)
    image[:, 6:] = 0
    mesh = slod.voxel_mesh(COMM, image, axes="xy", void=0).mesh
    moved(mesh, lambda x: (x + 5) @ matrix)
    corners = np.sort(np.array([[5, 5], [13, 13]]) @ matrix, axis=0)
    np.testing.assert_allclose(sample_box(mesh), corners)
    with pytest.warns(slod.SLODWarning, match="does not connect"):
        found = tensor(mesh, "mixed")
    np.testing.assert_allclose(found, np.diag(0.75 * (np.array(matrix)[0] != 0)), atol=1e-3)


def test_a_distorted_voxel_mesh_has_its_bounding_box():
    mesh = slod.voxel_mesh(COMM, np.tile([1, 1, 1, 0], (4, 1)), axes="xy", void=0).mesh
    np.testing.assert_allclose(sample_box(moved(mesh, lambda x: x ** [2, 1])), [[0, 0], [16, 4]])
    with pytest.warns(slod.SLODWarning, match="pores at the ends of its y axis"):
        found = sample_box(moved(mesh, lambda x: x ** [1, 2]))
    np.testing.assert_allclose(found, [[0, 0], [16, 9]])


def test_the_periodic_conductivity_of_layers_on_an_interval():
    mesh = dmesh.create_unit_interval(COMM, 16)
    k = slod.image_coefficient(mesh, [10.0, 1, 1, 1], axes="x")
    V, coarse = fem.functionspace(mesh, ("Lagrange", 1)), slod.create_coarse_mesh(mesh, (4,))
    found = slod.effective_conductivity(V, k, coarse, boundary="periodic").tensor
    assert found[0, 0] == pytest.approx(1 / (0.25 / 10 + 0.75), rel=2e-3)


@pytest.mark.parametrize("roughness", [0, 1e-4])
def test_nodes_that_were_not_merged_are_refused(roughness):
    x = np.array([[i, j] for j in (0, 1, 1, 2) for i in (0, 1)], dtype=float)
    x += roughness * np.random.default_rng(0).uniform(-1, 1, x.shape)
    cells = np.arange(8).reshape(2, 4)[: 2 * (COMM.rank == 0)]
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    mesh = dmesh.create_mesh(COMM, cells, element, x)
    with pytest.raises(slod.SLODError, match="Two nodes of a periodic side"):
        Periodicity(fem.functionspace(mesh, ("Lagrange", 1)), "x")
