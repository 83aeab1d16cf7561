"""Finding the nodes and facets that face one another across the box of a sample."""

from itertools import product

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_slod._body.geometry import BoundingBox, describe_point
from dolfinx_slod._body.sides import MEANT, NOISE, ROUNDING, Side, sample_box
from dolfinx_slod._body.vectors import global_numbers, node_coordinates
from dolfinx_slod._errors import SLODError

# So many near points are compared, as among flat cells the nearest need not fit best.
_CANDIDATES = 8
# The best fit must be so many times better than the next, if that is within reach too.
_CLEARLY = 10
# A node still faces a facet if it lies outside by this share of the facet.
_EDGE = 1e-3
_COPY_ROUNDING = 3 * ROUNDING  # Both a node and its copy may have been rounded.


def match_nodes(V: fem.FunctionSpace, axes: list[int]) -> tuple[NDArray, NDArray, float]:
    """The ascending numbers of all nodes on periodic sides, and their masters, on every rank.

    The third result is the largest offset of copies along the other axes, over the body's width.
    """
    mesh, box = V.mesh, BoundingBox(*sample_box(V.mesh))
    sides = {(axis, end): Side(mesh, axis, end).checked() for axis in axes for end in (0, 1)}
    numbers, x, reach, marks = _side_nodes(V, box, sides)
    links = [np.zeros((2, 0), dtype=int)]
    # Diagonal steps too: the copies between two corners may be pores.
    for step in product((0, 1, -1), repeat=len(axes)):
        if step > (0,) * len(axes):
            moves = [(axis, s) for axis, s in zip(axes, step, strict=True) if s]
            here, there = (
                np.flatnonzero(np.all([marks[k, int(s == sign)] for k, s in moves], axis=0))
                for sign in (1, -1)
            )
            links.append(_pairs(x, reach, here, there, [axis for axis, _ in moves], strict=True))
    first, second = np.concatenate(links, axis=1)
    graph = csr_array((np.ones(len(first)), (first, second)), (len(x),) * 2)
    groups = connected_components(graph, directed=False)[1]
    for (axis, end), side in sides.items():
        alone = marks[axis, 1 - end] & ~np.isin(groups, groups[marks[axis, end]])
        _refuse_hanging(mesh, box, axis, side, x[alone])
    order = np.lexsort((box.sort_keys(box.low + box.size * box.fractions(x)), groups))
    masters = order[np.unique(groups[order], return_index=True)[1]][groups]
    apart, widths = np.delete(abs(x - x[masters]), axes, axis=1), np.delete(box.size, axes)
    return numbers, numbers[masters], apart.max() / widths.max() if apart.size else 0.0


def facing_labels(mesh: Mesh, axis: int, labels: NDArray) -> set[tuple[int, int]]:
    """The labels of owned cells, at the low and the high end of an axis, whose facets meet."""
    box, parts = BoundingBox(*sample_box(mesh)), list[tuple[NDArray, ...]]()
    for end in (0, 1):
        side = Side(mesh, axis, end)
        for k, facet in enumerate(basix.topology(mesh.basix_cell())[-2]):
            points = _points(mesh, cells := side.cells[side.local == k])
            middles, ends = points[:, facet].mean(axis=1), np.full(len(cells), end)
            parts.append((middles, _reach(points, box), labels[cells], ends))
    x, reach, names, ends = _gathered(mesh, parts)
    low, high = names[_pairs(x, reach, np.flatnonzero(ends == 0), np.flatnonzero(ends), [axis])]
    return set(zip(low.tolist(), high.tolist(), strict=True))


def _side_nodes(
    V: fem.FunctionSpace, box: BoundingBox, sides: dict[tuple[int, int], Side]
) -> tuple[NDArray, NDArray, NDArray, dict[tuple[int, int], NDArray]]:
    """The numbers, places and reaches of the nodes on any of the sides, and marks for each side."""
    mesh, x, dim = V.mesh, node_coordinates(V), V.mesh.topology.dim
    on_facet, near = np.zeros((2, len(x), len(sides)), dtype=bool)
    for column, ((axis, _), side) in enumerate(sides.items()):
        near[:, column] = abs(x[:, axis] - side.position) <= side.slack
        for k in np.unique(side.local).tolist():
            closure = V.dofmap.dof_layout.entity_closure_dofs(dim - 1, k)
            on_facet[V.dofmap.list[side.cells[side.local == k]][:, closure], column] = True
    listed = (on_facet | near).any(axis=1)[V.dofmap.list]
    cells, columns = listed.nonzero()
    nodes = V.dofmap.list[cells, columns]
    reaches = _reach(_points(mesh, cells), box, V.ufl_element().degree)
    numbers, x, reaches, on_facet = _gathered(
        mesh, [(global_numbers(V.dofmap.index_map)[nodes], x[nodes], reaches, on_facet[nodes])]
    )
    numbers, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    x, reach, marks = x[first], reaches[first], {}
    np.minimum.at(reach, inverse, reaches)
    for ((axis, end), side), found in zip(sides.items(), on_facet.T, strict=True):
        # Solid may also touch a side with only an edge or a vertex.
        touches = abs(x[:, axis] - side.position) <= np.minimum(side.slack, reach[:, axis])
        marks[axis, end] = touches | (np.bincount(inverse, found) > 0)
    return numbers, x, reach, marks


def _points(mesh: Mesh, cells: NDArray) -> NDArray:
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]


def _gathered(mesh: Mesh, parts: list[tuple[NDArray, ...]]) -> list[NDArray]:
    return [np.concatenate(arrays) for arrays in zip(*mesh.comm.allreduce(parts), strict=True)]


def _reach(points: NDArray, box: BoundingBox, degree: int = 1) -> NDArray:
    """How far a node of each cell may lie from its copy, along each axis."""
    widths = np.ptp(points, axis=1)
    rounding = np.minimum(_COPY_ROUNDING * box.size, MEANT * widths / degree**2)
    return np.maximum(NOISE * widths / max(degree / 2, 1) ** 2, rounding)


def _pairs(
    x: NDArray,
    reach: NDArray,
    here: NDArray,
    there: NDArray,
    across: list[int],
    *,
    strict: bool = False,
) -> NDArray:
    """Pairs of points, as two rows of indices, that match best if the axes ``across`` are ignored.

    If ``strict``, a point that fits two is refused.
    """
    if not len(here) or not len(there):
        return np.zeros((2, 0), dtype=int)
    flat = x - x[here[0]]
    flat[:, across] = 0.0
    scaled, partner = flat / np.median(reach, axis=0), np.full(len(x), -1)
    for own, others in ((here, there), (there, here)):
        ranks = range(1, 1 + min(_CANDIDATES, len(others)))
        near = others[KDTree(scaled[others]).query(scaled[own], list(ranks))[1]]
        misfits = abs(flat[near] - flat[own, None]) / np.minimum(reach[near], reach[own, None])
        misfits = misfits.max(axis=2)
        best, ordered = near[np.arange(len(own)), misfits.argmin(axis=1)], np.sort(misfits)
        twice = (ordered[:, 1:2] <= np.minimum(_CLEARLY * ordered[:, :1] + _EDGE, 1)).any(axis=1)
        if strict and twice.any():
            where = describe_point(min(x[best[twice]].tolist()))
            raise SLODError(f"Two nodes of a periodic side lie at {where}. Merge them in the mesh.")
        partner[own] = np.where(ordered[:, 0] <= 1, best, -1)
    here = here[(partner[here] >= 0) & (partner[partner[here]] == here)]
    return np.array([here, partner[here]])


def _refuse_hanging(mesh: Mesh, box: BoundingBox, axis: int, side: Side, x: NDArray) -> None:
    """Refuse nodes ``x`` with no copy across the box, if they face a facet there and not a pore."""
    dim, found = mesh.geometry.dim, []
    if dim > 1 and len(x) and len(side.cells):
        corners = np.delete(box.fractions(_points(mesh, side.cells)), axis, axis=2)
        # A quadrilateral makes two triangles.
        simplices = np.concatenate(
            [
                corners[side.local == k][:, facet[start : start + dim]]
                for k, facet in enumerate(basix.topology(mesh.basix_cell())[-2])
                for start in range(1 + len(facet) - dim)
            ]
        )
        points, centres = np.delete(box.fractions(x), axis, axis=1), simplices.mean(axis=1)
        radii = np.linalg.norm(simplices - centres[:, None], axis=2).max(axis=1) + ROUNDING
        near = KDTree(points).query_ball_point(centres, radii)
        which = np.repeat(np.arange(len(near)), [len(hits) for hits in near]).astype(int)
        point = np.concatenate([[], *near]).astype(int)
        edges = (simplices[which, 1:] - simplices[which, :1]).transpose(0, 2, 1)
        local = (np.linalg.pinv(edges) @ (points[point] - simplices[which, 0])[..., None])[..., 0]
        found = x[point[(local.min(axis=1) > -_EDGE) & (local.sum(axis=1) < 1 + _EDGE)]].tolist()
    if found := mesh.comm.allreduce(sorted(found)[:1]):
        raise SLODError(
            f"The two sides normal to {'xyz'[axis]} do not match: the node at "
            f"{describe_point(min(found))} faces solid on the other side, but no node. Mesh both "
            "sides alike, as Gmsh's Periodic option does."
        )
