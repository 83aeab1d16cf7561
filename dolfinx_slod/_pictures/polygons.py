"""Turn the visible part of a mesh, and fields on it, into polygons on rank 0."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_slod._body.geometry import OFF_GRID
from dolfinx_slod._parallel.comm import gather_rows

# Small meshes are subdivided into about this many polygons, so that smooth fields look smooth.
_SMOOTH = 20_000
# Smoothing splits the edge of a cell into at most this many parts, as more would barely show.
_MAX_SPLITS = 6
# Edges are matched by their midpoints, rounded to a grid with this many steps across the picture.
_GRID_STEPS = 1e7


def evaluate(field: Any, mesh: Mesh, points: NDArray, cells: NDArray) -> NDArray:
    """A Function or UFL expression at reference points, as (cell, point, component)."""
    if isinstance(field, fem.Function) and field.ufl_element().family_name == "P":
        # Tabulating spares the compilation of an expression.
        V = field.function_space
        table = np.asarray(V.element.basix_element.tabulate(0, points))[0, :, :, 0]
        return table @ field.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]]
    values = fem.Expression(field, points, comm=mesh.comm).eval(mesh, cells)
    return values.reshape(len(cells), len(points), int(np.prod(field.ufl_shape)))


def coordinates(mesh: Mesh, points: NDArray, cells: NDArray) -> NDArray:
    """The physical coordinates of reference points, as (cell, point, axis)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element  # type: ignore[union-attr]
    nodes = mesh.geometry.x[:, : mesh.geometry.dim]
    return element.tabulate(0, points)[0, :, :, 0] @ nodes[mesh.geometry.dofmaps[0][cells]]


def owned_cells(mesh: Mesh) -> NDArray:
    """The cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def polygons(
    mesh: Mesh,
    fields: Sequence[Any],
    section: tuple[int, float] | None,
    among: NDArray | None = None,
) -> list[NDArray] | None:
    """The polygons to draw: the cells in 2D, and the surface or a section (axis, position) in 3D.

    With ``among``, the surface is that of the owned cells marked in it.

    Returns:
        On rank 0, the coordinates and then each field, as (polygon, corner, component). Corners
        go round the polygon, anticlockwise seen from outside a surface. None on other ranks.
    """
    if mesh.topology.dim == 2:
        cells = owned_cells(mesh)
        points, corners = _lattice(mesh, fields, len(cells), mesh.basix_cell())
        local = [_split(a, corners) for a in _sample(mesh, fields, points, cells)]
    elif section is None:
        local = _surface(mesh, fields, among)
    else:
        local = _section(mesh, fields, *section)
    gathered = [gather_rows(mesh.comm, rows) for rows in local]
    return [rows for rows in gathered if rows is not None] or None


def _sample(mesh: Mesh, fields: Sequence[Any], points: NDArray, cells: NDArray) -> list[NDArray]:
    return [coordinates(mesh, points, cells), *(evaluate(f, mesh, points, cells) for f in fields)]


def _split(values: NDArray, corners: NDArray) -> NDArray:
    return values[:, corners].reshape(-1, corners.shape[1], values.shape[2])


def _lattice(
    mesh: Mesh, fields: Sequence[Any], count: int, shape: basix.CellType
) -> tuple[NDArray, NDArray]:
    """Points that subdivide a reference triangle or square, and the corners of the pieces."""
    degrees = [f.ufl_element().degree for f in fields if isinstance(f, fem.Function)]
    curved = mesh.geometry.cmaps[0].degree
    n = max([curved, *degrees])
    if any(degrees) or curved > 1:
        total = max(mesh.comm.allreduce(count, MPI.SUM), 1)
        n = max(n, min(_MAX_SPLITS, int(np.sqrt(_SMOOTH / total))))
    square = shape == basix.CellType.quadrilateral
    nodes = [(i, j) for i in range(n + 1) for j in range(n + 1) if square or i + j <= n]
    index = {node: k for k, node in enumerate(nodes)}
    patterns = [[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]]
    if square:
        patterns = [[(0, 0), (1, 0), (1, 1), (0, 1)]]
    pieces = [[index.get((i + p, j + q)) for p, q in ring] for i, j in nodes for ring in patterns]
    return np.array(nodes) / n, np.array([piece for piece in pieces if None not in piece])


def _surface(mesh: Mesh, fields: Sequence[Any], among: NDArray | None) -> list[NDArray]:
    cell, cells = mesh.basix_cell(), owned_cells(mesh)[slice(None) if among is None else among]
    mesh.topology.create_connectivity(3, 2)
    mesh.topology.create_connectivity(2, 3)
    facets = mesh.topology.connectivity(3, 2).array.reshape(-1, len(basix.topology(cell)[2]))[cells]
    if among is None:
        outer = np.isin(facets, exterior_facet_indices(mesh.topology))
    else:
        outer = np.bincount(facets.ravel(), minlength=1)[facets] == 1
    vertices, faces = np.asarray(basix.geometry(cell)), basix.topology(cell)[2]
    shape = basix.CellType.triangle if len(faces[0]) == 3 else basix.CellType.quadrilateral
    lattice, corners = _lattice(mesh, fields, int(outer.sum()), shape)

    parts = []
    for face, marks in zip(faces, outer.T, strict=True):
        points = vertices[face[0]] + lattice @ (vertices[face[1:3]] - vertices[face[0]])
        arrays = [_split(a, corners) for a in _sample(mesh, fields, points, cells[marks])]
        centres = coordinates(mesh, vertices.mean(axis=0)[None], cells[marks])[:, 0]
        away = centroids(arrays[0]) - np.repeat(centres, len(corners), axis=0)
        inward = np.einsum("pk,pk->p", normals(arrays[0]), away) < 0
        for a in arrays:
            a[inward] = a[inward, ::-1]
        parts.append(arrays)
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def centroids(values: NDArray) -> NDArray:
    """The mean over the corners of each polygon. NumPy's is slow along a short axis."""
    return np.einsum("pck->pk", values) / values.shape[1]


def bounds(x: NDArray) -> NDArray:
    """The lowest and the highest corner of the box around some polygons."""
    return np.array([[along.min(), along.max()] for along in np.moveaxis(x, 2, 0)]).T


def lengths(vectors: NDArray) -> NDArray:
    """The Euclidean norms along the last axis."""
    return np.sqrt(np.einsum("...k,...k->...", vectors, vectors))


def normals(x: NDArray) -> NDArray:
    """The unit normals of triangles or quadrilaterals in space."""
    n = np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1])
    return n / np.maximum(lengths(n)[:, None], np.finfo(float).tiny)


def _section(mesh: Mesh, fields: Sequence[Any], axis: int, position: float) -> list[NDArray]:
    vertices = np.asarray(basix.geometry(mesh.basix_cell()))
    first, second = np.array(basix.topology(mesh.basix_cell())[1]).T
    cells = owned_cells(mesh)
    height = coordinates(mesh, vertices, cells)[:, :, axis] - position
    cut = (height.min(axis=1) <= 0) & (height.max(axis=1) > 0)
    start, end = height[cut][:, first], height[cut][:, second]
    crossed = (start > 0) != (end > 0)
    t = np.divide(start, start - end, out=np.zeros_like(start), where=crossed)[:, :, None]
    arrays = [
        (1 - t) * a[:, first] + t * a[:, second]
        for a in _sample(mesh, fields, vertices, cells[cut])
    ]

    # Order the crossings by angle, and pad with the last one: a plane cuts up to six edges.
    flat, count = np.delete(arrays[0], axis, axis=2), crossed.sum(axis=1, keepdims=True)
    flat -= (np.sum(flat * crossed[:, :, None], axis=1) / count)[:, None]
    order = np.argsort(np.where(crossed, np.arctan2(flat[..., 1], flat[..., 0]), np.inf), axis=1)
    order = np.take_along_axis(order, np.minimum(np.arange(6), count - 1), axis=1)
    return [np.take_along_axis(a, order[:, :, None], axis=1) for a in arrays]


def outlines(x: NDArray, labels: NDArray) -> NDArray:
    """The edges that bound each group of equally labelled plane polygons, as (edge, end, axis)."""
    edges = np.stack([x, np.roll(x, -1, axis=1)], axis=2).reshape(-1, 2, 2)
    low = x.min(axis=(0, 1))
    midpoints = (edges.mean(axis=1) - low) / np.max(x.max(axis=(0, 1)) - low)
    keys = np.floor(midpoints * _GRID_STEPS + OFF_GRID)
    keys = np.column_stack([keys, np.repeat(labels, x.shape[1])])
    _, first, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
    return edges[first[count == 1]]
