"""Read the nodes and elements of Nastran bulk data, in small, large or free fields."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_slod._cli.errors import FileFault, listing, remark
from dolfinx_slod._cli.readers.elements import Block, Elements, node_rows
from dolfinx_slod._cli.readers.paths import included_lines

# For each card, the type for each number of nodes. Other fields come after the last possible node.
_ELEMENTS = {
    "CTETRA": {4: "tetra", 10: "tetra10"},
    "CHEXA": {8: "hexahedron", 20: "hexahedron20"},
    "CPENTA": {6: "wedge", 15: "wedge15"},
    **{name: {5: "pyramid", 13: "pyramid13"} for name in ("CPYRAM", "CPYRA")},
    **{name: {3: "triangle"} for name in ("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3")},
    **{name: {3: "triangle", 6: "triangle6"} for name in ("CTRIA6", "CPLSTN6", "CPLSTS6")},
    **{name: {4: "quad"} for name in ("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4")},
    **{name: {4: "quad", 8: "quad8"} for name in ("CQUAD8", "CPLSTN8", "CPLSTS8")},
    **{name: {4: "quad", 8: "quad8", 9: "quad9"} for name in ("CQUAD", "CQUAD9")},
    **{name: {2: "line"} for name in ("CBAR", "CBEAM", "CROD")},
}
_VTK_ORDER = {"hexahedron20": [*range(12), *range(16, 20), *range(12, 16)]}
# Cards that would leave a hole in the body if they were passed over.
_BODY = re.compile(r"C(I?HEX|TRIA|TRAX|QUAD|PENT|TET|PYR|WEDGE).*|GRID.+|EGRID|=.*|BEGIN (SU|BU).*")
# Elements and constraints that join or stiffen parts of the mesh.
_STRUCTURE = re.compile(r"C(?!ORD).*|R(B|ROD|SPLINE|TRPLT|JOINT).*|MPC|GENEL|DMIG|B[CG].*SET")


def read_nastran(path: Path) -> Elements:
    """The elements, tagged by their property numbers."""
    grids, systems, default, thicknesses = [], set(), "", set()
    rows: dict[str, list[list[int]]] = {}
    counts = Counter[str]()
    for name, *fields in _cards(path):
        fields += [""] * 8
        counts[name] += 1
        if name == "GRID":
            grids.append([int(fields[0]), *map(_real, fields[2:5])])
            systems.add(fields[1])
        elif name == "GRDSET":
            default = fields[1]
        elif name == "PSHELL":
            thicknesses.add(_real(fields[2]))
        elif types := _ELEMENTS.get(name):
            solid = name in ("CTETRA", "CHEXA", "CPENTA")
            nodes = [int(n) for n in fields[2 : None if solid else 2 + max(types)] if n.strip("0")]
            if len(nodes) not in types:
                counted = " or ".join(map(str, types))
                raise FileFault(f"{name} {fields[0]} has {len(nodes)} nodes; give {counted}")
            row = [int(fields[0]), int(fields[1] or -1), *nodes]
            rows.setdefault(types[len(nodes)], []).append(row)
        elif _BODY.fullmatch(name):
            raise FileFault(f"its {name} cards are not read; export plain GRID and element cards")
    if any(int(system or default or 0) for system in systems):
        raise FileFault(
            "a node is in a local coordinate system, by its GRID or by GRDSET; "
            "export it in the basic one"
        )
    body = [name for name, types in _ELEMENTS.items() if 2 not in types]
    if unused := [
        f"{n} {k}" for k, n in counts.items() if _STRUCTURE.fullmatch(k) and k not in body
    ]:
        remark(f"these cards add no stiffness, mass or constraint: {listing(unused)}")
    if thicknesses and (counts["CTETRA"] or counts["CHEXA"]):
        remark("its shells are only tags on the solid, and their PSHELL adds no stiffness")
    elif len(thicknesses) > 1:
        remark("its PSHELL cards differ in thickness, which is not used")
    table, blocks = np.reshape(grids, (-1, 4)), []
    for kind, own in rows.items():
        numbers, tags, named = np.split(np.array(own), [1, 2], axis=1)
        block = Block(kind, named[:, _VTK_ORDER.get(kind, slice(None))], None, numbers.ravel())
        block = Block(kind, node_rows(table[:, 0].astype(np.int64), block), None, block.numbers)
        blocks += block.split(tags.ravel(), tags.ravel() >= 0)
    return Elements(table[:, 1:], blocks)


def _cards(path: Path) -> Iterator[list[str]]:
    """The name and the fields of each card of the bulk data, with its continuations."""
    lines = [line.partition("$")[0].upper().rstrip() for line in included_lines(path, _inclusion)]
    start = next((k + 1 for k, s in enumerate(lines) if re.match(r"\s*BEGIN\s+BULK", s)), 0)
    card: list[str] = []
    for line in lines[start:]:
        if line.lstrip().startswith("ENDDATA"):
            break
        if not line or line.startswith(("#", "//")):
            continue
        free, line = "," in line, line.expandtabs()
        head = (line.partition(",")[0] if free else line[:8]).strip()
        count = 4 if "*" in head else 8
        if free:
            fields = [word.strip() for word in line.split(",")[1:]]
            # Some writers put all fields on one line, also where the marker would stand.
            marker = r"(?!-?[\d.])" if len(fields) == count + 1 else r"[+*](?![\d.])"
            fields = fields[:-1] if re.match(marker, fields[-1]) else fields
            fields += [""] * (count - len(fields))
        else:
            fields = [line[k : k + 64 // count].strip() for k in range(8, 72, 64 // count)]
        if head[:1] in ("", "+", "*"):
            if not card or (not head and re.match("[A-Z]", fields[0]) and card[0] == "GRID"):
                raise FileFault(f"`{line.strip()[:40]}` continues no card; start cards in column 1")
            card += fields
            continue
        if " " in head.rstrip("* ") and head.split()[0].rstrip("*") in ("GRID", *_ELEMENTS):
            raise FileFault(f"`{line[:40]}` has neither fields of 8 columns nor commas")
        if card:
            yield card
        card = [head.rstrip("*_ "), *fields]  # meshio writes CHEXA_ for second order.
    if card:
        yield card


def _inclusion(line: str) -> tuple[str, str] | None:
    found = re.match(r"""(?i)\s*INCLUDE\b\s*['"]?([^'"]+)""", line)
    return ("", found[1].strip()) if found else None


def _real(text: str) -> float:
    """Nastran writes 1.5E-3 also as 1.5D-3 and as 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])", "E", text.replace("D", "E")) or 0)
