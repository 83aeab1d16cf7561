"""Meshes with empty pores, against SciPy's labelling of the image."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from scipy import ndimage

import dolfinx_slod as slod

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.three_ranks


def rebuilt(voxels, shape, edges=1.0):
    """The image of the cell tags."""
    mesh, image = voxels.mesh, np.zeros(shape, dtype=int)
    x = compute_midpoints(mesh, len(shape), voxels.cell_tags.indices)[:, : len(shape)]
    image[tuple((x / edges).astype(int).T)] = voxels.cell_tags.values
    return COMM.allreduce(image)


@pytest.mark.parametrize("shape", [(14, 11), (7, 6, 5)])
@pytest.mark.parametrize("keep", ["largest", "ymax", ["xmin", "ymax"]], ids=str)
def test_the_pieces_that_are_kept(shape, keep):
    rng, edges = np.random.default_rng(1), [0.5, 2, 3][: len(shape)]
    image = rng.integers(1, 4, shape) * (rng.random(shape) < (0.55 if len(shape) == 2 else 0.35))
    pieces = ndimage.label(image)[0]
    wanted = [np.bincount(pieces.ravel())[1:].argmax() + 1]
    if keep != "largest":
        wanted = np.union1d(pieces[:, -1], pieces[0] if "xmin" in keep else 0)
    expected = image * np.isin(pieces, wanted)
    voxels = slod.voxel_mesh(
        COMM, image.T, axes="xyz"[: len(shape)][::-1], void=0, voxel_size=edges, keep=keep
    )
    np.testing.assert_array_equal(rebuilt(voxels, shape, edges), expected)
    assert (
        0
        < voxels.dropped
        == pytest.approx(1 - np.count_nonzero(expected) / np.count_nonzero(image))
    )
    assert COMM.allreduce(len(voxels.facet_tags.find(4))) == np.count_nonzero(expected[:, -1])
    field = slod.image_coefficient(voxels.mesh, image, axes="xyz"[: len(shape)])
    np.testing.assert_array_equal(field.x.array[voxels.cell_tags.indices], voxels.cell_tags.values)


def test_a_periodic_cell_keeps_what_runs_on_for_ever():
    image = np.zeros((8, 8), dtype=int)
    image[:4, 1] = image[3, 1:4] = image[3:, 3] = image[7, 1:4] = 1  # A staircase that closes.
    image[:4, 5] = image[3, 5:8] = image[3:, 7] = 2  # One that spans the cell, and ends there.
    kept = (slod.voxel_mesh(COMM, image, axes="xy", void=0, keep=k) for k in ("periodic", "mixed"))
    periodic, mixed = (rebuilt(voxels, (8, 8)) for voxels in kept)
    assert (periodic == (image == 1)).all() and (mixed == image).all()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"void": (0, 1)}, "Every voxel is void"),
        ({"keep": "zmin"}, "keep must be"),
        ({"keep": "mixed"}, "does not connect"),
        ({"voxel_size": (1, 2, 3)}, "voxel_size"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(slod.SLODError, match=said):
        slod.voxel_mesh(COMM, np.eye(4), **{"axes": "xy", "void": 0, **options})


def test_periodic_inclusions_are_whole_across_the_sides():
    labels = slod.random_inclusions((40, 40), radius=4, fraction=0.15, seed=2, periodic=True)
    pieces, _ = ndimage.label(np.tile(labels, (3, 3)))
    areas = np.bincount(pieces.ravel())[np.unique(pieces[40:80, 40:80])[1:]]
    assert (
        areas.min() > 0.9 * np.pi * 4**2
        and (labels[0] & labels[-1]).any() | (labels[:, 0] & labels[:, -1]).any()
    )


def test_all_pieces_can_be_kept():
    found = slod.voxel_mesh(MPI.COMM_WORLD, np.eye(4), axes="xy", void=0, keep="all")
    assert (found.mesh.topology.index_map(2).size_global, found.dropped) == (4, 0)
