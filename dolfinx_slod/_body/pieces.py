"""The pieces of a body: the sets of cells that are joined by facets."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, create_submesh
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_slod._body.geometry import BoundingBox, num_owned_cells
from dolfinx_slod._body.pairing import facing_labels
from dolfinx_slod._body.sides import sample_box, set_sample_box, side_facets
from dolfinx_slod._body.vectors import global_numbers
from dolfinx_slod._kernels.elements import cell_boxes
from dolfinx_slod._kernels.graphs import join_by_facets, sum_over_vertices
from dolfinx_slod._kernels.hashing import scramble
from dolfinx_slod._parallel.comm import Route, any_rank


def facet_names(mesh: Mesh, cells: NDArray) -> NDArray:
    """A hash for each facet of each cell, which is the same from both sides and on all ranks.

    It comes from the vertices, so that dolfinx need not create the facets, which takes long and
    fails on prisms.
    """
    return _sums_over_facets(mesh, cells, scramble(global_numbers(mesh.topology.index_map(0))))


def _sums_over_facets(mesh: Mesh, cells: NDArray, values: NDArray) -> NDArray:
    topology, reference = mesh.topology, basix.topology(mesh.basix_cell())
    corners = np.arange(len(reference[0]))
    members = np.array([np.isin(corners, facet) for facet in reference[-2]])
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, len(corners))[cells]
    return sum_over_vertices(values, vertices, members)


def _local_pieces(mesh: Mesh, cells: NDArray, within: NDArray | None) -> tuple[NDArray, NDArray]:
    """The pieces that some cells of this rank make.

    Returns:
        The piece of each cell; and rows of a facet's name and its piece, for the facets that may
        have their second cell on another rank.
    """
    index_map, names = mesh.topology.index_map(0), facet_names(mesh, cells)
    if within is not None:
        names ^= scramble(within[cells])[:, None]
    labels, alone = join_by_facets(names)
    if mesh.comm.size == 1:
        return labels, np.zeros((0, 2), dtype=np.int64)
    ghosted = la.vector(index_map)
    ghosted.array[index_map.size_local :] = 1.0
    ghosted.scatter_reverse(la.InsertMode.add)
    alone &= _sums_over_facets(mesh, cells, (ghosted.array == 0).astype(np.uint64)) == 0
    return labels, np.column_stack([names[alone].view(np.int64), labels[alone.nonzero()[0]]])


class Pieces:
    """The pieces of a mesh, or of the owned cells marked in ``among``. Collective.

    Given a number for each owned cell as ``within``, only cells with equal numbers are joined.
    The pieces are numbered by position, so alike on any number of ranks.

    Attributes:
        count: Their number.
        labels: The piece of each owned cell; -1 for those that are not among them.
        extents: The two corners of each piece's bounding box.
    """

    def __init__(
        self, mesh: Mesh, among: NDArray | None = None, within: NDArray | None = None
    ) -> None:
        self._mesh, comm, dim = mesh, mesh.comm, mesh.topology.dim
        cells = np.arange(num_owned_cells(mesh)) if among is None else np.flatnonzero(among)
        local, seams = _local_pieces(mesh, cells, within)
        counts = comm.allgather(int(local.max(initial=-1)) + 1)
        local = local + sum(counts[: comm.rank])
        seams[:, 1] += sum(counts[: comm.rank])
        names, parts = Route(comm, seams[:, 0] % comm.size).forward(seams).T
        _, first, inverse = np.unique(names, return_index=True, return_inverse=True)
        links = np.unique(np.column_stack([parts, parts[first][inverse]]), axis=0)
        self.count, merged = _joined(sum(counts), *np.concatenate(comm.allgather(links)).T)

        labels, x = merged[local], np.ascontiguousarray(mesh.geometry.x[:, :dim])
        centres, low, high = cell_boxes(x, mesh.geometry.dofmaps[0][cells])
        least = np.full((1 + 2 * dim, self.count), np.inf)
        keys = BoundingBox.of(mesh).sort_keys(centres).astype(float)
        for row, values in zip(least, (keys, *low.T, *-high.T), strict=True):
            np.minimum.at(row, labels, values)
        comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        order = least[0].argsort()
        self.extents = least.T[order, 1:].reshape(-1, 2, dim) * [[1], [-1]]
        self.labels = np.full(num_owned_cells(mesh), -1)
        self.labels[cells] = order.argsort()[labels]

    def total(self, values: NDArray) -> NDArray:
        """The sum over each piece of ``values``, which has an entry for each owned cell."""
        return self._mesh.comm.allreduce(
            np.bincount(self.labels + 1, values, self.count + 1)[1:] + 0.0
        )

    def touching(self, dim: int, entities: NDArray) -> NDArray:
        """Marks the pieces that contain any of these entities of dimension ``dim``."""
        topology = self._mesh.topology
        topology.create_connectivity(topology.dim, dim)
        links = topology.connectivity(topology.dim, dim)
        hits = np.append(0, np.isin(links.array, entities).cumsum())
        return self.total(np.diff(hits[links.offsets[: len(self.labels) + 1]])) > 0

    def on_sides(self) -> NDArray:
        """Whether each piece has a facet on each side of the sample: [piece, axis, end]."""
        mesh, dim = self._mesh, self._mesh.topology.dim
        marks = [
            [self.touching(dim - 1, side_facets(mesh, k, e)) for e in (0, 1)] for k in range(dim)
        ]
        return np.moveaxis(np.array(marks), 2, 0)

    def wrapping(self) -> NDArray:
        """Whether each piece runs on for ever along each axis, if the sample repeats."""
        dim = self._mesh.topology.dim
        links: dict[int, list[tuple[int, NDArray]]] = {k: [] for k in range(self.count)}
        for axis, step in enumerate(np.eye(dim, dtype=int)):
            for low, high in facing_labels(self._mesh, axis, self.labels):
                links[high].append((low, step))
                links[low].append((high, -step))
        # Walk through the repeated samples. A piece wraps if it is met again in another sample.
        result, places = np.zeros((self.count, dim), dtype=bool), dict[int, NDArray]()
        for start in (k for k in links if k not in places):
            places[start], group, wraps = np.zeros(dim, dtype=int), [start], np.zeros(dim, bool)
            for piece in group:
                for other, step in links[piece]:
                    if other not in places:
                        places[other] = places[piece] + step
                        group.append(other)
                    wraps |= places[other] != places[piece] + step
            result[group] = wraps
        return result

    def carrying_load(self, boundary: str) -> NDArray:
        """Whether the conditions of an effective tensor strain each piece, along each axis."""
        if boundary == "periodic":
            return self.wrapping()
        on_sides = self.on_sides()
        return on_sides.all(axis=2) if boundary == "mixed" else on_sides.any(axis=2)

    def submesh(self, kept: NDArray) -> tuple[Mesh, NDArray]:
        """A mesh of the marked pieces, and the index in the whole of each of its owned cells."""
        mesh, marks = self._mesh, np.append(kept, False)[self.labels]
        cells = np.flatnonzero(marks).astype(np.int32)
        if not any_rank(mesh.comm, not marks.all()):
            return mesh, cells
        part, cell_map, *_ = create_submesh(mesh, mesh.topology.dim, cells)
        set_sample_box(part, sample_box(mesh))
        own = np.arange(num_owned_cells(part), dtype=np.int32)
        return part, cell_map.sub_topology_to_topology(own, inverse=False)


def _joined(count: int, first: NDArray, second: NDArray) -> tuple[int, NDArray]:
    """The connected components of a graph with these edges."""
    if count == 0:
        return 0, np.zeros(0, dtype=np.int32)
    graph = csr_array((np.ones(len(first), dtype=bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)
