"""Where the pieces of a body touch their supports and each other."""

from itertools import product

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from dolfinx_slod._body.affine import monomials
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.vectors import with_ghosts
from dolfinx_slod._parallel.comm import Route

# Directions of search are stretched and tilted a little, so that no two nodes of a lattice tie.
_STRETCH, _TILT = 1.01, 0.01
# Round-off in a piece's frame: heights this close are equal, and places sort by so many digits.
_SAME_HEIGHT, _DIGITS = 1e-12, 9


class Contacts:
    """The nodes that are held, or that belong to several pieces or periodic sides. Collective.

    Attributes:
        frames: Each piece's centre and longest side: the origin and unit of its affine fields.
    """

    def __init__(self, body: Body) -> None:
        self.comm, self._body, index_map = body.comm, body, body.V.dofmap.index_map
        low, high = body.pieces.extents.transpose(1, 0, 2)
        self.frames = np.column_stack([(low + high) / 2, (high - low).max(axis=1)])
        self._fixed = with_ghosts(body.V, body.free).reshape(-1, body.bs) == 0
        pieces, nodes = self._members = _members(body)

        numbers = body.periodic.masters[nodes]
        owners, shared = body.sharing(numbers)
        contact = shared | self._fixed[nodes].any(axis=1)
        self._contacts = pieces[contact], nodes[contact]
        self._to_owners = route = Route(self.comm, owners[contact])
        self._arrived_nodes = route.forward(numbers[contact]) - index_map.local_range[0]
        self._arrived_pieces = route.forward(pieces[contact])

    def gaps(self, fields: NDArray) -> csr_array | None:
        """The quadratic form that sums the squared values on supports and jumps between pieces.

        Args:
            fields: Affine weights, indexed [piece, weight, field].

        Returns:
            On the first rank, a matrix on all fields, with a trace of at most one for each piece.
        """
        (pieces, nodes), bs, (count, _, width) = self._contacts, self._body.bs, fields.shape
        shapes = fields.reshape(count, -1, bs, width)[pieces]
        samples = np.einsum("np,npkm->nkm", monomials(self._in_frames(pieces, nodes)), shapes)
        samples, nodes = self._to_owners.forward(samples), self._arrived_nodes
        columns = self._arrived_pieces[:, None, None] * width + np.arange(width)
        entries = np.broadcast_to(columns, samples.shape).ravel()
        starts = width * np.arange(len(nodes) * bs + 1)
        values = csr_array((samples.ravel(), entries, starts), (len(nodes) * bs, count * width))
        _, first, group = np.unique(nodes, return_index=True, return_inverse=True)
        reference = values[(first[group][:, None] * bs + np.arange(bs)).ravel()]
        jumps = values - reference.multiply(~self._fixed[nodes].reshape(-1, 1))
        parts = self.comm.gather(coo_array(jumps.T @ jumps))
        if parts is None:
            return None
        form = csr_array(sum(parts[1:], parts[0]))
        # Scaling each field on its own would blow up a gap that is only round-off.
        traces = form.diagonal().reshape(count, width).sum(axis=1)
        scale = np.maximum(traces, 1.0).repeat(width) ** -0.5
        return csr_array(form.multiply(scale[:, None]).multiply(scale))

    def far_corners(self) -> tuple[NDArray, NDArray, NDArray]:
        """The outermost nodes of each piece: global numbers, pieces, and places in their frames."""
        (pieces, nodes), dim = self._members, self._body.dim
        x, chosen = self._in_frames(pieces, nodes), np.zeros(len(nodes), dtype=bool)
        skew = _STRETCH ** np.arange(dim)
        for direction in skew * list(product((-1, _TILT, 1), repeat=dim)):
            heights, tops = x @ direction, np.full(len(self.frames), -np.inf)
            np.maximum.at(tops, pieces, heights)
            self.comm.Allreduce(MPI.IN_PLACE, tops, op=MPI.MAX)
            chosen |= heights >= tops[pieces] - _SAME_HEIGHT
        parts = self._body.periodic.masters[nodes[chosen]], pieces[chosen], x[chosen]
        numbers, pieces, x = (np.concatenate(self.comm.allgather(part)) for part in parts)
        order = np.lexsort((*x.round(_DIGITS).T, pieces))
        return numbers[order], pieces[order], x[order]

    def _in_frames(self, pieces: NDArray, nodes: NDArray) -> NDArray:
        frames = self.frames[pieces]
        return (self._body.node_coordinates[nodes] - frames[:, :-1]) / frames[:, -1:]


def _members(body: Body) -> tuple[NDArray, NDArray]:
    """Each pair of a piece and one of its nodes on this rank, as two arrays."""
    nodes, labels, count = body.cell_nodes, body.pieces.labels, len(body.node_coordinates)
    some = np.full(count, -1, dtype=np.int32)
    some[nodes] = labels[:, None]
    used, further = np.flatnonzero(some >= 0), np.zeros(0, dtype=np.int64)
    if body.pieces.count > 1:
        cells, places = np.nonzero(some[nodes] != labels[:, None])
        further = np.unique(labels[cells] * count + nodes[cells, places])
    return np.append(some[used], further // max(count, 1)), np.append(used, further % max(count, 1))
