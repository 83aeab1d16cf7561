"""What a mesh file holds, whatever its format."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault, remark


@dataclass(frozen=True)
class Block:
    """Elements of one type.

    Attributes:
        numbers: The number of each element in the file.
        tags: The rows of the elements that carry each tag. An element may have several, or none.
        owner: The Abaqus instance that the numbers belong to.
    """

    type: str
    nodes: NDArray
    numbers: NDArray
    tags: dict[int, NDArray] = field(default_factory=dict)
    owner: str = ""

    def tagged(self, values: NDArray, blank: int | None = None) -> "Block":
        """The same elements with one tag each. The value ``blank`` stands for none."""
        tags = dict(rows_by_value(np.ravel(values).astype(np.int64)))
        return replace(self, tags={tag: rows for tag, rows in tags.items() if tag != blank})


@dataclass(frozen=True)
class Elements:
    """Points, blocks of elements of any dimension, and the names of tags by (dimension, tag).

    A set that has only a name gets a negative tag. A set of nodes tags a block of vertices.

    Attributes:
        aliases: A second name for some tags.
        planes: Which of plane "strain" and "stress" the types of the elements ask for.
        attributes: The cell attributes that the tags were taken from.
    """

    points: NDArray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    aliases: dict[int, str] = field(default_factory=dict)
    planes: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)


class NodeNumbers:
    """Finds nodes by their numbers, in memory that does not depend on how large those are."""

    def __init__(self, numbers: NDArray) -> None:
        self._known, last, counts = np.unique(numbers[::-1], return_index=True, return_counts=True)
        self._rows = len(numbers) - 1 - last
        if counts.max(initial=0) > 1:
            twice = self._known[counts.argmax()]
            remark(f"node {twice} is given twice; the last of each number is used")

    def resolved(self, block: Block) -> Block:
        """The block with the position of each node in place of its number."""
        places, found = search(self._known, block.nodes)
        if not found.all():
            row, column = np.argwhere(~found)[0]
            number, node = block.numbers[row], block.nodes[row, column]
            raise FileFault(f"element {number} refers to node {node}, which is not in the file")
        return replace(block, nodes=self._rows[places])


def search(known: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    """The place of each wanted number among sorted ones, and whether it is there."""
    places = np.searchsorted(known, wanted)
    if not len(known):
        return places, np.zeros(wanted.shape, bool)
    return places, known.take(places, mode="clip") == wanted


def rows_by_value(values: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each distinct value, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def node_sets(count: int, tags: dict[int, NDArray]) -> Block:
    """All nodes as vertices, to carry these sets."""
    return Block("vertex", np.arange(count)[:, None], np.arange(count), tags)
