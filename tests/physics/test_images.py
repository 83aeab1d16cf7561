"""Images on meshes, and generated microstructures."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_slod as slod
from problems import box_mesh


def by_midpoint(coefficient):
    """The values in the local cells, ghosts included, and those cells' midpoints."""
    return coefficient.x.array, coefficient.function_space.tabulate_dof_coordinates().T


@pytest.mark.three_ranks
@pytest.mark.parametrize("axes", ["xy", "yx", "xyz", "zyx", "yzx"])
def test_axes_name_the_directions_of_the_array(axes):
    shape = (4, 3, 2)[: len(axes)]
    mesh = box_mesh(shape, size=shape, simplex=True)
    indices = np.indices([shape["xyz".index(name)] for name in axes])
    image = sum(10 ** "xyz".index(name) * i for name, i in zip(axes, indices, strict=True))
    values, x = by_midpoint(slod.image_coefficient(mesh, image, axes=axes))
    assert np.array_equal(values, [1, 10, 100] @ np.floor(x))


def test_a_picture_is_the_right_way_up():
    picture = np.array([[1, 0, 0], [0, 0, 0]])
    values, x = by_midpoint(slod.image_coefficient(box_mesh((3, 2)), picture, axes="image"))
    assert np.array_equal(values, (x[0] < 1 / 3) & (x[1] > 1 / 2))
    stack = np.array([picture, 0 * picture])
    values, x = by_midpoint(slod.image_coefficient(box_mesh((3, 2, 2)), stack, axes="image"))
    assert np.array_equal(values, (x[0] < 1 / 3) & (x[1] > 1 / 2) & (x[2] < 1 / 2))


@pytest.mark.three_ranks
@pytest.mark.parametrize("length", [1e-7, 0.7, 3e5])
def test_midpoints_on_pixel_edges_take_the_higher_pixel(length):
    image = np.arange(42 * 42).reshape(42, 42)
    mesh = box_mesh((21, 21), size=(length, length))
    values, x = by_midpoint(slod.image_coefficient(mesh, image, axes="xy"))
    assert np.array_equal(values, image[tuple(np.rint(42 * x[:2] / length).astype(int))])


@pytest.mark.three_ranks
def test_labels_take_numbers_or_arrays_also_where_a_rank_has_no_cell():
    mesh = box_mesh((2, 1))
    E = slod.image_coefficient(mesh, [[87], [182]], axes="xy", values={87: 39.7, 182: 210, 5: 1})
    values, x = by_midpoint(E)
    assert np.array_equal(values, np.where(x[0] < 0.5, 39.7, 210))
    k = slod.image_coefficient(mesh, [[True]], axes="xy", values={1: [[1, 2], [3, 4]]})
    assert k.ufl_shape == (2, 2)
    assert (k.x.array.reshape(-1, 4) == [1, 2, 3, 4]).all()


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        ([[0, 7]], {"values": {0: 1.0}}, r"label\(s\) 7\."),
        (np.arange(256).reshape(16, 16), {"values": {0: 1.0}}, "segment it"),
        ([[0]], {"values": {0: np.nan}}, "finite"),
        ([[0]], {"values": [1.0]}, "dict"),
        ([[1, np.nan]], {}, r"at \[0, 1\]"),
        (np.ones((4, 4, 3)), {}, "2D image"),
        (np.ones((0, 4)), {}, "2D image"),
        ("picture.png", {}, "array of real numbers"),
        ([[1]], {"axes": "xz"}, "axes must"),
        ([[1]], {"axes": "xx"}, "axes must"),
    ],
)
def test_wrong_images_are_refused(image, options, cause):
    with pytest.raises(slod.SLODError, match=cause):
        slod.image_coefficient(box_mesh((2, 2)), image, **{"axes": "xy", **options})


@pytest.mark.parametrize(("shape", "fraction"), [((96, 64), 0.4), ((24, 24, 24), 0.2)])
def test_inclusions_cover_the_fraction_alike_on_all_ranks(shape, fraction):
    labels = slod.random_inclusions(shape, radius=3, fraction=fraction, seed=1)
    assert labels.shape == shape
    assert fraction <= labels.mean() <= fraction + 6 ** len(shape) / labels.size
    assert np.array_equal(labels, MPI.COMM_WORLD.bcast(labels))
    assert (labels != slod.random_inclusions(shape, radius=3, fraction=fraction, seed=2)).any()


@pytest.mark.parametrize("radius", [20, 1e9, 1e300])
def test_an_inclusion_far_larger_than_the_sample_fills_it(radius):
    with pytest.warns(slod.SLODWarning, match="radius"):
        assert slod.random_inclusions((8, 8, 8), radius=radius, fraction=0.2, seed=0).all()


def test_an_inclusion_has_the_radius_asked_for():
    labels = slod.random_inclusions((400, 400), radius=10, fraction=1e-9, seed=0)
    assert labels.sum() == pytest.approx(np.pi * 10**2, rel=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"radius": 0.05}, "pixels"), ({"fraction": 30}, "below 1"), ({"seed": None}, "seed")],
)
def test_wrong_inclusions_are_refused(options, cause):
    with pytest.raises(slod.SLODError, match=cause):
        slod.random_inclusions((32, 32), **{"radius": 3, "fraction": 0.2, "seed": 0, **options})


@pytest.mark.serial
def test_a_packing_that_jams_is_refused():
    with pytest.raises(slod.SLODError, match="jam"):
        slod.random_inclusions((32, 32), radius=4, fraction=0.9, seed=0)
