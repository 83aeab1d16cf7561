"""From a mesh file to a distributed mesh, with its groups."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags, create_mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dolfinx_slod._body.partition import cell_partitioner
from dolfinx_slod._errors import SLODError
from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.elements import Block, Elements
from dolfinx_slod._io.errors import FileFault, reading, remark, remarks, warn_of
from dolfinx_slod._io.gate import check_cells
from dolfinx_slod._io.groups import Group, create_groups
from dolfinx_slod._io.limits import check_bytes, check_count
from dolfinx_slod._io.mesh_tags import create_tags
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.paths import locate
from dolfinx_slod._io.tags import joined, named, tagged_vertices
from dolfinx_slod._io.text import decode
from dolfinx_slod._io.unread import conversion
from dolfinx_slod._parallel.comm import collective

# Files round their coordinates. Within these shares of the body's size, nodes of two files are the
# same, and a mesh lies in a plane.
_SAME_NODE, _PLANAR = 1e-7, 1e-9


@dataclass(frozen=True)
class MeshData:
    """This is the result of :func:`read_mesh`. It extends that of dolfinx's Gmsh reader.

    Attributes:
        mesh: The mesh.
        cell_tags, facet_tags, ridge_tags, peak_tags: The tags of the cells, and of the entities of
            one, two and three dimensions less. Each is None if no group has such entities.
        physical_groups: The ``dim`` and the ``tag`` that each name stands for in those.
        groups: All groups of the file, each whole even where they overlap.
        planes: Which of plane ``"strain"`` and ``"stress"`` the file's elements are for.
        files: ``path``, and any ``facet_file``.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    groups: list[Group]
    planes: set[str]
    files: tuple[Path, ...]


def read_mesh(
    path: str | os.PathLike,
    comm: MPI.Comm,
    *,
    scale: float = 1.0,
    facet_file: str | os.PathLike | None = None,
    tag_attribute: str | None = None,
    tags: Iterable[str | int] | None = None,
) -> MeshData:
    """Read and check a mesh on rank 0, and distribute it. Collective.

    A set that has only a name gets a free number as its tag. A set of nodes tags the outer facets
    between its nodes, or if there are none, its vertices. An entity can have only one tag, so where
    groups overlap it gets that of the smallest, with a warning.

    Args:
        path: The mesh file.
        comm: The communicator of the mesh.
        scale: A factor on the coordinates.
        facet_file: A second file with the tagged facets, as is usual after a conversion.
        tag_attribute: The cell attribute that holds the tags, if there are several.
        tags: The names or numbers of the groups to make tags of. The default is all.
    """
    if not isinstance(comm, MPI.Comm):
        raise SLODError(f"comm: give a communicator, such as MPI.COMM_WORLD, not {comm!r}")
    files = [Path(name).expanduser() for name in (path, facet_file) if name is not None]
    found = None
    with remarks() as said:
        with collective(comm):
            if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
                raise SLODError(f"scale: give a positive number, not {scale!r}")
            if comm.rank == 0:
                elements = _elements(files, tag_attribute)
                cell_type, points, cells, groups = _body(elements, files[0])
                found = cell_type, points[:0], cells[:0], groups, elements.planes, said
                del elements
        cell_type, no_points, no_cells, groups, planes, said[:] = comm.bcast(found)
        if comm.rank > 0:
            points, cells = no_points, no_cells
        shape, degree = vtk_cells.CELL_TYPES[cell_type]
        domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, degree, shape=points.shape[1:]))
        cells = cells[:, vtk_cells.from_vtk(shape, cells.shape[1])]
        mesh = create_mesh(comm, cells, domain, points * scale, cell_partitioner(comm))
        by_dim, names = create_tags(mesh, groups, tags)
    warn_of(files[0], said)
    of_cells, of_facets, of_ridges, of_peaks = (by_dim.get(mesh.topology.dim - k) for k in range(4))
    return MeshData(
        mesh, of_cells, of_facets, of_ridges, of_peaks, names, groups, planes, tuple(files)
    )


def _elements(files: list[Path], attribute: str | None) -> Elements:
    """Those of the mesh file, and of any facet file."""
    elements = _read("path", files[0], attribute)
    if len(files) > 1:
        more = _read("facet_file", files[1], attribute)
        with reading("facet_file", files[1]):
            more = replace(more, blocks=_renumbered(more, elements.points))
            elements = joined({"mesh": elements, "facet_file": more})
    if attribute and not named(elements.attributes, attribute):
        used = listing(sorted(elements.attributes)) if elements.attributes else "its own, if any"
        cause = f"its cells have no whole numbers called {attribute}; the tags are {used}"
        remark(f"tag_attribute: {cause}")
    return elements


def _body(elements: Elements, path: Path) -> tuple[str, NDArray, NDArray, list[Group]]:
    """The type of the cells, the points, the cells in VTK's order, and the groups."""
    blocks = elements.blocks
    with reading("path", path):
        dim = max((vtk_cells.dimension(block.type) for block in blocks), default=0)
        body = [block for block in blocks if vtk_cells.dimension(block.type) == dim]
        cell_type = _cell_type(body, dim)
        listed = np.concatenate([block.nodes for block in body])
        _, first, inverse = np.unique(
            vtk_cells.vertices(cell_type, listed), axis=0, return_index=True, return_inverse=True
        )
        # Keep the order of the file.
        cells, cell_of_row = listed[np.sort(first)], np.argsort(np.argsort(first))[inverse.ravel()]
        check_count(len(cells), "elements")
        _remark_on_strays(blocks, cells, len(elements.points))
        points = _coordinates(elements.points, cells, dim)
        cell_type, points, cells = vtk_cells.completed(cell_type, points, cells)
        if cell_type not in vtk_cells.CELL_TYPES:
            raise FileFault(
                f"cells of type {cell_type} are not read; use {listing(vtk_cells.CELL_TYPES)}"
            )
        check_cells(cell_type, points, cells, lambda row: _cell_name(body, np.sort(first)[row]))
        lower = [block for block in blocks if vtk_cells.dimension(block.type) < dim]
        members = tagged_vertices(lower)

    tagged: dict[int, list[NDArray]] = {}
    ends = np.cumsum([len(block.nodes) for block in body])
    for block, own in zip(body, np.split(cell_of_row, ends), strict=False):
        for tag, rows in block.tags.items():
            tagged.setdefault(tag, []).append(own[rows])
    members |= {(dim, tag): np.unique(np.concatenate(tagged.pop(tag))) for tag in sorted(tagged)}
    return cell_type, points, cells, create_groups(elements, members)


def _read(argument: str, path: Path, attribute: str | None) -> Elements:
    # These import meshio, which is slow.
    from dolfinx_slod._io.gmsh import read_gmsh
    from dolfinx_slod._io.other_meshes import meshio_format, read_other
    from dolfinx_slod._io.xdmf import read_xdmf

    with reading(argument, locate(argument, path)):
        with path.open("rb") as file:
            start = file.read(1024)
        if not start:
            raise FileFault("the file is empty")
        text = decode(start).lstrip()
        kind = meshio_format(path, text)
        if start.startswith(b"\x89HDF") and kind is None:
            raise FileFault("this is the data of an XDMF mesh; name the .xdmf file")
        if cause := conversion(path):
            raise FileFault(cause)
        check_bytes(path.stat().st_size)
        if kind is not None:
            elements = read_other(path, kind, attribute)
        else:
            elements = (read_xdmf if text.startswith("<") else read_gmsh)(path, attribute)
        blocks = [block for block in elements.blocks if len(block.nodes)]
        if any(b.nodes.min() < 0 or b.nodes.max() >= len(elements.points) for b in blocks):
            raise FileFault("an element refers to a node that is not in the file")
        if not np.isfinite(elements.points).all():
            raise FileFault("a node has a NaN or infinite coordinate")
    return replace(elements, blocks=blocks)


def _renumbered(other: Elements, points: NDArray) -> list[Block]:
    """The blocks of a second file, in terms of the points of the first."""
    if np.array_equal(other.points, points):
        return other.blocks
    dim = min(points.shape[1], other.points.shape[1])
    distance, nearest = KDTree(points[:, :dim]).query(other.points[:, :dim])
    reach = _SAME_NODE * np.ptp(points, axis=0).max()
    # Nodes that are in no element or set need no partner.
    used = [b.nodes for b in other.blocks if b.type != "vertex"]
    used += [b.nodes[rows] for b in other.blocks if b.type == "vertex" for rows in b.tags.values()]
    if any(distance[nodes].max(initial=0) > reach for nodes in used):
        raise FileFault("its nodes are not those of `path`")
    return [replace(block, nodes=nearest[block.nodes]) for block in other.blocks]


def _cell_name(blocks: list[Block], row: int) -> str:
    """What the file calls an element, from its row in all the blocks."""
    for block in blocks:
        if row < len(block.nodes):
            break
        row -= len(block.nodes)
    return f"cell {block.numbers[row]}" + f" of {block.owner}" * bool(block.owner)


def _remark_on_strays(blocks: list[Block], cells: NDArray, nodes: int) -> None:
    """Warn of shells and beams that stand out from the body, as they cannot be mere tags on it."""
    used = np.zeros(nodes, bool)
    used[cells] = True
    for block in blocks:
        if block.type != "vertex" and not used[block.nodes].all():
            name = _cell_name([block], used[block.nodes].all(axis=1).argmin())
            remark(f"{name}, a {block.type}, is not part of the body; such elements are left out")
            return


def _cell_type(body: list[Block], dim: int) -> str:
    if dim < 2:
        raise FileFault("it has no 2D or 3D cells; in Gmsh, put the body in a physical group too")
    types = sorted({block.type for block in body})
    if len(types) > 1:
        raise FileFault(f"it mixes cells of types {listing(types)}; mesh it with one type")
    return types[0]


def _coordinates(points: NDArray, cells: NDArray, dim: int) -> NDArray:
    extent = np.ptp(points[np.unique(cells)], axis=0)
    if len(extent) < dim:
        raise FileFault(f"its cells are {dim}D, but its points have {len(extent)} coordinates")
    if np.any(extent[dim:] > _PLANAR * extent.max()):
        raise FileFault(
            "it has only surface cells, and they do not lie in a plane z = constant; "
            "for a solid, mesh the volume and put it in a physical group"
        )
    return points[:, :dim]
