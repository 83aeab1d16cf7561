"""Read the nodes and elements of Nastran bulk data."""

import re
from collections import Counter
from itertools import takewhile
from pathlib import Path

import numpy as np

from dolfinx_slod._io.elements import Block, Elements, NodeNumbers
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.nastran_syntax import read_cards
from dolfinx_slod._io.numerals import integer, real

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
    for name, *fields in read_cards(path, ("GRID", *_ELEMENTS)):
        fields += [""] * 8
        counts[name] += 1
        if name == "GRID":
            grids.append([integer(fields[0], name), *(real(x, name) for x in fields[2:5])])
            systems.add(fields[1])
        elif name == "GRDSET":
            default = fields[1]
        elif name == "PSHELL":
            thicknesses.add(real(fields[2], name))
        elif types := _ELEMENTS.get(name):
            solid = name in ("CTETRA", "CHEXA", "CPENTA")
            # OptiStruct lets a solid go on with its material axes.
            listed = takewhile("CORDM".__ne__, fields[2 : None if solid else 2 + max(types)])
            nodes = [node for word in listed if word and (node := integer(word, name))]
            if len(nodes) not in types:
                counted = " or ".join(map(str, types))
                raise FileFault(f"{name} {fields[0]} has {len(nodes)} nodes; give {counted}")
            row = [integer(fields[0], name), integer(fields[1] or "-1", name), *nodes]
            rows.setdefault(types[len(nodes)], []).append(row)
        elif _BODY.fullmatch(name):
            raise FileFault(f"its {name} cards are not read; export plain GRID and element cards")
    if any(integer(system or default, "GRID") for system in systems):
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
    numbering = NodeNumbers(table[:, 0].astype(np.int64))
    for kind, own in rows.items():
        numbers, tags, named = np.split(np.array(own), [1, 2], axis=1)
        block = Block(kind, named[:, _VTK_ORDER.get(kind, slice(None))], numbers.ravel())
        blocks.append(numbering.resolved(block).tagged(tags, blank=-1))
    return Elements(table[:, 1:], blocks, attributes={"nastran:ref"})
