"""The checks that every mesh passes before dolfinx gets it.

What would give a wrong result is refused. What may be meant, such as a crack, draws a warning.
"""

from collections.abc import Callable

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.errors import FileFault, remark

# The vertices of each facet in VTK's order, so that its normal points out of a positive cell.
_FACETS: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)],
    "hexahedron": [
        *[(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4)],
        *[(1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    ],
}
# Relative to the product of a cell's edges, a smaller Jacobian is round-off.
_FLAT = 1e-13
# Meshers leave a few folds at curved walls. Below this share of the volume, they only spoil the
# stresses nearby.
_FOLDED = 1e-4
# A point touches a facet if it is nearer than this share of the facet's size.
_TOUCH = 1e-4
# Two facets face each other if the cosine between their normals is under this.
_FACING = -0.9
# Relative to the product of a cell's edges, a Jacobian under minus this marks a fold.
_DENT = 1e-4
# To bound time and memory: the nearest facets tried for contact, and the cells checked at a time.
_NEAR, _CHUNK = 8, 2**14


def check_cells(
    cell_type: str, points: NDArray, cells: NDArray, name: Callable[[int], str]
) -> None:
    """Check cells in VTK's order. ``name(row)`` is what the file calls the cell in that row."""

    def first(rows: NDArray) -> str:
        row, more = int(rows.min()), len(np.unique(rows)) - 1
        place = ", ".join(f"{x:.6g}" for x in points[cells[row]].mean(axis=0))
        return f"{name(row)} at ({place})" + f", like {more} more," * (more > 0)

    shape, degree = vtk_cells.CELL_TYPES[cell_type]
    collapsed = np.flatnonzero(_repeats(cells))
    volumes, folds, dented, flat = _jacobians(shape, degree, points, cells)
    if flat.any():
        what = "repeats a node, and is" if np.isin(flat.argmax(), collapsed) else "is"
        raise FileFault(
            f"{first(np.flatnonzero(flat))} {what} degenerate: it has no volume; remesh it"
        )
    facets = cells[:, _FACETS[shape]].reshape(-1, len(_FACETS[shape][0]))
    owners = np.repeat(np.arange(len(cells)), len(_FACETS[shape]))
    # The order of a cell's nodes may be mirrored. Its neighbours must still lie outside it.
    facets[volumes[owners] < 0] = facets[volumes[owners] < 0, ::-1]
    keys, sides = np.sort(facets, axis=1), _sides(facets)
    order = np.lexsort((sides, *keys.T))
    keys, sides, facets, owners = keys[order], sides[order], facets[order], owners[order]
    shared = (keys[1:] == keys[:-1]).all(axis=1)
    pairs = np.array([owners[:-1], owners[1:]])
    # dolfinx corrupts its memory unless each facet joins two cells that no other facet joins.
    joined, times = np.unique(
        np.sort(pairs[:, shared], axis=0).T @ [len(cells), 1], return_counts=True
    )
    low, high = np.divmod(joined, len(cells))
    crowded = np.append(low[(times > 1) | (low == high)], owners[1:-1][shared[1:] & shared[:-1]])
    if collapsed.size:
        cause = f"{first(collapsed)} repeats a node, so it is collapsed"
        if crowded.size:
            raise FileFault(f"{cause}; mesh the body with whole cells of one type")
        remark(f'{cause}; stresses there are poor, and "all" takes its collapsed side for surface')
    if crowded.size:
        raise FileFault(
            f"{first(crowded)} is tangled: it shares two facets with one cell, or one with two; "
            "remove cells that overlap, or remesh it"
        )
    whole = ~_repeats(keys)
    overlaps = pairs[:, shared & (sides[1:] == sides[:-1]) & whole[1:]]
    if overlaps.size or dented.any():
        # Of two cells that overlap, blame the one whose orientation is the rarer in the mesh.
        odd = (volumes < 0) == (np.mean(volumes < 0) < 0.5)
        turned = np.where(odd[overlaps[0]], overlaps[0], overlaps[1])
        folds[turned] = np.abs(volumes[turned])
        severe = folds.sum() > _FOLDED * np.abs(volumes).sum()
        rows = np.flatnonzero(folds > 0 if severe else dented | (folds > 0))
        cause = f"{first(rows)} is tangled: it is partly inside out, or overlaps a neighbour"
        if severe:
            raise FileFault(f"{cause}; check the places and the order of its nodes, or remesh it")
        remark(f"{cause}; stresses near it are wrong, so improve the mesh there")

    outer = whole & ~(np.append(shared, False) | np.append(False, shared))
    touching = owners[outer][_touching(points, facets[outer])]
    links = coo_array((np.ones(shared.sum(), bool), tuple(pairs[:, shared])), (len(cells),) * 2)
    count, pieces = connected_components(links, directed=False)
    if touching.size:
        remark(
            f"{first(touching)} touches another but is not connected to it, as nodes coincide or "
            "hang; unless that is a crack, merge the nodes, or in Gmsh fragment the volumes"
        )
    elif count > 1:
        apart = np.flatnonzero(pieces != np.bincount(pieces).argmax())
        remark(
            f"it falls into {count} pieces: {first(apart)} is not connected to the largest; "
            "if they are one body, mesh them together"
        )


def _jacobians(shape: str, degree: int, points: NDArray, cells: NDArray) -> list[NDArray]:
    """For each cell: its signed volume, the volume that is inside out, whether it is inside out at
    any node or quadrature point, and whether it is flat at a quadrature point."""
    kind = basix.CellType[shape]
    element = basix.create_element(
        basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.equispaced
    )
    affine = cells.shape[1] == points.shape[1] + 1
    inner, weights = map(np.asarray, basix.make_quadrature(kind, 0 if affine else 2 * degree + 1))
    places = inner if affine else np.vstack([inner, element.points])
    gradients = np.asarray(element.tabulate(1, places))[1:, :, :, 0]
    found = []
    for start in range(0, len(cells), _CHUNK):
        x = points[cells[start : start + _CHUNK, vtk_cells.from_vtk(shape, cells.shape[1])]]
        J = np.einsum("dqn,cnx->dxcq", gradients, x - x[:, :1], optimize=True)
        if len(J) == 2:
            det = J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
        else:
            det = (J[0] * np.cross(J[1], J[2], axis=0)).sum(axis=0)
        scale = np.linalg.norm(J, axis=1).prod(axis=0).max(axis=1, keepdims=True)
        volume = det[:, : len(inner)] @ weights
        det *= np.where(volume < 0, -1, 1)[:, None]
        fold = np.maximum(-det[:, : len(inner)], 0) @ weights
        flat = (np.abs(det) <= _FLAT * scale)[:, : len(inner)].any(axis=1) & (fold == 0)
        flat |= (np.abs(det) <= _FLAT * scale).all(axis=1)
        found.append((volume, fold, (det < -_DENT * scale).any(axis=1), flat))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _repeats(rows: NDArray) -> NDArray:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def _sides(facets: NDArray) -> NDArray:
    """Which of its two orientations each facet has."""
    if facets.shape[1] == 2:
        return facets[:, 0] < facets[:, 1]
    rows, least = np.arange(len(facets)), facets.argmin(axis=1)
    return facets[rows, least - 1] < facets[rows, (least + 1) % facets.shape[1]]


def _touching(points: NDArray, facets: NDArray) -> NDArray:
    """The facets of the surface on which the centre of another lies, facing the other way."""
    if not len(facets):
        return np.zeros(0, int)
    x = np.pad(points[facets], ((0, 0), (0, 0), (0, 3 - points.shape[1])))
    centres, edges = x.mean(axis=1), np.roll(x, -1, axis=1) - x
    sizes = np.linalg.norm(edges, axis=2).min(axis=1)
    normals = np.cross(edges[:, 0], [0, 0, 1] if x.shape[1] == 2 else edges[:, 1])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    near = KDTree(centres).query(centres, list(range(1, min(_NEAR, len(x)) + 1)))[1]
    own, other = np.repeat(np.arange(len(x)), near.shape[1]), near.ravel()
    facing = np.vecdot(normals[own], normals[other]) < _FACING
    own, other = own[facing], other[facing]
    gaps = np.abs(np.vecdot(centres[other] - centres[own], normals[own]))
    offsets = centres[other, None] - x[own]
    if x.shape[1] == 2:
        within = np.vecdot(edges[own], offsets)
    else:
        within = np.vecdot(np.cross(edges[own], offsets), normals[own, None])
    return own[(gaps <= _TOUCH * sizes[own]) & (within >= 0).all(axis=1)]
