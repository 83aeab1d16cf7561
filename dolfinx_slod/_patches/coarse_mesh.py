"""Coarse meshes: a coarse cell is any set of fine cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_slod._body.bisection import bisect
from dolfinx_slod._body.checks import check_mesh, require_same
from dolfinx_slod._body.geometry import BoundingBox, cell_points, num_owned_cells
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import Route, any_rank, collective, prefix_sums
from dolfinx_slod._patches.connected_cells import connected_labels

# The nodes in a coarse cell of the default size, by dimension.
_DEFAULT_NODES = {1: 32, 2: 144, 3: 550}
# A small 3D body still gets 3³ cells, as long as each of them keeps the second number of nodes.
_FEWEST_CELLS, _FEWEST_NODES = 27, 70
# The voxels in a default box of a porous body.
_BOX = 8**3
# A default coarse cell has at least so many fine cells on average, or it would reduce too little.
_FEWEST_FINE_CELLS = 8
# Boxes count as equally full if the fullest has at most this multiple of the mean of fine cells.
_UNEVEN = 1.6
# Relative differences under these are round-off: between widths, and from the face of a box.
_SAME_WIDTH, _ON_FACE = 1e-6, 1e-9


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """A coarse mesh divides a mesh into coarse cells. :func:`create_coarse_mesh` makes one.

    Attributes:
        mesh: This is the fine mesh.
        num_cells: This counts the coarse cells of all ranks together.
        labels: This holds the coarse cell of each fine cell that this rank owns.
        boxes: This is the number of boxes along each axis, or None if the cells are not boxes.
            Default cells that were cut from boxes, to be connected, give the number of those.
    """

    mesh: Mesh
    num_cells: int
    labels: NDArray
    boxes: tuple[int, ...] | None
    _recut: bool = False


def grid_of(coarse: CoarseMesh) -> tuple[int, ...] | None:
    """The number of boxes along each axis, if each coarse cell is exactly one of them."""
    return None if coarse._recut else coarse.boxes


def create_coarse_mesh(
    mesh: Mesh,
    cells: Sequence[int] | int | MeshTags | None = None,
    *,
    connected: bool | None = None,
) -> CoarseMesh:
    """Group the cells of a mesh into coarse cells.

    Args:
        mesh: This is the fine mesh.
        cells: A sequence gives the number of boxes along each axis, and a fine cell goes to the box
            that holds its midpoint. An integer cuts the mesh into about that many parts. Cell tags
            give one coarse cell for each value. By default a size is chosen.
        connected: Make each piece of a box, part or tag a cell of its own, and join very small
            pieces to a neighbour. A porous body needs that to get its lowest modes right.
            By default this is done only if ``cells`` is not given.

    Returns:
        The coarse mesh numbers boxes with x fastest, and tags in ascending order. Empty boxes are
        left out, and the pieces of one box follow each other. The numbering is the same on any
        number of ranks.
    """
    check_mesh(mesh)
    require_same(mesh.comm, "whether coarse cells are connected", connected)
    if not isinstance(connected, bool | np.bool_ | None):
        raise SLODError(f"connected must be True or False, not {connected!r}.")
    coarse = _as_given(mesh, cells)
    if connected is None and cells is None:
        return _in_pieces(coarse, coarse.boxes)
    return _in_pieces(coarse) if connected else coarse


def _in_pieces(coarse: CoarseMesh, boxes: tuple[int, ...] | None = None) -> CoarseMesh:
    """Split the coarse cells into connected pieces, and join very small pieces to a neighbour."""
    mesh, full = coarse.mesh, 0.0
    if coarse.boxes is not None:
        volume = mesh.comm.allreduce(np.ptp(cell_points(mesh), axis=0).prod(axis=1).sum())
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        full = BoundingBox.of(mesh).size.prod() / prod(coarse.boxes) / (volume / cells)
    labels = connected_labels(mesh, coarse.labels, full)
    return coarse if labels is None else replace(from_labels(mesh, labels, boxes), _recut=True)


def _as_given(mesh: Mesh, cells: Sequence[int] | int | MeshTags | None) -> CoarseMesh:
    if cells is None:
        return _of_default_size(mesh, mesh.topology.index_map(0).size_global)
    if isinstance(cells, MeshTags):
        return from_labels(mesh, _tag_values(mesh, cells), None)

    num_fine = mesh.topology.index_map(mesh.topology.dim).size_global
    with collective(mesh.comm):
        counts = _parse_counts(cells, mesh.geometry.dim, num_fine)
    require_same(mesh.comm, "the coarse mesh's size", counts)
    box, points = BoundingBox.of(mesh), cell_points(mesh)
    if isinstance(counts, int):
        centres = (points.mean(axis=0) - box.low) / box.size.max()
        return from_labels(mesh, bisect(mesh.comm, centres, counts), None)

    thinnest = np.ptp(points, axis=0).min(axis=0, initial=np.inf) / box.size
    mesh.comm.Allreduce(MPI.IN_PLACE, thinnest, op=MPI.MIN)
    for name, count, fraction in zip("xyz", counts, thinnest, strict=False):
        if count * fraction > 1 + _SAME_WIDTH and fraction < 1 - _SAME_WIDTH:
            raise SLODError(
                f"The coarse mesh is finer than the fine one: {count} boxes along {name}, where "
                f"at most {int(1 / fraction + _SAME_WIDTH)} fine cells fit. Use fewer boxes."
            )
    return from_labels(mesh, _box_numbers(box, points, counts), counts)


def check_coarse_mesh(coarse: object, mesh: Mesh) -> None:
    """Raise unless ``coarse`` is a coarse mesh of ``mesh``."""
    if not isinstance(coarse, CoarseMesh):
        raise SLODError(
            f"Expected a coarse mesh, not {type(coarse).__name__}. Use create_coarse_mesh."
        )
    if coarse.mesh is not mesh:
        raise SLODError("The form is on another mesh than the coarse mesh. Make both on one mesh.")


def default_coarse_mesh(mesh: Mesh, num_nodes: int, more: float = 1.0) -> CoarseMesh:
    """The default cells for a space of so many nodes, or about a multiple of their number."""
    coarse = _of_default_size(mesh, num_nodes, more)
    return _in_pieces(coarse, coarse.boxes)


def _of_default_size(mesh: Mesh, num_nodes: int, more: float = 1.0) -> CoarseMesh:
    """Use boxes, which are faster, for voxels or if they are about equally full; else use parts."""
    comm, dim = mesh.comm, mesh.geometry.dim
    num_fine = mesh.topology.index_map(dim).size_global
    fewest = min(_FEWEST_CELLS, num_nodes / _FEWEST_NODES) if dim == 3 else 1
    parts = round(more * max(num_nodes / _DEFAULT_NODES[dim], fewest))
    parts = int(np.clip(parts, 1, max(num_fine // _FEWEST_FINE_CELLS, 1)))
    box, points = BoundingBox.of(mesh), cell_points(mesh)
    extents = np.ptp(points, axis=0)
    widths = comm.allreduce(extents.sum(axis=0)) / num_fine

    def in_boxes(count: float) -> CoarseMesh:
        boxes = _even_boxes(box.size, widths, count)
        return from_labels(mesh, _box_numbers(box, points, boxes), boxes)

    coarse = in_boxes(parts)
    fullest = comm.allreduce(int(_tally(comm, coarse)[3].max(initial=0)), op=MPI.MAX)
    count = prod(coarse.boxes or ())
    if coarse.num_cells == count and fullest * count <= _UNEVEN * num_fine:
        return coarse
    if any_rank(comm, (np.abs(extents - widths) > _SAME_WIDTH * widths).any()):
        return create_coarse_mesh(mesh, parts)
    # Pores leave some boxes empty, so the count is raised until about `parts` boxes hold material.
    for _ in range(2):
        coarse = in_boxes(prod(coarse.boxes or ()) * parts / coarse.num_cells)
    if dim == 3 and prod(coarse.boxes or ()) * _BOX < (voxels := more * (box.size / widths).prod()):
        # A cell of a foam has few nodes, but a larger box would fall into more pieces.
        smaller = in_boxes(voxels / _BOX)
        return smaller if smaller.num_cells * _FEWEST_NODES <= num_nodes else coarse
    return coarse


def _even_boxes(size: NDArray, widths: NDArray, count: float) -> tuple[int, ...]:
    """About ``count`` boxes that are near cubes, and at least two fine cells wide."""
    counts, axes = np.ones(len(size), dtype=np.int64), np.argsort(size)
    for k, axis in enumerate(axes):
        edge = (np.prod(size[axes[k:]]) / count) ** (1 / (len(size) - k))
        most = max(int(size[axis] / widths[axis] / 2), 1)
        counts[axis] = np.clip(round(size[axis] / edge), 1, most)
        count /= counts[axis]
    return tuple(counts.tolist())


def from_labels(mesh: Mesh, labels: NDArray, boxes: tuple[int, ...] | None) -> CoarseMesh:
    """The coarse mesh with one cell for each distinct label."""
    distinct, inverse = np.unique(labels.astype(np.int64), return_inverse=True)
    numbers, total = prefix_sums(mesh.comm, distinct, np.ones_like(distinct))
    labels = numbers[inverse]
    labels.flags.writeable = False
    return CoarseMesh(mesh, total, labels, boxes)


def coarse_cell_owners(coarse: CoarseMesh) -> NDArray:
    """For each owned fine cell, the rank that has most of its coarse cell, and so works on it."""
    route, inverse, (cell, counts), _ = _tally(coarse.mesh.comm, coarse)
    # Ties go to different ranks for different cells.
    order = np.lexsort(((route.sources + cell) % coarse.mesh.comm.size, counts, cell))
    owner = np.zeros(cell.max(initial=-1) + 1, dtype=np.int32)
    last = order[np.append(cell[order][1:] != cell[order][:-1], True)[: len(order)]]
    owner[cell[last]] = route.sources[last]
    return route.back(owner[cell])[inverse]


def _tally(
    comm: MPI.Comm, coarse: CoarseMesh
) -> tuple[Route, NDArray, tuple[NDArray, NDArray], NDArray]:
    """Bring together how many fine cells of each coarse cell each rank has."""
    labels, inverse, counts = np.unique(coarse.labels, return_inverse=True, return_counts=True)
    route = Route(comm, labels * comm.size // coarse.num_cells)
    cell = np.unique(route.forward(labels), return_inverse=True)[1]
    counts = route.forward(counts)
    return route, inverse, (cell, counts), np.bincount(cell, counts)


def box_coordinates(box: BoundingBox, midpoints: NDArray, boxes: Sequence[int]) -> NDArray:
    """The box that holds each point. One on a face between two goes to the upper."""
    places = box.fractions(midpoints) * boxes + _ON_FACE
    return np.minimum(places, np.subtract(boxes, 1)).astype(int)


def _box_numbers(box: BoundingBox, points: NDArray, boxes: tuple[int, ...]) -> NDArray:
    strides = np.cumprod([1, *boxes[:-1]])
    return box_coordinates(box, points.mean(axis=0), boxes) @ strides


def _parse_counts(cells: Any, dim: int, num_fine: int) -> tuple[int, ...] | int:
    per_axis = isinstance(cells, Sequence) or np.ndim(cells) == 1
    given = list(cells) if per_axis else [cells]
    if not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 1 for n in given):
        raise SLODError(
            f"Cannot make a coarse mesh from {cells!r}. Give a positive whole number of boxes for "
            "each axis, a number of parts, or cell MeshTags."
        )
    if per_axis and len(given) != dim:
        raise SLODError(f"The mesh has {dim} axes, but boxes are given for {len(given)}: {cells}.")
    if prod(map(int, given)) > num_fine:
        raise SLODError(
            f"The coarse mesh is finer than the fine one: {cells} coarse cells for {num_fine} "
            "fine cells. Use fewer; about 8 fine cells per coarse edge in 2D or 3D."
        )
    return tuple(map(int, given)) if per_axis else int(given[0])


def _tag_values(mesh: Mesh, tags: MeshTags) -> NDArray:
    dim, owned = mesh.topology.dim, num_owned_cells(mesh)
    with collective(mesh.comm):
        if tags.dim != dim:
            raise SLODError(f"The tags mark entities of dimension {tags.dim}. Tag cells ({dim}).")
        if tags.topology.index_map(dim) is not mesh.topology.index_map(dim):
            raise SLODError("The tags belong to another mesh. Make them on the fine mesh.")
        if not np.array_equal(tags.values, np.rint(tags.values)):
            raise SLODError("The tags are not whole numbers. Give each coarse cell an integer.")
    mine = tags.indices < owned
    labels = np.zeros(owned, dtype=np.int64)
    labels[tags.indices[mine]] = tags.values[mine]
    if missing := mesh.comm.allreduce(owned - len(np.unique(tags.indices[mine]))):
        raise SLODError(f"{missing} fine cells have no tag. Every cell needs a coarse cell.")
    return labels
