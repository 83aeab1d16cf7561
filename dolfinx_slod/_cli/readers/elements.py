"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field

from numpy.typing import NDArray


@dataclass(frozen=True)
class Block:
    """Elements of one type. An element with several tags appears once for each."""

    type: str
    nodes: NDArray
    tags: NDArray | None


@dataclass(frozen=True)
class Elements:
    """Points, blocks of elements of any dimension, and the names of tags by (dimension, tag)."""

    points: NDArray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
