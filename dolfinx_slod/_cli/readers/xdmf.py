"""Read XDMF meshes as dolfinx and meshio write them; meshio cannot read those of dolfinx."""

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type, xdmf_to_numpy_type
from numpy.typing import NDArray

from dolfinx_slod._cli.errors import FileFault, fold
from dolfinx_slod._cli.limits import check_bytes, check_count
from dolfinx_slod._cli.readers.elements import Block, Elements, choose_tags
from dolfinx_slod._cli.readers.hdf5 import read_dataset
from dolfinx_slod._cli.readers.paths import beside
from dolfinx_slod._cli.text import parse_xml

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_NOT_TAGS = ("gmsh:geometrical", "gmsh:bounding_entities")


def read_xdmf(path: Path, attribute: str | None) -> Elements:
    """Every grid of the file, tagged by its cell attribute. All must share their points."""
    check_bytes(path.stat().st_size)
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
    check_count(_shape(geometries[0])[0], "nodes")

    blocks, names = [], {}
    for grid in grids:
        topology = grid.find("{*}Topology")
        assert topology is not None
        kind = (topology.get("TopologyType") or topology.get("Type") or "").strip().lower()
        if kind != "mixed" and kind not in _TYPES:
            raise FileFault(f"cells of type {kind or 'none'} are not read")
        check_count(int(topology.get("NumberOfElements") or _shape(topology[0])[0]), "elements")
        nodes = _read_item(topology[0], path).astype(np.int64) - int(topology.get("BaseOffset", 0))
        if kind == "mixed":
            parts = [(cells.type, cells.data) for cells in translate_mixed_cells(nodes.ravel())]
        else:
            parts = [(_TYPES[kind], nodes.reshape(len(nodes), -1) if nodes.size else nodes)]
        tags, start = _tags(grid, attribute, path), 0
        count = sum(len(cells) for _, cells in parts)
        if int(topology.get("NumberOfElements") or count) != count:
            raise FileFault(f"a grid has {count} cells, but announces another NumberOfElements")
        if tags is not None and len(tags) != count:
            raise FileFault("a grid has not as many tags as cells")
        for name, cells in parts:
            own = start + np.arange(len(cells))
            blocks.append(Block(name, cells, None if tags is None else tags[own], own))
            start += len(cells)
    for information in root.findall(".//{*}Information"):
        if (information.text or "").strip().startswith("<main"):
            for entry in ElementTree.fromstring((information.text or "").strip()):
                names[int(entry.attrib["dim"]), int(entry.text or 0)] = entry.attrib["key"]
    return Elements(_read_item(geometries[0], path).astype(float), blocks, names)


def _tags(grid: Element, wanted: str | None, path: Path) -> NDArray | None:
    found = {
        attribute.get("Name", ""): attribute[0]
        for attribute in grid.findall("{*}Attribute")
        if fold(attribute.get("Center", "")) == "cell"
        and attribute.get("Name") not in _NOT_TAGS
        and math.prod(_shape(attribute[0])[1:]) == 1
    }
    if (name := choose_tags(found, wanted, path)) is None:
        return None
    values = _read_item(found[name], path).ravel()
    # A field of real numbers is a result, and no tag.
    return values.astype(np.int64) if np.all(values == np.rint(values)) else None


def _shape(item: Element) -> list[int]:
    return [int(n) for n in item.attrib["Dimensions"].split()]


def _read_item(item: Element, path: Path) -> NDArray:
    if item.get("Reference") or fold(item.get("ItemType", "Uniform")) != "uniform":
        raise FileFault("a DataItem is a reference, a slab or a function; save it as plain XDMF")
    shape, text = _shape(item), (item.text or "").strip()
    check_bytes(8 * math.prod(shape))
    storage = fold(item.get("Format", "XML"))
    if storage == "xml":
        if "," in text:
            raise FileFault("its numbers have commas; write them with decimal points")
        return np.array(text.split(), dtype=float).reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "hdf" else (text, "", "")
    source = beside(path, name)
    if storage == "hdf":
        return read_dataset(source, dataset, shape)
    kind = item.get("DataType") or item.get("NumberType") or "Float"
    dtype = np.dtype(xdmf_to_numpy_type[kind, item.get("Precision", "4")])
    dtype = dtype.newbyteorder(">" if item.get("Endian") == "Big" else "<")
    return np.fromfile(source, dtype, math.prod(shape), offset=int(item.get("Seek", 0))).reshape(
        shape
    )
