"""The pieces of a body: the sets of cells that are joined by facets."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints, exterior_facet_indices
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_slod._fem.geometry import BoundingBox, cell_points, num_owned_cells
from dolfinx_slod._fem.periodic import equal_points
from dolfinx_slod._fem.sides import sample_box, side_facets
from dolfinx_slod._fem.vectors import global_numbers


def facets_of(mesh: Mesh, cells: NDArray) -> NDArray:
    """A row of facets for each cell."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    links = topology.connectivity(topology.dim, topology.dim - 1)
    width = 2 * topology.dim if topology.cell_name() in _BOXES else topology.dim + 1
    return links.array[links.offsets[cells][:, None] + np.arange(width)]


_BOXES = ("quadrilateral", "hexahedron")


def local_pieces(mesh: Mesh, cells: NDArray) -> tuple[int, NDArray]:
    """The number of pieces that some cells of this rank make, and the piece of each."""
    facets = facets_of(mesh, cells)
    some_cell = np.empty(facets.max(initial=0) + 1, dtype=np.int32)
    some_cell[facets] = np.arange(len(cells), dtype=np.int32)[:, None]
    return _joined(len(cells), np.arange(facets.size) // facets.shape[1], some_cell[facets].ravel())


class Pieces:
    """The pieces of a mesh, or of the owned cells marked in ``among``. Collective.

    They are numbered by position, so alike on any number of ranks.

    Attributes:
        count: Their number.
        labels: The piece of each owned cell; -1 for those that are not among them.
        extents: The two corners of each piece's bounding box.
    """

    def __init__(self, mesh: Mesh, among: NDArray | None = None) -> None:
        self._mesh, comm, dim = mesh, mesh.comm, mesh.topology.dim
        cells = np.arange(num_owned_cells(mesh)) if among is None else np.flatnonzero(among)
        count, local = local_pieces(mesh, cells)
        counts = comm.allgather(count)
        local = local + sum(counts[: comm.rank])

        facets = facets_of(mesh, cells)
        mesh.topology.create_connectivity(dim - 1, dim)
        alone = np.bincount(facets.ravel(), minlength=1)[facets] == 1
        alone &= ~np.isin(facets, exterior_facet_indices(mesh.topology))
        seams = global_numbers(mesh.topology.index_map(dim - 1))[facets[alone]]
        seams, parts = (
            np.concatenate(comm.allgather(x)) for x in (seams, local[alone.nonzero()[0]])
        )
        _, first, inverse = np.unique(seams, return_index=True, return_inverse=True)
        self.count, merged = _joined(sum(counts), parts, parts[first][inverse])

        points, labels = cell_points(mesh)[:, cells], merged[local]
        keys = BoundingBox.of(mesh).sort_keys(points.mean(axis=0))
        columns = np.column_stack([keys, points.min(axis=0), -points.max(axis=0)])
        least = np.full((self.count, 1 + 2 * dim), np.inf)
        np.minimum.at(least, labels, columns)
        comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        order = least[:, 0].argsort()
        self.extents = least[order, 1:].reshape(-1, 2, dim) * [[1], [-1]]
        self.labels = np.full(num_owned_cells(mesh), -1)
        self.labels[cells] = order.argsort()[labels]

    def total(self, values: NDArray) -> NDArray:
        """The sum over each piece of a number for each owned cell."""
        return self._mesh.comm.allreduce(
            np.bincount(self.labels + 1, values, self.count + 1)[1:] + 0.0
        )

    def touching(self, dim: int, entities: NDArray) -> NDArray:
        """Marks the pieces that have one of some facets, edges or vertices."""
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
            for low, high in self._facing(axis):
                links[high].append((low, step))
                links[low].append((high, -step))
        # Walk from cell to cell of the lattice. To meet a piece again in another is to wrap.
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

    def _facing(self, axis: int) -> set[tuple[int, int]]:
        """The pairs of pieces, at the low and the high end of an axis, with facets that meet."""
        mesh, dim = self._mesh, self._mesh.topology.dim
        box, cells, ends = (
            BoundingBox(*sample_box(mesh)),
            mesh.topology.connectivity(dim - 1, dim),
            [],
        )
        for end in (0, 1):
            facets = side_facets(mesh, axis, end)
            x = box.fractions(compute_midpoints(mesh, dim - 1, facets)[:, :dim])
            x[:, axis] = self.labels[cells.array[cells.offsets[facets]]]
            ends.append(np.concatenate(mesh.comm.allgather(x)))
        both = np.concatenate(ends)
        places = equal_points(np.delete(both, axis, axis=1))
        _, low, high = np.intersect1d(places[: len(ends[0])], places[len(ends[0]) :], False, True)
        pairs = np.column_stack([ends[0][low, axis], ends[1][high, axis]]).astype(int)
        return {(first, second) for first, second in pairs.tolist()}


def _joined(count: int, first: NDArray, second: NDArray) -> tuple[int, NDArray]:
    """The connected components of a graph with these edges."""
    if count == 0:
        return 0, np.zeros(0, dtype=np.int32)
    graph = csr_array((np.ones(len(first), dtype=bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)
