"""The plot helpers draw the right shapes with the right values, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode, create_box, create_rectangle, locate_entities_boundary
from matplotlib import colormaps
from matplotlib.colors import to_rgba
from PIL import Image

import dolfinx_slod as slod
from dolfinx_slod import plot
from dolfinx_slod._body.partition import cell_partitioner

COMM = MPI.COMM_WORLD


def create(cell, n=4):
    """A 2 × 1 rectangle or a 2 × 1 × 1 box."""
    spread = cell_partitioner(COMM, GhostMode.shared_facet)
    if cell in ("triangle", "quadrilateral"):
        return create_rectangle(COMM, [[0, 0], [2, 1]], [n, n], CellType[cell], partitioner=spread)
    return create_box(COMM, [[0, 0, 0], [2, 1, 1]], [n, n, n], CellType[cell], partitioner=spread)


def function(mesh, element, values):
    f = fem.Function(fem.functionspace(mesh, element))
    f.interpolate(values)
    return f


def drawn(figure):
    """The areas, centres and colours of the polygons on the first axes, for all ranks."""
    found = None
    if COMM.rank == 0:
        collection = figure.axes[0].collections[0]
        x = np.array([path.vertices[:-1] for path in collection.get_paths()])
        y = np.roll(x, -1, axis=1)
        areas = np.abs(np.sum(x[..., 0] * y[..., 1] - x[..., 1] * y[..., 0], axis=1)) / 2
        found = areas, x.mean(axis=1), collection.get_facecolor()
    return COMM.bcast(found)


def levels(colors, name):
    """Where in a colour map, from 0 to 1, each colour is."""
    table = colormaps[name](np.arange(256))
    return np.abs(colors[:, None] - table).sum(axis=2).argmin(axis=1) / 255


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_solution_is_deformed_and_coloured(cell, degree):
    mesh = create(cell)
    u = function(mesh, ("P", degree, (2,)), lambda x: [x[0], 0 * x[0]])
    height = function(mesh, ("P", degree), lambda x: x[1] ** degree)
    areas, centres, colors = drawn(plot.solution(u, color=height, scale=0.5))
    assert areas.sum() == pytest.approx(3)
    np.testing.assert_allclose(levels(colors, "viridis"), centres[:, 1] ** degree, atol=0.05)
    assert drawn(plot.solution(u))[0].sum() == pytest.approx(2.2)


@pytest.mark.three_ranks
def test_an_expression_colours_a_mesh_that_some_ranks_have_no_part_of():
    mesh = create("quadrilateral", n=1)
    u = function(mesh, ("P", 1), lambda x: x[0] * x[1])
    _, centres, colors = drawn(plot.solution(u, color=ufl.grad(u)[0]))
    np.testing.assert_allclose(levels(colors, "viridis"), (centres[:, 1] - 1 / 12) * 1.2, atol=0.02)


@pytest.mark.parametrize("position", [0, 0.3, 0.5, 1])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_section_covers_the_plane_once(cell, position):
    E = function(create(cell), ("DG", 0), lambda x: 1 + (x[0] > 0.5) + 5 * (x[2] < -1))
    areas, centres, colors = drawn(plot.material(E, section=("z", position)))
    assert areas.sum() == pytest.approx(2)
    visible = areas > 1e-6
    np.testing.assert_array_equal(levels(colors, "cividis")[visible], centres[visible, 0] > 0.5)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_surface_shows_the_three_faces_towards_the_eye(cell, shared_tmp_path):
    E = function(create(cell), ("DG", 0), lambda x: 1 + (x[2] > 0.75))
    path = shared_tmp_path / "new/material.png"
    areas, _, colors = drawn(plot.material(E, path=path))
    eye = np.array([0.5, 0.45, 1]) / np.linalg.norm([0.5, 0.45, 1])
    assert areas.sum() == pytest.approx(eye @ [1, 2, 2])
    assert areas[colors[:, 0] > 0.5].sum() == pytest.approx(eye @ [0.25, 0.5, 2])
    assert np.asarray(Image.open(path).convert("L")).std() > 20


def test_bad_arguments_are_refused_on_every_rank(shared_tmp_path):
    E = function(create("hexahedron"), ("DG", 0), lambda x: x[0])
    with pytest.raises(slod.SLODError, match="z runs from 0 to 1"):
        plot.material(E, section=("z", 2))
    with pytest.raises(slod.SLODError, match="section must be"):
        plot.material(E, section="w")
    with pytest.raises(slod.SLODError, match="cell_average"):
        plot.material(2 * E)
    with pytest.raises(ValueError, match="not supported"):
        plot.material(E, path=shared_tmp_path / "a.unknown")


def space(cell, n, boxes, method, m):
    mesh = create(cell, n)
    V = fem.functionspace(mesh, ("P", 1))
    dim = mesh.topology.dim
    left = locate_entities_boundary(mesh, dim - 1, lambda x: x[0] == 0)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dim - 1, left), V)]
    a, coarse = slod.diffusion_form(V, 1.0), slod.create_coarse_mesh(mesh, (boxes,) * dim)
    return slod.create_coarse_space(a, coarse, bcs=bcs, method=method, oversampling=m)


@pytest.mark.parametrize(("cell", "t"), [("triangle", 5), ("hexahedron", 21)])
def test_a_patch_and_its_basis_function_cover_nine_coarse_cells(cell, t):
    W = space(cell, 8, 4, "lod", 1)
    areas, centres, colors = drawn(plot.patch(W, t))
    own = np.all(colors == to_rgba("#d95f02"), axis=1)
    assert areas[own].sum() == pytest.approx(2 / 16)
    assert np.all((centres[own] > [0.5, 0.25]) & (centres[own] < [1, 0.5]))
    assert areas[np.any(colors != to_rgba("0.95"), axis=1)].sum() == pytest.approx(2 * 9 / 16)

    areas, _, colors = drawn(plot.basis_function(W, W.function_indices(t)[0]))
    support = areas[np.any(colors != to_rgba("0.9"), axis=1)].sum()
    assert 2 * 8 / 16 < support < 2 * 9 / 16 + 1e-9


def test_decay_falls_from_one_to_the_value_at_the_farthest_node():
    W = space("quadrilateral", 24, 8, "slod", 2)
    i = W.function_indices(27)[0]
    figure = plot.decay(W, i)
    radii, sizes = COMM.bcast(figure.axes[0].lines[0].get_data() if COMM.rank == 0 else None)
    x = np.concatenate(COMM.allgather(W.function_space.tabulate_dof_coordinates()))
    phi = np.abs(np.concatenate(COMM.allgather(W.basis_function(i).x.array)))
    assert sizes[0] == 1
    assert np.all(np.diff(sizes) <= 0)
    assert 0 < sizes[-1] < 1e-2
    distance = np.linalg.norm(x - x[phi.argmax()], axis=1)
    assert radii[-1] == pytest.approx(distance[phi > 0].max())


def test_a_large_mesh_is_drawn_without_gaps(shared_tmp_path):
    """Beyond 30,000 polygons, those of one colour are merged."""
    E = function(create("triangle", 128), ("DG", 0), lambda x: 1 + (x[0] > 0.5))
    plot.material(E, path=shared_tmp_path / "large.png")
    picture = np.asarray(Image.open(shared_tmp_path / "large.png").convert("RGB"), dtype=int)
    body = picture[:, : int(0.85 * picture.shape[1])]
    soft, stiff = (
        np.abs(body - colormaps["cividis"](v, bytes=True)[:3]).sum(axis=2) < 6 for v in (0.0, 1.0)
    )
    assert stiff.sum() / soft.sum() == pytest.approx(3, rel=0.03)
    assert np.prod(np.ptp(np.argwhere(soft), axis=0) + 1) == pytest.approx(soft.sum(), rel=0.01)


def test_an_inclusion_shows_through_its_matrix_and_a_hollow_is_dark(shared_tmp_path):
    def picture(field, **options):
        plot.material(field, path=shared_tmp_path / "a.png", **options)
        pixels = np.asarray(Image.open(shared_tmp_path / "a.png").convert("RGB"), dtype=int)
        COMM.barrier()
        return pixels[:, : int(0.8 * pixels.shape[1])]

    inside = np.pad(np.ones((4, 4, 4)), 4)
    E = slod.image_coefficient(create("hexahedron", 12), 1 + inside, axes="xyz")
    opaque, clear = picture(E), picture(E, see_through=E.x.array == 1)
    yellow = [np.sum(pixels[..., 0] > pixels[..., 2] + 60) for pixels in (opaque, clear)]
    assert yellow[0] == 0 and yellow[1] > 5000

    inside[4:8, 4:8, 4:] = 1
    pitted = slod.voxel_mesh(COMM, inside, axes="xyz", void=1).mesh
    greens = picture(function(pitted, ("DG", 0), lambda x: 1 + 0 * x[0]))[..., 1]
    assert len(np.unique(greens[(greens > 40) & (greens < 130)])) > 40
    assert np.sum((greens > 30) & (greens < 70)) > 500


def test_a_peak_does_not_leave_the_rest_dark():
    mesh = create("quadrilateral", 20)
    u = function(mesh, ("Lagrange", 1), lambda x: x[0])
    stress = function(mesh, ("DG", 0), lambda x: x[0] + 100 * (x[0] + x[1] > 2.9))
    _, centres, colors = drawn(plot.solution(u, color=stress))
    peak, cell_middles = (centres > [1.9, 0.95]).all(axis=1), centres[:, 0] // 0.1 * 0.1 + 0.05
    expected = np.where(peak, 1, (cell_middles - 0.05) / 1.9)
    np.testing.assert_allclose(levels(colors, "viridis"), expected, atol=0.01)
