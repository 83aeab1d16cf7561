"""Recognising a mesh whose cells are boxes of a rectangular lattice, or parts of such boxes."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._kernels.elements import cell_boxes
from dolfinx_slod._parallel.comm import any_rank

# Nodes lie on one plane if they are this near, relative to the thinnest cell.
_ON_PLANE = 1e-2
# So many cells on each rank are enough to rule out most meshes that are no lattice.
_SAMPLE = 64


@dataclass(frozen=True)
class Lattice:
    """Planes along each axis, evenly spaced or not.

    Attributes:
        planes: Their ascending coordinates, for each axis.
        indices: The plane of each owned and ghost node: [node, axis].
        cells: The lowest plane of each owned and ghost cell: [cell, axis].
    """

    planes: list[NDArray]
    indices: NDArray
    cells: NDArray


def find_lattice(body: Body) -> Lattice | None:
    """The lattice of a space of degree 1, if each cell lies between neighbouring planes."""
    comm, x, nodes = body.comm, body.node_coordinates, body.V.dofmap.list
    sample = x[nodes[:: 1 + len(nodes) // _SAMPLE]]
    low, high = sample.min(axis=1, keepdims=True), sample.max(axis=1, keepdims=True)
    if any_rank(comm, (np.minimum(sample - low, high - sample) > _ON_PLANE * (high - low)).any()):
        return None
    _, low, high = cell_boxes(np.ascontiguousarray(x), nodes)
    planes, indices = [], np.empty(x.shape)
    for axis, along in enumerate(x.T):
        thinnest = (high[:, axis] - low[:, axis]).min(initial=np.inf)
        near = _ON_PLANE * comm.allreduce(thinnest, op=MPI.MIN)
        planes.append(_apart(np.concatenate(comm.allgather(_apart(along, near))), near))
        indices[:, axis] = ((planes[-1][1:] + planes[-1][:-1]) / 2).searchsorted(along)
    _, low, high = cell_boxes(indices, nodes)
    if any_rank(comm, (high - low != 1).any()):
        return None
    return Lattice(planes, indices.astype(np.int32), low.astype(np.int32))


def _apart(values: NDArray, near: float) -> NDArray:
    """The first of each run of sorted values that are near each other."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > near]
