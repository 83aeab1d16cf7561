"""Choose the cell attribute that holds the tags, and keep tags from different sources apart."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.elements import Block, Elements
from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.names import fold, listing, suggest

PHYSICAL, GEOMETRICAL = "gmsh:physical", "gmsh:geometrical"
# Whole numbers that meshers and viewers add for their own use. They are tags only if named.
_BOOKKEEPING = (GEOMETRICAL, "gmsh:bounding_entities", "vtkOriginalCellIds", "vtkGhostType")


def is_tags(values: NDArray) -> bool:
    """Whether there is one whole number to a cell. A field of real numbers is a result."""
    whole = np.isfinite(values) & (values == np.rint(values))
    return np.size(values) == len(values) and bool(whole.all())


def named(names: Collection[str], wanted: str | None) -> str | None:
    """The attribute that is called ``wanted``, if there is one."""
    if wanted is None or wanted in names:
        return wanted
    return next((name for name in names if fold(name) == fold(wanted)), None)


def candidates(names: Collection[str]) -> list[str]:
    """The attributes that may hold the tags if none is named."""
    physical = named(names, PHYSICAL)
    return [physical] if physical else [name for name in names if name not in _BOOKKEEPING]


def choose_tags(names: Collection[str], wanted: str | None, path: Path) -> str | None:
    """Which of a file's whole-numbered cell attributes holds the tags."""
    if (name := named(names, wanted)) is not None:
        return name
    if wanted is not None and len(set(names) - set(_BOOKKEEPING)) > 1:
        raise SLODError(f"tag_attribute: not in {path}; {suggest(wanted, names)}")
    if len(others := candidates(names)) > 1:
        raise SLODError(f"tag_attribute: missing; {path} has {listing(others)}")
    return next(iter(others), None)


def tagged_vertices(blocks: list[Block]) -> dict[tuple[int, int], NDArray]:
    """The distinct elements of each (dimension, tag), each as its sorted vertices."""
    parts: dict[tuple[int, int], list[NDArray]] = {}
    for block in blocks:
        dim = vtk_cells.dimension(block.type)
        for tag, rows in block.tags.items():
            if len(rows):
                vertices = vtk_cells.vertices(block.type, block.nodes[rows])
                parts.setdefault((dim, tag), []).append(vertices)
    return {key: np.unique(_stacked(parts[key]), axis=0) for key in sorted(parts)}


def _stacked(parts: list[NDArray]) -> NDArray:
    if len({part.shape[1] for part in parts}) > 1:
        raise FileFault("it mixes cells of several types under one tag; mesh it with one type")
    return np.concatenate(parts)


def joined(sources: dict[str, Elements]) -> Elements:
    """Elements on the same points, from several files or attributes, as those of the first.

    A number that tags different elements in two sources becomes a set SOURCE:NUMBER in each.
    """
    used = [
        {(vtk_cells.dimension(block.type), tag) for block in source.blocks for tag in block.tags}
        for source in sources.values()
    ]
    clashes = _clashes(list(sources.values()), used)
    spare = count(min([0, *(tag for keys in used for _, tag in keys)]) - 1, -1)
    whole = replace(next(iter(sources.values())), blocks=[], names={}, aliases={}, attributes=set())
    for source in reversed(sources.values()):  # One file may name the numbers of another.
        whole.names.update({key: name for key, name in source.names.items() if key[1] >= 0})
    for (label, source), keys in zip(sources.items(), used, strict=True):
        moved = {key: next(spare) for key in sorted(keys & clashes)}
        for dim, tag in keys:
            name, alias = source.names.get((dim, tag)), source.aliases.get(tag)
            if (dim, tag) in moved and not (tag < 0 and name):
                name, alias = name or f"{label}:{tag}", str(tag)
            tag = moved.get((dim, tag), tag)
            if name:
                whole.names.setdefault((dim, tag), name)
            if alias:
                whole.aliases.setdefault(tag, alias)
        for block in source.blocks:
            dim = vtk_cells.dimension(block.type)
            tags = {moved.get((dim, tag), tag): rows for tag, rows in block.tags.items()}
            whole.blocks.append(replace(block, tags=tags))
        whole.attributes.update(source.attributes)
    return whole


def _clashes(sources: list[Elements], used: list[set[tuple[int, int]]]) -> set[tuple[int, int]]:
    """The (dimension, tag) that do not mean the same in all sources that use them."""
    shared = {key for key, users in Counter(chain(*used)).items() if users > 1}
    meanings: dict[tuple[int, int], set[tuple[str | None, bytes]]] = {}
    for source in sources if shared else ():
        for key, vertices in tagged_vertices(source.blocks).items():
            set_name = source.names.get(key) if key[1] < 0 else None
            meanings.setdefault(key, set()).add((set_name, vertices.astype(np.int64).tobytes()))
    return {key for key, distinct in meanings.items() if len(distinct) > 1}
