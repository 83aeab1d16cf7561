"""What a mesh file holds, whatever its format."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._cli.errors import CaseError, FileFault, fold, listing, remark, suggest


@dataclass(frozen=True)
class Block:
    """Elements of one type. An element with several tags appears once for each.

    Attributes:
        numbers: The number of each element in the file. A set of nodes has none.
        owner: The Abaqus instance that those numbers belong to.
    """

    type: str
    nodes: NDArray
    tags: NDArray | None
    numbers: NDArray = field(default_factory=lambda: np.zeros(0, int))
    owner: str = ""

    def only(self, marks: NDArray) -> "Block":
        """The marked elements, without tags."""
        return Block(self.type, self.nodes[marks], None, self.numbers[marks], self.owner)

    def tagged(self, tags: NDArray) -> "Block":
        """The same elements with these tags."""
        return replace(self, tags=tags)

    def split(self, tags: NDArray, valid: NDArray) -> list["Block"]:
        """The elements whose tag is valid, and the others."""
        return [self.only(valid).tagged(tags[valid]), self.only(~valid)]


@dataclass(frozen=True)
class Elements:
    """Points, blocks of elements of any dimension, and the names of tags by (dimension, tag).

    A set that has only a name gets a negative tag. A set of nodes is a block of vertices.

    Attributes:
        aliases: A second name for some tags.
        planes: Which of plane "strain" and "stress" the types of the elements ask for.
    """

    points: NDArray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    aliases: dict[int, str] = field(default_factory=dict)
    planes: set[str] = field(default_factory=set)


def node_rows(numbers: NDArray, block: Block) -> NDArray:
    """The position in ``numbers`` of each node that a block names."""
    known, rows, counts = np.unique(numbers[::-1], return_index=True, return_counts=True)
    if counts.max(initial=0) > 1:
        remark(f"node {known[counts.argmax()]} is given twice; the last of each number is used")
    if (lost := np.argwhere(~np.isin(block.nodes, known))).size:
        number, node = block.numbers[lost[0, 0]], block.nodes[tuple(lost[0])]
        raise FileFault(f"element {number} refers to node {node}, which is not in the file")
    return len(numbers) - 1 - rows[np.searchsorted(known, block.nodes)]


def choose_tags(names: Collection[str], wanted: str | None, path: Path) -> str | None:
    """Which of a file's cell attributes holds the tags."""
    if len(names) <= 1:
        return next(iter(names), None)
    if wanted is None and "gmsh:physical" not in names:
        raise CaseError("geometry.tag_attribute", f"missing; {path} has {listing(names)}")
    name = wanted or "gmsh:physical"
    if not (matches := [key for key in names if fold(key) == fold(name)]):
        raise CaseError("geometry.tag_attribute", f"not in {path}; {suggest(name, names)}")
    return name if name in matches else matches[0]
