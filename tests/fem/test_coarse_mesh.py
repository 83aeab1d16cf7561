"""Coarse meshes: boxes, parts and tags."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh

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
