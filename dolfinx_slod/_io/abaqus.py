"""Read the mesh and the sets of an Abaqus deck, with its parts placed as in the assembly."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io import abaqus_syntax as syntax
from dolfinx_slod._io import abaqus_tables as tables
from dolfinx_slod._io import vtk_cells
from dolfinx_slod._io.abaqus_sets import Sets
from dolfinx_slod._io.abaqus_syntax import Keyword, Labels
from dolfinx_slod._io.elements import (
    Block,
    Elements,
    NodeNumbers,
    node_sets,
    rows_by_value,
)
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.limits import check_count
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.numerals import integer

# The kind of set that each keyword can make.
_SET_OF = {"NODE": "NSET", "NSET": "NSET", "ELEMENT": "ELSET", "ELSET": "ELSET"}
_NUMBER = re.compile(r"\+?\d+(?:\.0*)?")


@dataclass(eq=False)
class _Step:
    """A keyword, whose table is parsed once for all instances of its part."""

    keyword: Keyword

    @cached_property
    def nodes(self) -> tuple[NDArray, NDArray]:
        return tables.nodes(self.keyword)

    @cached_property
    def block(self) -> Block:
        return tables.elements(self.keyword)


@dataclass
class _Scope:
    """An instance, or what stands outside all of them."""

    part: str = ""
    instance: Keyword = field(default_factory=lambda: Keyword("", {}))
    steps: dict[str, list[_Step]] = field(default_factory=lambda: {"NODE": [], "ELEMENT": []})
    # The thickness for each set that has a section.
    sections: dict[str, float | str] = field(default_factory=dict)


def read_abaqus(path: Path) -> Elements:
    """The elements of all instances, tagged by their sets."""
    label = Labels()
    keywords = syntax.read_keywords(path, label)
    if unused := {f"*{k.name}" for k in keywords if k.name in syntax.STRUCTURE}:
        remark(f"only the mesh and its sets are used, and not {listing(sorted(unused))}")
    deck = _Deck(keywords, label)
    blocks, names, aliases = deck.blocks, {}, {}
    vertices = node_sets(len(deck.points), {})
    for tag, (kind, name, alias, rows) in enumerate(deck.named_sets(), 1):
        aliases[-tag] = alias
        for block, own in [(vertices, rows)] if kind == "NSET" else deck.by_block(rows):
            block.tags[-tag], names[vtk_cells.dimension(block.type), -tag] = own, name

    dim = max((vtk_cells.dimension(block.type) for block in blocks), default=0)
    sections = [pair for scope in deck.scopes.values() for pair in scope.sections.items()]
    stiff = {name for name, _ in sections}
    if thin := {n for (d, _), n in names.items() if 0 < d < dim and n.split(".")[-1] in stiff}:
        remark(f"the trusses or shells in {listing(sorted(thin))} add no stiffness to the body")
    if dim < 3 and len({thickness for _, thickness in sections}) > 1:
        remark("its sections differ in thickness, but a 2D body is solved with a thickness of 1")
    types = {
        k.options.get("TYPE", "").replace(" ", "")[:3] for k in keywords if k.name == "ELEMENT"
    }
    planes = {plane for key, plane in (("CPE", "strain"), ("CPS", "stress")) if key in types}
    return Elements(deck.points, [*blocks, vertices], names, aliases, planes if dim < 3 else set())


class _Deck:
    """The nodes, elements and sets of all instances. What is outside them has the name ""."""

    def __init__(self, keywords: list[Keyword], label: Labels) -> None:
        self.scopes, self._label = {"": _Scope()}, label
        steps = list(self._assembled(keywords))
        for inside, step in steps:
            self._take(self.scopes[inside], step)
        self._build_mesh()
        # With no nodes outside the only instance, a bare number can mean only one thing.
        lone = len(self.scopes) == 2 and not self.scopes[""].steps["NODE"]
        self._bare = list(self.scopes)[1] if lone else ""
        for inside, step in steps:
            if (kind := _SET_OF.get(step.keyword.name)) and kind in step.keyword.options:
                name = step.keyword.options[kind]
                self._sets[kind].add((inside, name), self._members(inside, step, kind, name))

    def _assembled(self, keywords: list[Keyword]) -> Iterator[tuple[str, _Step]]:
        """Each keyword with its instance. Those of a part come once for each of its instances."""
        parts: dict[str, list[_Step]] = {}
        assembly, part = list[_Step](), None
        for keyword in keywords:
            if keyword.name == "PART":
                part = parts.setdefault(keyword.options.get("NAME", ""), [])
            part = None if keyword.name in ("ENDPART", "INSTANCE") else part
            (assembly if part is None else part).append(_Step(keyword))
        used = [s.keyword.options.get("PART") for s in assembly if s.keyword.name == "INSTANCE"]
        if len(parts) == 1 and not used:  # A part with no assembly can only be the body.
            (self.scopes[""].part,), assembly = parts, [_Step(keyword) for keyword in keywords]
        elif unplaced := set(parts) - set(used):
            remark(f"the part {listing(sorted(unplaced))} has no *INSTANCE, and is left out")
        _check_size([*(parts.get(name or "", []) for name in used), assembly])
        inside = ""
        for step in assembly:
            if step.keyword.name == "INSTANCE":
                inside, name = step.keyword.needs("NAME"), step.keyword.options.get("PART")
                if inside in self.scopes or name is None or name not in parts:
                    cause = f"the instance {inside} is given twice, or has no part"
                    raise FileFault(f"{cause}; {tables.FLAT}")
                self.scopes[inside] = _Scope(name, step.keyword)
                yield from ((inside, own) for own in parts[name])
            inside = "" if step.keyword.name == "ENDINSTANCE" else inside
            yield inside, step

    def _take(self, scope: _Scope, step: _Step) -> None:
        name, options = step.keyword.name, step.keyword.options
        if (name in syntax.GENERATORS and step.keyword.data) or name in syntax.IMPORTS:
            raise FileFault(f"its *{name} moves or adds to the mesh; {tables.FLAT}")
        if name in scope.steps:
            scope.steps[name].append(step)
        elif name in ("NSET", "ELSET") and name not in options:
            remark(f"a *{name} has no {name}=, so it has no name and is not used")
        elif name.endswith("SECTION") and "ELSET" in options:
            scope.sections[options["ELSET"]] = tables.thickness(step.keyword)

    def _build_mesh(self) -> None:
        self.blocks: list[Block] = []
        points, nodes, elements, start, none = [], {}, {}, 0, np.zeros(0, int)
        for name, scope in self.scopes.items():
            listed = [step.nodes for step in scope.steps["NODE"]]
            nodes[name] = np.concatenate([none, *(numbers for numbers, _ in listed)])
            own = np.vstack([np.zeros((0, 3)), *(coordinates for _, coordinates in listed)])
            points.append(tables.placed(own, scope.instance))
            numbering, owner = NodeNumbers(nodes[name]), name if len(self.scopes) > 2 else ""
            blocks = [step.block for step in scope.steps["ELEMENT"] if len(step.block.nodes)]
            for kind, run in groupby(blocks, lambda block: block.type):
                table = map(np.concatenate, zip(*((b.nodes, b.numbers) for b in run), strict=True))
                block = numbering.resolved(Block(kind, next(table), next(table), owner=owner))
                self.blocks.append(replace(block, nodes=start + block.nodes))
            elements[name] = np.concatenate([none, *(block.numbers for block in blocks)])
            ordered = np.sort(elements[name])
            if (twice := ordered[1:][np.diff(ordered) == 0]).size:
                remark(f"element {twice[0]} is given twice; both are used, and share their sets")
            start += len(own)
        self.points = np.vstack(points)
        self._starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        self._sets = {"NSET": Sets(nodes), "ELSET": Sets(elements)}

    def by_block(self, rows: NDArray) -> Iterator[tuple[Block, NDArray]]:
        """Positions among all elements, as rows of their blocks."""
        for k, own in rows_by_value(self._starts.searchsorted(rows, side="right") - 1):
            yield self.blocks[k], rows[own] - self._starts[k]

    def _members(self, inside: str, step: _Step, kind: str, name: str) -> list[NDArray]:
        keyword, sets = step.keyword, self._sets[kind]
        if keyword.name != kind:
            numbers = step.nodes[0] if kind == "NSET" else step.block.numbers
            return [sets.listed(inside, numbers, name)]
        given = keyword.options.get("INSTANCE")
        if (owner := self._instance(given, inside) if given else inside) is None:
            raise FileFault(f"the set {name} names {given}, which is no instance; correct it")
        if "GENERATE" in keyword.options:
            return [sets.spanned(owner or self._bare, tables.ranges(keyword, name))]
        parts, listed = list[NDArray](), dict[str, list[int]]()
        if kind == "NSET" and "ELSET" in keyword.options:
            key = self._earlier("ELSET", *self._split(keyword.options["ELSET"], owner), name)
            for block, rows in self.by_block(self._sets["ELSET"].rows(key)):
                parts.append(sets.at_rows(block.nodes[rows]))
        words = (word.strip() for line in keyword.data for word in syntax.fields(line))
        for word in dict.fromkeys(words):
            where, word = (owner, word) if word.isdecimal() else self._split(word, owner)
            if _NUMBER.fullmatch(word):
                listed.setdefault(where or self._bare, []).append(integer(word, f"the set {name}"))
            elif word and (key := self._earlier(kind, where, word, name)) != (inside, name):
                parts.append(sets.members(key))
        return parts + [sets.listed(where, np.array(own), name) for where, own in listed.items()]

    def _instance(self, name: str, inside: str) -> str | None:
        """The scope of this name. Within a part, Neper gives the name of the part."""
        if name == self.scopes[inside].part and (not inside or name not in self.scopes):
            return inside
        return name if name in self.scopes else None

    def _split(self, word: str, owner: str) -> tuple[str, str]:
        """The scope and the rest of a name such as INSTANCE.SET."""
        prefix, _, rest = word.rpartition(".")
        where = self._instance(self._label(prefix), owner) if prefix else None
        return (owner, self._label(word)) if where is None else (where, self._label(rest))

    def _earlier(self, kind: str, where: str, name: str, user: str) -> tuple[str, str]:
        for key in (where, name), (where or self._bare, name):
            if key in self._sets[kind]:
                return key
        raise FileFault(
            f"the set {user} names {name}, which is no earlier set; define that first, "
            "and put commas between numbers"
        )

    def named_sets(self) -> Iterator[tuple[str, str, str, NDArray]]:
        """The kind, name, full name and rows of each set.

        If several scopes use a name, it means the element set that has a section, or else the set
        of the assembly, as in Abaqus. The other sets are called INSTANCE.NAME.
        """
        for kind, sets in self._sets.items():
            owners: dict[str, list[str]] = {}
            for owner, name in sets.names():
                owners.setdefault(name, []).append(owner)
            for name, users in owners.items():
                solid = [u for u in users if kind == "ELSET" and name in self.scopes[u].sections]
                first = solid or ([""] if "" in users else users)
                for user in users:
                    full = f"{user or 'ASSEMBLY'}.{name}"
                    if len(rows := sets.rows((user, name))):
                        yield kind, name if first == [user] else full, full, rows


def _check_size(scopes: list[list[_Step]]) -> None:
    """Count the nodes and elements of all instances, before any part is copied."""
    nodes = elements = 0
    for step in (step for steps in scopes for step in steps):
        nodes += len(step.keyword.data) if step.keyword.name == "NODE" else 0
        elements += len(step.block.nodes) if step.keyword.name == "ELEMENT" else 0
        check_count(nodes, "nodes", "use a coarser mesh, or fewer instances")
        check_count(elements, "elements", "use a coarser mesh, or fewer instances")
