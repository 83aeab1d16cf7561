"""The level under the fine one: a cell for each 2 × 2 × 2 of a lattice, or elements of degree 1.

Either way each fine cell lies in one *parent*, so the Galerkin matrix is a sum over the fine cells,
and needs neither the fine matrix nor a sparse triple product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import block_array, csr_array, eye_array
from scipy.sparse.csgraph import maximum_flow

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.element_sums import summed_elements
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.equal_elements import distinct
from dolfinx_slod._body.lattice import Lattice, find_lattice
from dolfinx_slod._body.vectors import global_numbers, with_ghosts
from dolfinx_slod._fine.block_matrix import BlockMatrix
from dolfinx_slod._kernels.elements import mix_rows
from dolfinx_slod._kernels.graphs import join_by_corners
from dolfinx_slod._kernels.hashing import scramble
from dolfinx_slod._kernels.products import block_pattern, restricted_matrices
from dolfinx_slod._parallel.comm import Route, any_rank, count_before, owners_of
from dolfinx_slod._parallel.petsc import lasting_comm, summed_matrix

# Places within a parent are rounded to this, so that those of equal cells are equal.
_STEP = 2.0**-30
# The narrowest cut is sought in a cube of so many nodes, which keeps the search cheap. The cube is
# widened by this factor, so that round-off does not split its outer planes.
_WINDOW, _WIDENING = 6000, 1.001


@dataclass(frozen=True)
class HalfMesh:
    """The nodes of the level under the fine one, and the interpolation from them.

    Attributes:
        name: "half_mesh" or "degree_1".
        body: The fine body.
        index_map: The owned and ghost nodes of this level.
        coordinates: Those of the owned nodes.
        corners: The nodes of the parent of each owned and ghost fine cell.
        shapes: The parent's shape functions at a fine cell's nodes: [place, node, corner].
        places: Which of those each fine cell has.
        lattice: That of the fine mesh; None for degree 1.
        kept: The planes of the lattice that this level keeps, along each axis.
    """

    name: str
    body: Body
    index_map: IndexMap
    coordinates: NDArray
    corners: NDArray
    shapes: NDArray
    places: NDArray
    lattice: Lattice | None = None
    kept: Sequence[NDArray] = ()

    @classmethod
    def of(cls, body: Body) -> "HalfMesh | None":
        """The half mesh of a body; None for degree 1 on a mesh that is no lattice. Collective."""
        if body.V.ufl_element().degree > 1:
            return of_degree_1(body)
        if (lattice := find_lattice(body)) is None:
            return None
        return coarsened(body, lattice, _halved([np.arange(len(x)) for x in lattice.planes]))

    def interpolation(self) -> PETSc.Mat:
        """The weight of each node of this level at each fine node, as a new matrix."""
        nodes, owned = self.body.V.dofmap.list, self.body.V.dofmap.index_map.size_local
        some = np.zeros(len(self.body.node_coordinates), dtype=np.int64)
        some[nodes.ravel()] = np.arange(nodes.size)
        cells, local = np.divmod(some[:owned], nodes.shape[1])
        weights = self.shapes[self.places[cells], local]
        return self._weights_at(self.body.V.dofmap.index_map, cells, weights)

    @cached_property
    def coarser(self) -> "HalfMesh":
        """The half mesh of this one, on a lattice. Collective."""
        assert self.lattice is not None
        return coarsened(self.body, self.lattice, _halved(self.kept))

    def from_coarser(self) -> PETSc.Mat:
        """Like :meth:`interpolation`, from :attr:`coarser` to this level."""
        assert self.lattice is not None
        body, coarser, owned = self.body, self.coarser, self.index_map.size_local
        moves = (self.shapes > 0).any(axis=1)[self.places]
        some = np.zeros(owned + self.index_map.num_ghosts, dtype=np.int64)
        some[self.corners[moves]] = np.flatnonzero(moves)
        cells, corner = np.divmod(some[:owned], moves.shape[1])
        bits, t = np.array(list(product((0, 1), repeat=body.dim))), np.empty((owned, body.dim))
        for axis, x in enumerate(self.lattice.planes):
            own, theirs = self.kept[axis], coarser.kept[axis]
            parents = own.searchsorted(self.lattice.cells[cells, axis], "right") - 1
            places = np.interp(x[own], x[theirs], np.arange(len(theirs)))
            t[:, axis] = places[parents + bits[corner, axis]] - parents // 2
        weights = np.where(bits, t[:, None], 1 - t[:, None]).prod(axis=2)
        return coarser._weights_at(self.index_map, cells, weights)

    def _weights_at(self, nodes: IndexMap, cells: NDArray, weights: NDArray) -> PETSc.Mat:
        """The matrix with these weights of the corners, for owned nodes that lie in these cells."""
        used = weights != 0
        columns = global_numbers(self.index_map)[self.corners[cells][used]]
        starts = np.append(0, used.sum(axis=1).cumsum())
        P = csr_array((weights[used], columns, starts), (len(cells), self.index_map.size_global))
        shape = nodes.size_local, self.index_map.size_local
        return summed_matrix(lasting_comm(self.body.comm), np.arange(*nodes.local_range), P, shape)

    def restricted(self, elements: ElementMatrices) -> tuple[NDArray, ElementMatrices]:
        """The corners of each owned fine cell's parent, and the cell's part of Pᵀ A P on them.

        That depends only on the cell's matrix, its place in its parent, and which dofs are held.
        """
        body, elements = self.body, elements.split or elements
        free = with_ghosts(body.V, body.free).reshape(-1, body.bs) > 0
        nodes, places = body.cell_nodes[elements.cells], self.places[elements.cells]
        names = scramble(elements.kinds.astype(np.int64) * len(self.shapes) + places)
        marks = (~free @ scramble(np.arange(body.bs)))[:, None]
        mix_rows(names, marks, nodes)
        first, kinds = distinct(names)
        arrays = elements.kinds[first], self.shapes, places[first]
        table = restricted_matrices(elements.table, *arrays, free[nodes[first]])
        # The children of a parent follow each other, and so are added in one go.
        each = len(nodes) // max(len(body.fine_cells), 1)
        order = (each * self._by_parent[:, None] + np.arange(each)).ravel()
        cells = elements.cells[order]
        return self.corners[cells], ElementMatrices(
            cells, table, kinds[order], elements.scales[order]
        )

    def galerkin_matrix(self, elements: ElementMatrices) -> PETSc.Mat:
        """Pᵀ A P, for the sum A of the matrices of all owned cells."""
        return summed_elements(self.index_map, *self.restricted(elements), "aij")

    def blocks(self, elements: ElementMatrices, dtype: DTypeLike, factor: float) -> BlockMatrix:
        """A multiple of that matrix, in the form in which it is applied."""
        (corners, parts), owned = self.restricted(elements), self.index_map.size_local
        nodes = global_numbers(self.index_map)[corners]
        return BlockMatrix.of_elements(self.body.comm, owned, nodes, parts, dtype, factor)

    @cached_property
    def narrowness(self) -> float:
        """The narrowest cut through the middle of each rank's part, as a share of a plane cut.

        It is 1 for a dense body, and small for struts, whose factorisation is then cheap.
        """
        owned, x, sums = self.index_map.size_local, self.coordinates, np.zeros(2)
        if self.name == "half_mesh" and self.body.dim == 3 and owned > _WINDOW:
            distances = np.abs(x - np.median(x, axis=0)).max(axis=1)
            inside = np.zeros(owned + self.index_map.num_ghosts, dtype=bool)
            inside[:owned] = distances <= _WIDENING * np.partition(distances, _WINDOW)[_WINDOW]
            near = self.corners[inside[self.corners[:, 0]]]
            nodes, cells = np.unique(near[inside[near].all(axis=1)], return_inverse=True)
            sums += _narrowest_cut(cells, x[nodes]) if len(nodes) else 0.0
        narrowest, plane = self.body.comm.allreduce(sums)
        return min(narrowest / plane, 1.0) if plane else 1.0

    @cached_property
    def _by_parent(self) -> NDArray:
        return self.corners[: len(self.body.fine_cells), 0].argsort(kind="stable")


def _narrowest_cut(cells: NDArray, x: NDArray) -> NDArray:
    """The fewest nodes that separate a mesh's two ends, and the mean number on a plane."""
    count, along = len(x), x[:, np.ptp(x, axis=0).argmax()]
    starts, columns = block_pattern(cells.astype(np.int32), count)
    links = csr_array((np.ones(len(columns), dtype=np.int32), columns, starts))
    low, high = (csr_array([along == end], dtype=np.int32) for end in (along.min(), along.max()))
    # The cut equals the maximal flow if each node is an entry and an exit, joined by a pipe of unit
    # capacity. The last two rows are the source and the sink.
    pipes, none = eye_array(count, dtype=np.int32), csr_array((1, 1), dtype=np.int32)
    blocks = [
        [None, pipes, None, None],
        [links, None, None, high.T],
        [low, None, none, None],
        [None, None, None, none],
    ]
    flow = maximum_flow(block_array(blocks, format="csr"), 2 * count, 2 * count + 1).flow_value
    return np.array([flow, count / len(np.unique(along))])


def of_degree_1(body: Body) -> HalfMesh:
    """The level of degree 1, in which each cell is its own parent and its vertices the corners."""
    element, nodes = body.V.element.basix_element, body.V.dofmap.list
    vertices = np.ravel(element.entity_dofs[0])
    points = np.asarray(element.points)
    if len(element.dof_ordering):
        points = points[np.argsort(element.dof_ordering)]
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    shapes = np.asarray(linear.tabulate(0, points))[:, :, :, 0]
    shapes[np.abs(shapes) < _STEP] = 0.0
    used, corners = np.unique(nodes[:, vertices], return_inverse=True)
    names, x = body.periodic.masters[used], body.node_coordinates[used]
    index_map, local, x = _numbered(body.comm, names, body.V.dofmap.index_map.size_local, x)
    places = np.zeros(len(nodes), dtype=np.int64)
    return HalfMesh("degree_1", body, index_map, x, local[corners], shapes, places)


def _halved(planes: Sequence[NDArray]) -> list[NDArray]:
    """Along each axis, every second plane and the last."""
    return [np.append(along[:-1:2], along[-1]) for along in planes]


def coarsened(body: Body, lattice: Lattice, kept: Sequence[NDArray]) -> HalfMesh:
    """The mesh made of the ``kept`` planes of a lattice. Collective.

    Two parents share a corner only if a fine node that the corner moves joins them. So struts that
    pass each other stay apart, and can move on their own.
    """
    nodes, dim = body.V.dofmap.list, body.dim
    # For each node and axis: the kept plane at or under it, and its share of the way to the next.
    under, onwards = np.empty((2, *lattice.indices.shape))
    places_kept = [x[own] for x, own in zip(lattice.planes, kept, strict=True)]
    for axis, (planes, at) in enumerate(zip(lattice.planes, lattice.indices.T, strict=True)):
        place = np.interp(planes, places_kept[axis], np.arange(len(kept[axis])))
        place = np.round(place / _STEP) * _STEP
        under[:, axis], onwards[:, axis] = np.floor(place)[at], (place % 1)[at]
    # Cells that lie alike in their parents get one hash, from their nodes' parities and places.
    words = np.column_stack([lattice.indices % 2, onwards]) @ np.sqrt(
        np.arange(2, 2 + 2 * dim) + 0.1
    )
    names = scramble(lattice.cells % 2 @ 2 ** np.arange(dim))
    mix_rows(names, words.view(np.uint64)[:, None], nodes)
    first, places = distinct(names)
    t = (under + onwards)[nodes[first]] - under[nodes[first]].min(axis=1, keepdims=True)
    bits = np.array(list(product((0, 1), repeat=dim)))
    shapes = np.where(bits, t[:, :, None], 1 - t[:, :, None]).prod(axis=3)
    # A node's slot for a corner: the corner's side, on the axes where the node is between planes.
    sides = (bits * (t % 1 > 0)[:, :, None]) @ (1 << np.arange(dim))[::-1]
    slots = np.where(shapes > 0, sides, -1)
    sets = join_by_corners(nodes, places, slots, len(under))
    names = _same_on_all_ranks(body, sets)

    some = np.zeros(len(names), dtype=np.int64)
    some[sets[sets >= 0]] = np.flatnonzero(sets >= 0)
    node, slot = np.divmod(some, len(bits))
    planes = under[node].astype(np.int64) + bits[slot]
    x = np.column_stack([places_kept[axis][planes[:, axis]] for axis in range(dim)])
    index_map, local, x = _numbered(body.comm, names, len(names), x)
    # A corner that moves no node of a cell has no weight there, and may be any other.
    mover = shapes.argmax(axis=1)
    slots = np.take_along_axis(slots, mover[:, None], axis=1)[:, 0]
    other = (slots >= 0).argmax(axis=1, keepdims=True)
    choice = np.where(slots >= 0, np.arange(len(bits)), other)
    mover, slots = (np.take_along_axis(a, choice, axis=1) for a in (mover, slots))
    corners = np.empty((len(nodes), len(bits)), dtype=np.int32)
    for k in range(len(bits)):
        at = np.take_along_axis(nodes, mover[places, k : k + 1], axis=1)[:, 0]
        corners[:, k] = local[sets[at, slots[places, k]]]
    return HalfMesh("half_mesh", body, index_map, x, corners, shapes, places, lattice, kept)


def _same_on_all_ranks(body: Body, sets: NDArray) -> NDArray:
    """A global number for each set of [node, slot] entries, joined across ranks and copies."""
    comm, count = body.comm, int(sets.max(initial=-1)) + 1
    names = count_before(comm, count) + np.arange(count)
    if comm.size == 1 and not body.periodic:
        return names
    numbers = body.periodic.masters
    owners, shared = body.sharing(numbers)
    node, slot = np.nonzero((sets >= 0) & shared[:, None])
    route, own = Route(comm, owners[node]), sets[node, slot]
    entries = route.forward(numbers[node] * sets.shape[1] + slot)
    meetings = np.unique(entries, return_inverse=True)[1]
    while True:
        least = np.full(len(meetings), np.iinfo(np.int64).max)
        np.minimum.at(least, meetings, route.forward(names[own]))
        agreed = route.back(least[meetings])
        if not any_rank(comm, (agreed < names[own]).any()):
            return names
        np.minimum.at(names, own, agreed)


def _numbered(
    comm: MPI.Comm, names: NDArray, span: int, x: NDArray
) -> tuple[IndexMap, NDArray, NDArray]:
    """Number nodes that have global names, of which each rank owns a range of length ``span``.

    Returns:
        Their index map, the local number for each name, and the owned nodes' coordinates.
    """
    names, first, inverse = np.unique(names, return_index=True, return_inverse=True)
    route = Route(comm, owners := owners_of(comm, span, names))
    _, some, places = np.unique(route.forward(names), return_index=True, return_inverse=True)
    start, away = count_before(comm, len(some)), owners != comm.rank
    numbers = route.back(start + places)
    index_map = IndexMap(comm, len(some), numbers[away], owners[away].astype(np.int32), 0)
    local = np.where(away, len(some) + away.cumsum() - 1, numbers - start).astype(np.int32)
    return index_map, local[inverse], route.forward(x[first])[some]
