"""Read the grids of legacy .vtk files as meshes. meshio believes counts, and drops colours."""

import math
from pathlib import Path
from urllib.parse import unquote

import meshio
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.limits import check_count
from dolfinx_slod._io.numerals import parse, whole
from dolfinx_slod._io.tags import candidates, is_tags, named
from dolfinx_slod._io.vtk_stream import VtkStream
from dolfinx_slod._io.vtu import PIXEL, VOXEL, mesh_of_cells

_GRIDS = ("UNSTRUCTURED_GRID", "STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID")
# Attributes that are never tags, with their numbers of components.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_AS_IMAGE = "use a coarser grid, or give a scan to `read_image` and crop it"


def read_legacy_vtk(path: Path, attribute: str | None) -> meshio.Mesh:
    """The cells in the order of the file, with their scalar attributes."""
    file, grid = VtkStream(path), dict[str, NDArray]()
    scalars, colours = dict[str, NDArray](), dict[str, NDArray]()
    first, count, on_cells = [word.upper() for word in file.words()], 0, False
    if len(first) != 2 or first[0] != "DATASET" or first[1] not in _GRIDS:
        raise FileFault(f"it holds `{' '.join(first)[:40]}`; save an unstructured grid")
    while line := file.words():
        key, words = line[0].upper(), line[1:]
        if key in ("POINT_DATA", "CELL_DATA"):
            count, on_cells = int(words[0]), key == "CELL_DATA"
        elif not _read_grid(file, key, words, grid):
            for name, values in _attributes(file, key, words, count):
                if on_cells:
                    (colours if key == "COLOR_SCALARS" else scalars)[unquote(name)] = values
    # VTK writes labels of 8 bits as colours. Beside other labels, they are only if named so.
    labels = candidates([name for name, values in scalars.items() if is_tags(values)])
    if not labels or named(colours, attribute):
        scalars |= colours
    points, types, ends, nodes = _unstructured(grid) if first[1] == _GRIDS[0] else _structured(grid)
    for name, values in scalars.items():
        cause = f"its CELL_DATA {name} has {len(values):,} values for {len(types):,} cells"
        if len(values) < len(types):
            raise FileFault(f"{cause}; export it again")
        if len(values) > len(types):
            remark(f"{cause}, and the rest is not used")
    data = {name: values[: len(types)] for name, values in scalars.items()}
    return mesh_of_cells(points, types, ends, nodes, data)


def _read_grid(file: VtkStream, key: str, words: list[str], grid: dict[str, NDArray]) -> bool:
    """Take the section into ``grid``, if it describes points or cells."""
    if key == "DIMENSIONS":
        shape = [int(word) for word in words]
        if len(shape) != 3 or min(shape) < 1:
            raise FileFault("its DIMENSIONS must be three counts of at least 1; correct them")
        check_count(math.prod(shape), "nodes", _AS_IMAGE)
        check_count(math.prod(max(n - 1, 1) for n in shape), "elements", _AS_IMAGE)
        grid[key] = np.array(shape)
    elif key in ("ORIGIN", "SPACING", "ASPECT_RATIO"):
        grid[key.replace("ASPECT_RATIO", "SPACING")] = parse(" ".join(words).encode(), key)
    elif key == "POINTS" or key[1:] == "_COORDINATES":
        check_count(count := int(words[0]), "nodes")
        grid[key] = file.values(count, words[1], key, 3 if key == "POINTS" else 1).astype(float)
    elif key == "CELLS" and (offsets := file.optional("OFFSETS")):
        check_count(int(words[0]) - 1, "elements")
        grid["OFFSETS"] = whole(file.values(int(words[0]), offsets[1], "OFFSETS"), key)
        grid[key] = whole(file.values(int(words[1]), file.words()[1], "CONNECTIVITY"), key)
    elif key in ("CELLS", "CELL_TYPES"):
        check_count(int(words[0]), "elements")
        grid[key] = whole(file.values(int(words[key == "CELLS"]), "int", key), key)
    else:
        return False
    return True


def _attributes(
    file: VtkStream, key: str, words: list[str], count: int
) -> list[tuple[str, NDArray]]:
    """Read a section of data, and return its arrays of one component."""
    what, found = " ".join([key, *words[:1]]), []
    if key == "SCALARS":
        file.optional("LOOKUP_TABLE")
        width = int([*words, "1"][2])
        found.append((words[0], width, file.values(count, words[1], what, width)))
    elif key == "COLOR_SCALARS":
        found.append((words[0], int(words[1]), file.levels(count, what, int(words[1]))))
    elif key == "FIELD":
        for _ in range(int(words[1])):
            if (line := file.words()) != ["NULL_ARRAY"]:
                if len(line) != 4:
                    raise FileFault(f"{what} has fewer arrays than it announces; export it again")
                name, width, size = line[0], int(line[1]), int(line[2])
                found.append((name, width, file.values(size, line[3], f"FIELD {name}", width)))
    elif key == "LOOKUP_TABLE":
        file.levels(int(words[1]), what, 4)
    elif key == "TEXTURE_COORDINATES":
        file.values(count, words[2], what, int(words[1]))
    elif key in _WIDTHS:
        file.values(count, words[1], what, _WIDTHS[key])
    else:
        raise FileFault(
            f"`{key[:30]}` is not read, or a section is longer than its count; save it as .vtu"
        )
    return [(name, values) for name, width, values in found if width == 1]


def _unstructured(grid: dict[str, NDArray]) -> tuple[NDArray, ...]:
    """The points; each cell's type, and where it ends among the nodes; and those nodes."""
    if missing := [key for key in ("POINTS", "CELLS", "CELL_TYPES") if key not in grid]:
        raise FileFault(f"not a whole vtk mesh: it has no {missing[0]}; export it again")
    types, nodes = grid["CELL_TYPES"], grid["CELLS"]
    if "OFFSETS" in grid:
        ends = grid["OFFSETS"][1:]
    else:  # Each cell starts with its number of nodes.
        starts, sizes = [0], memoryview(nodes)
        while starts[-1] < len(nodes):
            starts.append(starts[-1] + 1 + max(sizes[starts[-1]], 0))
        ends, nodes = np.cumsum(np.diff(starts) - 1), np.delete(nodes, starts[:-1])
    if len(ends) != len(types):
        raise FileFault(
            f"it has {len(ends):,} CELLS but {len(types):,} CELL_TYPES; export it again"
        )
    return grid["POINTS"].reshape(-1, 3), types, ends, nodes


def _structured(grid: dict[str, NDArray]) -> tuple[NDArray, ...]:
    """The same for a grid of lines, in which x varies fastest."""
    if "DIMENSIONS" not in grid:
        raise FileFault("not a whole vtk mesh: it has no DIMENSIONS; export it again")
    shape = grid["DIMENSIONS"].tolist()
    if "POINTS" in grid:
        points = grid["POINTS"].reshape(-1, 3)
    else:
        if "SPACING" in grid:
            steps = zip(grid.get("ORIGIN", np.zeros(3)), grid["SPACING"], shape, strict=True)
            axes = [origin + step * np.arange(n) for origin, step, n in steps]
        else:
            axes = [grid.get(f"{name}_COORDINATES", np.zeros(0)) for name in "XYZ"]
        if [len(axis) for axis in axes] != shape:
            raise FileFault("it has no SPACING, or coordinates that fit its DIMENSIONS; add them")
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    if len(points) != math.prod(shape):
        raise FileFault("its POINTS do not fit its DIMENSIONS; export it again")
    index = np.arange(len(points)).reshape([n for n in shape[::-1] if n > 1])
    if index.ndim < 2:
        raise FileFault("it has no 2D or 3D cells; check its DIMENSIONS")
    nodes = sliding_window_view(index, (2,) * index.ndim).ravel()
    ends = np.arange(2**index.ndim, len(nodes) + 1, 2**index.ndim)
    return points, np.full(len(ends), PIXEL if index.ndim == 2 else VOXEL), ends, nodes
