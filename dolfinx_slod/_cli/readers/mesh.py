"""From a mesh file to cells with materials, and tagged parts of the boundary."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.errors import (
    CaseError,
    FileFault,
    as_warning,
    fold,
    listing,
    reading,
    remark,
    remarks,
)
from dolfinx_slod._cli.limits import check_bytes, check_count
from dolfinx_slod._cli.readers.elements import Block, Elements
from dolfinx_slod._cli.readers.gate import check_cells
from dolfinx_slod._cli.readers.gmsh import read_gmsh
from dolfinx_slod._cli.readers.other_meshes import meshio_format, read_other
from dolfinx_slod._cli.readers.paths import locate
from dolfinx_slod._cli.readers.tags import joined, named, tagged_vertices
from dolfinx_slod._cli.readers.unread import conversion
from dolfinx_slod._cli.readers.xdmf import read_xdmf
from dolfinx_slod._cli.text import decode

# Files round their coordinates. Within these shares of the body's size, nodes of two files are the
# same, and a mesh lies in a plane.
_SAME_NODE, _PLANAR = 1e-7, 1e-9


@dataclass(frozen=True)
class Group:
    """The elements that carry one tag, each as its sorted vertices."""

    dim: int
    tag: int
    name: str | None
    vertices: NDArray
    alias: str | None = None

    def __str__(self) -> str:
        if self.tag < 0 and self.name:
            return self.name
        return f"{self.tag} ({self.name})" if self.name else str(self.tag)

    @property
    def is_node_set(self) -> bool:
        """Whether it includes the edges and facets between its nodes, unlike a group of points."""
        return self.dim == 0 and self.tag < 0 and self.name is not None

    @cached_property
    def spellings(self) -> set[str]:
        """Its number and its names, folded. A set has no number."""
        number = None if self.tag < 0 and self.name else str(self.tag)
        return {fold(own) for own in (number, self.name, self.alias) if own}

    def is_called(self, name: str) -> bool:
        """Whether a name in the case means this group."""
        return fold(name) in self.spellings


@dataclass(frozen=True)
class TaggedMesh:
    """Cells of one type, in VTK's order."""

    cell_type: str
    points: NDArray
    cells: NDArray
    materials: NDArray  # The position of each cell's material in the case.
    groups: list[Group]  # Facets, edges and points.
    files: tuple[Path, ...]
    warning: str | None = None


def read_mesh(
    geometry: Geometry, materials: list[str], folder: Path, plane: str | None = None
) -> TaggedMesh:
    """The mesh of a case, checked and scaled. ``plane`` is ``problem.plane``, in elasticity."""
    with remarks() as said:
        try:
            mesh = _tagged_mesh(geometry, materials, folder, plane)
        except CaseError as error:
            if not (said and error.args[0].startswith("materials")):
                raise
            # What was not understood may be why a tag is missing.
            raise CaseError(error.args[0], ". Also, ".join([error.args[1], *said])) from error
    return replace(mesh, warning=as_warning(mesh.files[0], said))


def _tagged_mesh(
    geometry: Geometry, materials: list[str], folder: Path, plane: str | None
) -> TaggedMesh:
    assert geometry.mesh is not None
    files = [locate("geometry.mesh", geometry.mesh, folder)]
    elements = _read("geometry.mesh", files[0], geometry.tag_attribute)
    if plane and (other := elements.planes - {plane}):
        remark(f'it has elements for plane {min(other)}, but problem.plane is "{plane}"')
    if geometry.facet_file is not None:
        files.append(locate("geometry.facet_file", geometry.facet_file, folder))
        more = _read("geometry.facet_file", files[1], geometry.tag_attribute)
        with reading("geometry.facet_file", files[1]):
            more = replace(more, blocks=_renumbered(more, elements.points))
            elements = joined({"mesh": elements, "facet_file": more})
    if (wanted := geometry.tag_attribute) and not named(elements.attributes, wanted):
        used = listing(sorted(elements.attributes)) if elements.attributes else "its own, if any"
        remark(
            f"tag_attribute: its cells have no whole numbers called {wanted}; the tags are {used}"
        )
    blocks = elements.blocks

    with reading("geometry.mesh", files[0]):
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
        points = points * geometry.scale
        lower = [block for block in blocks if vtk_cells.dimension(block.type) < dim]
        groups = [_group(elements, key, own) for key, own in tagged_vertices(lower).items()]

    tagged: dict[int, list[NDArray]] = {}
    ends = np.cumsum([len(block.nodes) for block in body])
    for block, own in zip(body, np.split(cell_of_row, ends), strict=False):
        for tag, rows in block.tags.items():
            tagged.setdefault(tag, []).append(own[rows])
    regions = [
        (_group(elements, (dim, tag), cells[:0]), np.concatenate(tagged.pop(tag)))
        for tag in sorted(tagged)
    ]
    index = _assign(materials, regions, len(cells), files[0])
    return TaggedMesh(cell_type, points, cells, index, groups, tuple(files))


def _read(key: str, path: Path, attribute: str | None) -> Elements:
    with reading(key, path):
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
        raise FileFault("its nodes are not those of geometry.mesh")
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


def _group(elements: Elements, key: tuple[int, int], vertices: NDArray) -> Group:
    return Group(*key, elements.names.get(key), vertices, elements.aliases.get(key[1]))


def _assign(
    materials: list[str], regions: list[tuple[Group, NDArray]], count: int, path: Path
) -> NDArray:
    """The material of each cell, from the cells of each tag."""
    index, default = np.full(count, -1, dtype=np.int32), None
    tags = listing(group for group, _ in regions)
    called: dict[str, list[tuple[Group, NDArray]]] = {}
    for region in regions:
        for spelling in region[0].spellings:
            called.setdefault(spelling, []).append(region)
    for k, name in enumerate(materials):
        matches = [cells for _, cells in called.get(fold(name), [])]
        if not matches and fold(name) == "default":
            default = k
        elif len(matches) > 1:
            raise CaseError(
                f"materials.{name}",
                f"{path} has several cell tags of this name; use one of "
                f"{listing(group for group, _ in called[fold(name)])}, "
                "or choose between attributes with geometry.tag_attribute",
            )
        elif not matches:
            raise CaseError(
                f"materials.{name}",
                f"{path} has no such cell tag; its cell tags are: {tags}; "
                "[materials.default] covers all",
            )
        elif (other := index[matches[0]].max()) >= 0:
            raise CaseError(f"materials.{name}", f"shares cells with materials.{materials[other]}")
        else:
            index[matches[0]] = k
    if default is not None:
        index[index < 0] = default
    if index.min() < 0:
        bare = [group for group, cells in regions if index[cells].min() < 0]
        name = "default" if not bare else str(bare[0] if bare[0].tag < 0 else bare[0].tag)
        table = f"materials.{name}"
        what = f"cell tag {listing(bare)}" if bare else "its untagged cells"
        raise CaseError(table, f"missing; {path} has no material for {what}; add [{table}]")
    return index
