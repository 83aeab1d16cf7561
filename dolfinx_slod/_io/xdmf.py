"""Read XDMF meshes as dolfinx and meshio write them; meshio cannot read those of dolfinx."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type, xdmf_to_numpy_type
from numpy.typing import NDArray

from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.elements import Block, Elements
from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.hdf5 import read_dataset
from dolfinx_slod._io.limits import check_bytes, check_count
from dolfinx_slod._io.names import fold
from dolfinx_slod._io.numerals import check_announced, parse
from dolfinx_slod._io.paths import beside
from dolfinx_slod._io.tags import candidates, choose_tags, is_tags, joined, named
from dolfinx_slod._io.text import parse_xml

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


@dataclass(frozen=True)
class _Grid:
    """Cells, their highest dimension, and the DataItem of each of their scalar attributes."""

    blocks: list[Block]
    dim: int
    attributes: dict[str, Element]


def read_xdmf(path: Path, attribute: str | None) -> Elements:
    """Every grid of the file, tagged by its cell attribute. All must share their points."""
    root = parse_xml(path.read_bytes())
    for element in root.iter():
        # Ignoring these would give a wrong mesh: href includes more data, and Order permutes nodes.
        unread = [f"{key}={element.get(key)}" for key in ("href", "Order") if element.get(key)]
        if unread and element.get("href") != path.name:
            raise FileFault(f"its {unread[0]} is not read; save it again as plain XDMF, or as .vtu")
    geometries = root.findall(".//{*}Geometry/{*}DataItem")
    grids = [grid for grid in root.findall(".//{*}Grid") if grid.find("{*}Topology") is not None]
    if not grids or len({(item.text or "").strip() for item in geometries}) != 1:
        raise FileFault("expected one unstructured mesh, with a Geometry and a Topology")
    points = _points(root.findall(".//{*}Geometry[{*}DataItem]")[0], path)
    names = {}
    for information in root.findall(".//{*}Information"):
        if (information.text or "").strip().startswith("<main"):
            for entry in ElementTree.fromstring((information.text or "").strip()):
                names[int(entry.attrib["dim"]), int(entry.text or 0)] = entry.attrib["key"]

    read = [_grid(grid, path) for grid in grids]
    sources = {"": Elements(points, [], names)}
    # The named attribute is the only one in each dimension that has it.
    settled = {grid.dim for grid in read if named(grid.attributes, attribute)}
    for grid in read:
        own = named(grid.attributes, attribute)
        tags = _tags(grid, [own] if own else [], path)
        if grid.dim not in settled:
            tags = _tags(grid, candidates(grid.attributes), path)
            if len(tags) > 1 and grid.dim == max(other.dim for other in read):
                choose_tags(tags, attribute, path)  # Refuses, and asks for the name.
        sources[""].blocks.extend(grid.blocks if not tags or len(read) > 1 else [])
        for name, values in tags.items():
            blocks = [block.tagged(values[block.numbers]) for block in grid.blocks]
            label = name or "unnamed"
            if label in sources and _overlap(sources[label].blocks, blocks):
                label = f"{name}#{len(sources)}"
            sources.setdefault(label, Elements(points, [], names, attributes={name}))
            sources[label].blocks.extend(blocks)
    return joined(sources)


def _points(geometry: Element, path: Path) -> NDArray:
    item = geometry.findall("{*}DataItem")[0]
    kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    shape, width = _shape(item), 2 if fold(kind) == "xy" else 3
    width = shape[-1] if len(shape) > 1 and shape[-1] in (2, 3) else width
    check_count(math.prod(shape) // width, "nodes")
    return _in_rows(_read_item(item, path).astype(float), width, "Geometry")


def _in_rows(values: NDArray, width: int, what: str) -> NDArray:
    """A table, which the file may give as a flat list."""
    if width < 1 or values.size % width:
        raise FileFault(
            f"its {what} has {values.size:,} values, not rows of {width}; check its type"
        )
    return values.reshape(-1, width)


def _grid(grid: Element, path: Path) -> _Grid:
    topology = grid.findall("{*}Topology")[0]
    kind = (topology.get("TopologyType") or topology.get("Type") or "").strip().lower()
    if kind != "mixed" and kind not in _TYPES:
        raise FileFault(f"cells of type {kind or 'none'} are not read")
    item, announced = topology.findall("{*}DataItem")[0], topology.get("NumberOfElements")
    check_count(int(announced or 0), "elements")
    if kind != "mixed":
        shape, width = _shape(item), num_nodes_per_cell[_TYPES[kind]]
        if kind == "polyline":
            width = int(topology.get("NodesPerElement") or max([width, *shape[1:]]))
        elif len(shape) == 2 and min(shape) > 1 and shape[1] != width:
            raise FileFault(f"its cells of type {kind} have {shape[1]} nodes; check their type")
        check_count(math.prod(shape) // max(width, 1), "elements")
    nodes, offset = _read_item(item, path).astype(np.int64), int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        parts = [(cells.type, cells.data) for cells in translate_mixed_cells(nodes.ravel())]
    else:
        parts = [(_TYPES[kind], _in_rows(nodes, width, "Topology"))]
    blocks, count = [], 0
    for name, cells in parts:
        blocks.append(Block(name, cells - offset, count + np.arange(len(cells))))
        count += len(cells)
    if int(announced or count) != count:
        raise FileFault(f"a grid has {count} cells, but announces another NumberOfElements")
    attributes = {
        attribute.get("Name", ""): own
        for attribute in grid.findall("{*}Attribute")
        for own in attribute.findall("{*}DataItem")[:1]
        if fold(attribute.get("Center", "")) == "cell"
        if math.prod(_shape(own)) == count
        or (len(_shape(own)) == 1 and fold(attribute.get("AttributeType", "scalar")) == "scalar")
        or _shape(own)[1:] == [1]
    }
    return _Grid(blocks, max(vtk_cells.dimension(name) for name, _ in parts), attributes)


def _tags(grid: _Grid, names: list[str], path: Path) -> dict[str, NDArray]:
    """Those of these attributes that are whole numbers."""
    found = {name: _read_item(grid.attributes[name], path).ravel() for name in names}
    found = {name: values for name, values in found.items() if is_tags(values)}
    if any(len(values) != sum(len(b.nodes) for b in grid.blocks) for values in found.values()):
        raise FileFault("a grid has not as many tags as cells")
    return found


def _overlap(earlier: list[Block], later: list[Block]) -> bool:
    """Whether two grids share cells, and so are not pieces of one."""
    for old, new in itertools.product(earlier, later):
        if old.type == new.type:
            both = [np.unique(vtk_cells.vertices(b.type, b.nodes), axis=0) for b in (old, new)]
            if len(np.unique(np.vstack(both), axis=0)) < sum(map(len, both)):
                return True
    return False


def _shape(item: Element) -> list[int]:
    return [int(n) for n in item.attrib["Dimensions"].split()]


def _read_item(item: Element, path: Path) -> NDArray:
    if item.get("Reference") or fold(item.get("ItemType", "Uniform")) != "uniform":
        raise FileFault("a DataItem is a reference, a slab or a function; save it as plain XDMF")
    shape, text = _shape(item), (item.text or "").strip()
    check_bytes(8 * math.prod(shape))
    storage = fold(item.get("Format", "XML"))
    if storage == "xml":
        values = parse(text.encode(), "a DataItem")
        check_announced(math.prod(shape), len(values), "a DataItem")
        if len(values) > math.prod(shape):
            raise FileFault("a DataItem has more values than its Dimensions; correct them")
        return values.reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "hdf" else (text, "", "")
    source = beside(path, name)
    if storage == "hdf":
        return read_dataset(source, dataset, shape)
    kind = item.get("DataType") or item.get("NumberType") or "Float"
    dtype = np.dtype(xdmf_to_numpy_type[kind, item.get("Precision", "4")])
    dtype = dtype.newbyteorder(">" if item.get("Endian") == "Big" else "<")
    count, start = math.prod(shape), int(item.get("Seek", 0))
    check_announced(count, (source.stat().st_size - start) // dtype.itemsize, "a DataItem")
    return np.fromfile(source, dtype, count, offset=start).reshape(shape)
