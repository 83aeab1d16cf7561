"""A correction for the rigid motions of very stiff grains that lie close together.

Where two grains share a node of the half mesh, it cannot move one without straining the other. Nor
can a smoother move a whole grain. So CG would have to find those motions one by one.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bsr_array, csr_array, diags_array

from dolfinx_slod._body.affine import affine_fields, rigid_weights
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.pieces import Pieces
from dolfinx_slod._body.vectors import global_numbers, with_ghosts
from dolfinx_slod._fine.cg import Operator, Vectors
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._parallel.comm import Route, any_rank, collective, owners_of
from dolfinx_slod._parallel.solver import CheckedSolver

# Every rank solves for all motions, so they may be only this share of a rank's unknowns.
_MOST_MOTIONS = 0.02
# A small grain's motions can be dependent. This share of their energy in the diagonal is added.
_SHIFT = 1e-13
_AT_ONCE = 2048  # So many element matrices are multiplied together.


def with_grains(fine: FineOperator, half: HalfMesh, cycle: Operator) -> Operator:
    """The cycle between two corrections of the grains; or itself, if none are close. Collective."""
    body, comm, elements = fine.body, fine.comm, fine.elements
    if half.lattice is None or fine.periodic or fine.null or elements.doubt:
        return cycle
    roots = np.sqrt(np.einsum("eiikk->e", elements.table)[elements.kinds] * elements.scales)
    least = comm.allreduce(roots[roots > 0].min(initial=np.inf), op=MPI.MIN)
    stiff = roots**2 > least * comm.allreduce(roots.max(initial=0.0), op=MPI.MAX)
    grains, weights = Pieces(body.V.mesh, stiff), rigid_weights(body.dim, body.bs)
    if grains.count * weights.shape[1] > _MOST_MOTIONS * fine.unknowns / comm.size:
        return cycle
    if not any_rank(comm, _share_a_corner(grains.labels[stiff], half.corners[stiff.nonzero()])):
        return cycle
    correct = _Correction(fine, grains, weights)

    def apply(loads: Vectors) -> NDArray:
        fields = correct(loads := np.asarray(loads))
        fields += cycle((loads - fine.apply(fields)) * fine.free)
        fields += correct(loads - fine.apply(fields))
        return fields

    return apply


def _share_a_corner(grains: NDArray, corners: NDArray) -> bool:
    """Whether two grains do, given the grain and the corners of some cells."""
    one = np.zeros(corners.max(initial=0) + 1, dtype=int)
    one[corners] = grains[:, None]
    return bool((one[corners] != grains[:, None]).any())


class _Correction:
    """The Galerkin solution in the rigid motions of all grains. Collective."""

    def __init__(self, fine: FineOperator, grains: Pieces, weights: NDArray) -> None:
        body, self._comm, width = fine.body, fine.comm, weights.shape[1]
        labels = _grain_of_nodes(body, grains)
        x = (body.node_coordinates - grains.extents.mean(axis=1)[labels]) / body.box.size.max()
        moves = (with_ghosts(body.V, 1.0 * fine.free) > 0) & (labels >= 0).repeat(body.bs)
        shapes = affine_fields(x, weights) * moves[:, None]
        dof, motion = shapes[: len(fine.free)].nonzero()
        places, size = (labels[dof // body.bs] * width + motion, dof), grains.count * width
        self._Z = csr_array((shapes[dof, motion], places), (size, len(fine.free)))
        energies = _energies(fine, grains.count, labels, shapes.reshape(-1, body.bs, width))
        shifts = self._comm.allreduce(self._Z.power(2) @ fine.diagonal) * _SHIFT
        E = self._comm.allreduce(energies) + diags_array(np.where(shifts > 0, shifts, 1.0))
        self._scales = E.diagonal() ** -0.5
        E = csr_array(diags_array(self._scales) @ E @ diags_array(self._scales)).sorted_indices()
        rows = E.indptr.astype(PETSc.IntType), E.indices.astype(PETSc.IntType), E.data
        with collective(self._comm):
            A = PETSc.Mat().createAIJ(E.shape, csr=rows, comm=MPI.COMM_SELF)
            self._solver = CheckedSolver(A, name="grains'")

    def __call__(self, loads: NDArray) -> NDArray:
        forces = self._comm.allreduce(np.array([self._Z @ row for row in np.atleast_2d(loads)]))
        moves = self._solver.cycle(forces * self._scales) * self._scales
        return np.array([self._Z.T @ move for move in moves]).reshape(loads.shape)


def _grain_of_nodes(body: Body, grains: Pieces) -> NDArray:
    """That of each owned and ghost node, or -1. Where grains touch, it is the last of them."""
    index_map, inside = body.V.dofmap.index_map, grains.labels >= 0
    nodes = global_numbers(index_map)[body.cell_nodes[inside]].astype(np.int64)
    pairs = np.unique(nodes * grains.count + grains.labels[inside, None])
    route = Route(body.comm, owners_of(body.comm, index_map.size_local, pairs // grains.count))
    nodes, theirs = np.divmod(route.forward(pairs), grains.count)
    labels = np.full(index_map.size_local, -1)
    np.maximum.at(labels, nodes - index_map.local_range[0], theirs)
    return with_ghosts(body.V, labels.repeat(body.bs))[:: body.bs].astype(int)


def _energies(fine: FineOperator, count: int, labels: NDArray, shapes: NDArray) -> csr_array:
    """This rank's part of the Galerkin matrix, given the motions as [node, component, motion]."""
    nodes, width = fine.body.cell_nodes, shapes.shape[2]
    around = np.sort(labels[nodes], axis=1)
    is_first = np.diff(around, axis=1, prepend=-1) > 0
    all_cells, all_grains = is_first.nonzero()[0], around[is_first]
    keys, blocks = [np.zeros(0, dtype=int)], [np.zeros((0, width**2))]
    for start in range(0, len(all_cells), _AT_ONCE):
        cells, grains = all_cells[start : start + _AT_ONCE], all_grains[start : start + _AT_ONCE]
        fields, theirs = shapes[nodes[cells]], labels[nodes[cells]]
        own = (fields * (theirs == grains[:, None])[..., None, None]).reshape(len(cells), -1, width)
        A = fine.elements[cells].swapaxes(2, 3).reshape(len(cells), own.shape[1], -1)
        works = fields[theirs >= 0].mT @ (A @ own).reshape(fields.shape)[theirs >= 0]
        key, block = _summed((theirs * count + grains[:, None])[theirs >= 0], works)
        keys.append(key)
        blocks.append(block)
    key, block = _summed(np.concatenate(keys), np.concatenate(blocks))
    starts = np.searchsorted(key, count * np.arange(count + 1))
    parts = block.reshape(-1, width, width), key % count, starts
    return bsr_array(parts, (count * width,) * 2, blocksize=(width, width)).tocsr()


def _summed(keys: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct keys, and the sum of the flattened values of each."""
    found, which = np.unique(keys, return_inverse=True)
    picks = csr_array((np.ones(len(keys)), (which, np.arange(len(keys)))), (len(found), len(keys)))
    return found, picks @ values.reshape(len(keys), int(np.prod(values.shape[1:])))
