"""Read the mesh and the sets of an Abaqus deck, with its parts placed as in the assembly."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._cli.errors import FileFault, listing, remark
from dolfinx_slod._cli.readers.elements import Block, Elements, node_rows
from dolfinx_slod._cli.readers.paths import included_lines

# For each family of elements, the type for each number of nodes.
_FAMILIES = {
    r"D?C3D(\d+)": {4: "tetra", 6: "wedge", 8: "hexahedron", 10: "tetra10"}
    | {15: "wedge15", 20: "hexahedron20"},
    r"(?:CP[ES]|DC2D|M3D|R3D|S)(\d)": {3: "triangle", 4: "quad", 6: "triangle6"}
    | {8: "quad8", 9: "quad9"},
    r"T[23]D(\d)": {2: "line", 3: "line3"},
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPERFECTION"}
_IMPORTS = {"IMPORT", "SYMMETRICMODELGENERATION"}
# Keywords that join, stiffen or remove parts of the mesh, which no case file can make up for.
_STRUCTURE = re.compile(
    "TIE|EQUATION|MPC|RIGIDBODY|.*COUPLING|EMBEDDEDELEMENT|CONTACT(PAIR)?|FASTENER|MODELCHANGE"
    "|(BEAM|SHELL|MEMBRANE).*SECTION|REBAR.*|ORIENTATION|TRANSFORM|NODALTHICKNESS|DISPLAYBODY"
)
_FLAT = "write the deck with every node and element listed, in global coordinates"

type _Keyword = tuple[str, dict[str, str], list[list[str]]]
#: The name of an instance, and an array or range of the numbers of its nodes or elements.
type _Members = tuple[str, NDArray | range]


@dataclass
class _Scope:
    """An instance, or what stands outside all of them. Each has its own numbers and names."""

    part: str = ""
    nodes: list[list[float]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    placement: list[list[str]] = field(default_factory=list)
    sets: dict[tuple[str, str], list[_Members]] = field(default_factory=dict)
    # The thickness for each set that has a section.
    sections: dict[str, str] = field(default_factory=dict)


def read_abaqus(path: Path) -> Elements:
    """The elements of all instances, tagged by their sets."""
    keywords = list(_keywords(path))
    scopes = _scopes(keywords)
    if unused := {f"*{name}" for name, _, _ in keywords if _STRUCTURE.fullmatch(name)}:
        remark(f"only the mesh and its sets are used, and not {listing(sorted(unused))}")
    points, numbers, blocks, start = [], {}, {}, 0
    for name, scope in scopes.items():
        table = np.reshape(scope.nodes, (-1, 4))
        numbers[name] = start, table[:, 0].astype(np.int64)
        points.append(_placed(table[:, 1:], scope.placement))
        owner = name if len(scopes) > 2 else ""
        blocks[name] = [
            Block(b.type, start + node_rows(numbers[name][1], b), None, b.numbers, owner)
            for b in scope.blocks
        ]
        start += len(table)
        listed = np.sort(np.concatenate([[0], *(block.numbers for block in scope.blocks)]))[1:]
        if (twice := listed[1:][np.diff(listed) == 0]).size:
            remark(f"element {twice[0]} is given twice; both are used, and share their sets")

    found, names, aliases = [b for own in blocks.values() for b in own], {}, {}
    for tag, (kind, name, alias, members) in enumerate(_named_sets(scopes), 1):
        for owner, own in members:
            if kind == "NSET":
                start, known = numbers[owner]
                rows = start + np.flatnonzero(_among(known, own))
                tagged = [Block("vertex", rows[:, None], None)]
            else:
                tagged = [block.only(_among(block.numbers, own)) for block in blocks[owner]]
            if not isinstance(own, range) and sum(len(b.nodes) for b in tagged) < len(set(own)):
                remark(f"the set {name} has members that are not in the mesh")
            for block in (block for block in tagged if len(block.nodes)):
                found.append(block.tagged(np.full(len(block.nodes), -tag)))
                names[vtk_cells.dimension(block.type), -tag], aliases[-tag] = name, alias
    dim = max((vtk_cells.dimension(block.type) for block in found), default=0)
    flat, sections = dim < 3, {name for scope in scopes.values() for name in scope.sections}
    if thin := {n for (d, _), n in names.items() if 0 < d < dim and n.split(".")[-1] in sections}:
        remark(f"the trusses or shells in {listing(sorted(thin))} add no stiffness to the body")
    if flat and len({t for scope in scopes.values() for t in scope.sections.values()}) > 1:
        remark("its sections differ in thickness, but a 2D body is solved with a thickness of 1")
    types = {options.get("TYPE", "")[:3] for name, options, _ in keywords if name == "ELEMENT"}
    planes = {plane for key, plane in (("CPE", "strain"), ("CPS", "stress")) if key in types}
    return Elements(np.vstack(points), found, names, aliases, planes if flat else set())


def _keywords(path: Path) -> Iterator[_Keyword]:
    """Each keyword without its blanks, its options, and the fields of its lines of data."""
    head, data = "*", list[list[str]]()
    for line in (*included_lines(path, _inclusion), "*"):
        line = line.strip()
        if not line or line.startswith("**"):
            continue
        if line.startswith("*"):
            name, *rest = re.findall(r'(?:"[^"]*"|[^,])+', head.upper())
            pairs = (option.partition("=") for option in rest)
            options = {key.strip(): value.strip().strip('"') for key, _, value in pairs}
            yield "".join(name[1:].split()), options, data
            head, data = line, []
        elif head.endswith(",") and not data and re.match(r"(?i).*=|(generate|internal)\b", line):
            head += line
        else:
            data.append([word.strip() for word in line.rstrip(", \t").split(",")])


def _inclusion(line: str) -> tuple[str, str] | None:
    """If a line has an INPUT option, return the line without it, and the name of the file."""
    found = re.match(r'(?i)\s*(\*(?!\*).*?),\s*input\s*=\s*"?([^,"]+)"?(.*)', line)
    if found is None:
        return None
    return "" if found[1].upper().startswith("*INCLUDE") else found[1] + found[3], found[2].strip()


def _scopes(keywords: list[_Keyword]) -> dict[str, _Scope]:
    """The instances by name. What stands outside them has the name ""."""
    parts: dict[str, list[_Keyword]] = {}
    scopes, inside, part = {"": _Scope()}, "", None
    for keyword in keywords:
        name, options, data = keyword
        if name in ("PART", "ENDPART"):
            part = parts.setdefault(options.get("NAME", ""), []) if name == "PART" else None
        elif part is not None:
            part.append(keyword)
        elif name == "INSTANCE":
            if (inside := options["NAME"]) in scopes or options.get("PART") not in parts:
                raise FileFault(f"the instance {inside} is given twice, or has no part; {_FLAT}")
            scopes[inside] = _Scope(options["PART"], placement=data)
            for own in parts[options["PART"]]:
                _add(scopes, inside, *own)
        elif name == "ENDINSTANCE":
            inside = ""
        else:
            _add(scopes, inside, *keyword)
    if len(scopes) == len(parts) == 1:  # A part with no assembly can only be the body.
        return _scopes([k for k in keywords if k[0] not in ("PART", "ENDPART")])
    if unplaced := set(parts) - {scope.part for scope in scopes.values()}:
        remark(f"the part {listing(sorted(unplaced))} has no *INSTANCE, and is left out")
    return scopes


def _add(
    scopes: dict[str, _Scope], inside: str, name: str, options: dict, data: list[list[str]]
) -> None:
    """Take one keyword into its scope."""
    scope, members = scopes[inside], list[_Members]()
    if (name in _GENERATORS and data) or name in _IMPORTS:
        raise FileFault(f"its *{name} moves or adds to the mesh; {_FLAT}")
    if name == "NODE":
        if options.get("SYSTEM", "R") != "R":
            raise FileFault(f"its *NODE has SYSTEM={options['SYSTEM']}; {_FLAT}")
        if any(len(row) > 4 for row in data):
            raise FileFault("a node has over three coordinates; write decimals with points")
        rows = [[float(w.upper().replace("D", "E") or 0) for w in row] for row in data]
        scope.nodes += [[*row, 0, 0, 0][:4] for row in rows]
        name, members = "NSET", [(inside, np.array([row[0] for row in rows], np.int64))]
    elif name == "ELEMENT":
        scope.blocks.append(block := _elements(options.get("TYPE", ""), data))
        name, members = "ELSET", [(inside, block.numbers)]
    elif name in ("NSET", "ELSET"):
        members = _members(scopes, options.get("INSTANCE", inside), name, options, data)
    elif name.endswith("SECTION") and "ELSET" in options:
        scope.sections[options["ELSET"]] = (data[0][0] if data else "").rstrip("0").strip(
            "."
        ) or "1"
    if name in ("NSET", "ELSET") and name in options:
        scope.sets.setdefault((name, options[name]), []).extend(members)


def _elements(name: str, data: list[list[str]]) -> Block:
    for pattern, types in _FAMILIES.items():
        if (found := re.fullmatch(pattern + "[A-Z]*5?", name)) and int(found[1]) in types:
            width = int(found[1])
            break
    else:
        examples = listing(["CPE3", "CPS4", "CPE6", "CPS8", "C3D4", "C3D8", "C3D10", "C3D20"])
        raise FileFault(f"elements of type {name or 'none'} are not read; use such as {examples}")
    rows = [[int(word) for word in row if word] for row in data]
    # An element may go on in the next line, but the next element starts a line.
    ends = np.cumsum([0, *map(len, rows)])
    if ends[-1] % (width + 1) or not np.isin(np.arange(0, ends[-1], width + 1), ends).all():
        raise FileFault(f"not a whole abaqus mesh: each {name} needs a number and {width} nodes")
    table = np.array([n for row in rows for n in row], np.int64).reshape(-1, width + 1)
    nodes = table[:, [1, 3, 2]] if types[width] == "line3" else table[:, 1:]
    return Block(types[width], nodes, None, table[:, 0])


def _members(
    scopes: dict[str, _Scope], owner: str, kind: str, options: dict, data: list[list[str]]
) -> list[_Members]:
    if owner not in scopes:
        raise FileFault(f"the set {options.get(kind)} names {owner}, which is no instance")
    if kind == "NSET" and "ELSET" in options:
        raise FileFault(f"the set {options[kind]} is made from elements; list its nodes")
    if "GENERATE" in options:
        spans = ([*map(int, filter(None, row)), 1] for row in data)
        return [(owner, range(span[0], span[1] + 1, span[2])) for span in spans]
    members, numbers = list[_Members](), dict[str, list[int]]()
    for word in (word.replace('"', "").upper() for row in data for word in row if word):
        prefix, _, rest = word.rpartition(".")
        where, word = (prefix, rest) if prefix and prefix in scopes else (owner, word)
        if word.isdecimal():
            numbers.setdefault(where, []).append(int(word))
        elif (kind, word) in scopes[where].sets:
            members += scopes[where].sets[kind, word]
        else:
            raise FileFault(f"the set {options.get(kind)} names {word}, which is no earlier set")
    return members + [(where, np.array(own)) for where, own in numbers.items()]


def _among(numbers: NDArray, members: NDArray | range) -> NDArray:
    if isinstance(members, range):
        within = (numbers >= members.start) & (numbers < members.stop)
        return within & ((numbers - members.start) % members.step == 0)
    return np.isin(numbers, members)


def _placed(points: NDArray, placement: list[list[str]]) -> NDArray:
    """Move points by the first data line of an instance, then turn them as its second one says."""
    rows = [np.array([float(word or 0) for word in row]) for row in placement]
    if [len(row) for row in rows] not in ([], [1], [2], [3], [3, 7]):
        raise FileFault("an *INSTANCE needs a translation of 3 numbers, then a rotation of 7")
    if rows:
        points = points + np.pad(rows[0], (0, 3 - len(rows[0])))
    if len(rows) == 2:
        origin, axis, angle = rows[1][:3], rows[1][3:6] - rows[1][:3], rows[1][6]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * angle, degrees=True)
        # Rounding makes turns by right angles exact, so that sides stay flat.
        points = (points - origin) @ turn.as_matrix().round(15).T + origin
    return points


def _named_sets(scopes: dict[str, _Scope]) -> Iterator[tuple[str, str, str, list[_Members]]]:
    """The kind, name, full name and members of each set.

    If several scopes use a name, it means the element set that has a section, or else the set of
    the assembly, as in Abaqus. The other sets are called INSTANCE.NAME.
    """
    owners: dict[tuple[str, str], list[str]] = {}
    for owner, scope in scopes.items():
        for key in scope.sets:
            owners.setdefault(key, []).append(owner)
    only = list(scopes)[1] if len(scopes) == 2 and not scopes[""].nodes else ""
    for (kind, name), users in owners.items():
        solid = [user for user in users if kind == "ELSET" and name in scopes[user].sections]
        first = solid or ([""] if "" in users else users)
        for user in users:
            full = f"{user or 'ASSEMBLY'}.{name}"
            # With no nodes outside the only instance, a bare number can mean only one thing.
            members = [(owner or only, own) for owner, own in scopes[user].sets[kind, name]]
            yield kind, name if first == [user] else full, full, members
