"""Coarse meshes: boxes, parts and tags."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from scipy import ndimage

import dolfinx_slod as slod
from problems import box_mesh

pytestmark = pytest.mark.three_ranks


def midpoints(mesh):
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return dmesh.compute_midpoints(mesh, dim, cells)[:, :dim]


def sizes(coarse):
    return coarse.mesh.comm.allreduce(np.bincount(coarse.labels, minlength=coarse.num_cells))


def test_boxes_are_numbered_with_x_fastest():
    mesh = box_mesh((12, 8), size=(3e-6, 1e-6))
    coarse = slod.create_coarse_mesh(mesh, (3, 2))
    i, j = (midpoints(mesh) // [1e-6, 0.5e-6]).T
    assert coarse.num_cells == 6
    np.testing.assert_array_equal(coarse.labels, i + 3 * j)


@pytest.mark.parametrize("parts", [1, 2, 7, 30])
@pytest.mark.parametrize("shape", [(24, 20), (8, 6, 7)])
def test_parts_are_balanced_and_the_same_on_any_number_of_ranks(shape, parts):
    def labels(comm):
        mesh = box_mesh(shape, simplex=True, comm=comm)
        coarse = slod.create_coarse_mesh(mesh, parts)
        assert coarse.num_cells == parts
        assert sizes(coarse).max() < 1.5 * sizes(coarse).min()
        return dict(zip(map(tuple, midpoints(mesh).round(9)), coarse.labels, strict=True))

    assert labels(MPI.COMM_WORLD).items() <= labels(MPI.COMM_SELF).items()


def test_tags_are_numbered_in_ascending_order():
    mesh = box_mesh((6, 2))
    column = (midpoints(mesh)[:, 0] * 3).astype(int)
    values = np.array([2_000_000_000, -5, 17], dtype=np.int32)[column]
    tags = dmesh.meshtags(mesh, 2, np.arange(len(values), dtype=np.int32), values)
    labels = slod.create_coarse_mesh(mesh, tags).labels
    np.testing.assert_array_equal(labels, np.array([2, 0, 1])[column])


def test_the_default_is_boxes_on_a_grid_and_parts_on_a_graded_mesh():
    mesh = box_mesh((48, 48))
    assert slod.create_coarse_mesh(mesh).boxes == (4, 4)
    mesh.geometry.x[:] **= 3
    graded = slod.create_coarse_mesh(mesh)
    assert graded.boxes is None
    assert sizes(graded).max() < 1.5 * sizes(graded).min()


def test_default_cells_in_3d_are_large_and_connected():
    assert slod.create_coarse_mesh(box_mesh((32, 32, 32))).boxes == (4, 4, 4)
    combs = np.ones((24, 24, 24), dtype=int)
    combs[2:, 3::4] = 0
    mesh = slod.voxel_mesh(MPI.COMM_WORLD, combs, axes="xyz", void=0).mesh
    boxes, pieces = slod.create_coarse_mesh(mesh, connected=False), slod.create_coarse_mesh(mesh)
    # Each box but those at the back of the comb holds two teeth.
    assert (boxes.boxes, boxes.num_cells, pieces.num_cells) == ((3, 3, 3), 27, 45)


def test_a_dense_body_keeps_its_boxes_when_they_must_be_connected():
    mesh = box_mesh((12, 8))
    plain, connected = (slod.create_coarse_mesh(mesh, (3, 2), connected=c) for c in (False, True))
    assert connected.boxes == (3, 2)
    np.testing.assert_array_equal(connected.labels, plain.labels)
    with pytest.raises(slod.SLODError, match="True or False"):
        slod.create_coarse_mesh(mesh, (3, 2), connected="yes")


@pytest.mark.parametrize("cells", [(3, 3, 3), 20])
def test_connected_cells_are_in_one_piece_and_no_crumbs_on_any_number_of_ranks(cells):
    field = ndimage.gaussian_filter(np.random.default_rng(31).normal(size=(24, 24, 24)), 1.5)
    images = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        mesh = slod.voxel_mesh(comm, 1 * (field > 0.03), axes="xyz", void=0).mesh
        coarse, image = slod.create_coarse_mesh(mesh, cells, connected=True), np.zeros(field.shape)
        image[*midpoints(mesh).astype(int).T] = 1 + coarse.labels
        images.append(comm.allreduce(image))
    np.testing.assert_array_equal(*images)
    assert {ndimage.label(images[0] == 1 + k)[1] for k in range(coarse.num_cells)} == {1}
    given = slod.create_coarse_mesh(mesh, cells)
    assert coarse.num_cells > given.num_cells
    assert sizes(coarse).min() >= (8**3 if given.boxes else sizes(given).min()) / 32


def test_default_cells_name_the_boxes_that_they_were_cut_from():
    assert slod.create_coarse_mesh(box_mesh((64, 64), simplex=True)).boxes == (5, 6)
    tetrahedra = box_mesh((14, 14, 14), simplex=True)
    assert slod.create_coarse_mesh(tetrahedra).boxes == (3, 3, 3)
