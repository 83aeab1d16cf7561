"""What a mesh file holds, whatever its format."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from numpy.typing import NDArray

from dolfinx_slod._cli.errors import CaseError, fold, listing, suggest


@dataclass(frozen=True)
class Block:
    """Elements of one type. An element with several tags appears once for each."""

    type: str
    nodes: NDArray
    tags: NDArray | None


@dataclass(frozen=True)
class Elements:
    """Points, blocks of elements of any dimension, and the names of tags by (dimension, tag).

    A set that has only a name gets a negative tag. A set of nodes is a block of vertices.
    """

    points: NDArray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def choose_tags(names: Collection[str], wanted: str | None, path: Path) -> str | None:
    """Which of a file's cell attributes holds the tags."""
    if len(names) <= 1:
        return next(iter(names), None)
    if wanted is None and "gmsh:physical" not in names:
        raise CaseError("geometry.tag_attribute", f"missing; {path} has {listing(names)}")
    name = wanted or "gmsh:physical"
    if not (matches := [key for key in names if fold(key) == fold(name)]):
        raise CaseError("geometry.tag_attribute", f"not in {path}; {suggest(name, names)}")
    return matches[0]
