"""The numbers under the keywords of an Abaqus deck: nodes, elements, placements and ranges."""

import math
import re

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from dolfinx_slod._io.abaqus_syntax import Keyword, fields
from dolfinx_slod._io.elements import Block
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.names import listing
from dolfinx_slod._io.numerals import integer, real, whole

FLAT = "write the deck with every node and element listed, in global coordinates"
# For each family of elements, the type for each number of nodes.
_FAMILIES = {
    r"D?C3D(\d+)": {4: "tetra", 6: "wedge", 8: "hexahedron", 10: "tetra10"}
    | {15: "wedge15", 20: "hexahedron20"},
    r"(?:CP[ES]|DC2D|(?:SF)?M3D|R3D|S|STRI)(\d)": {3: "triangle", 4: "quad", 6: "triangle6"}
    | {8: "quad8", 9: "quad9"},
    r"T[23]D(\d)": {2: "line", 3: "line3"},
    r"MASS()": {1: "vertex"},
}
# After a node's number, two fields that may be the halves of one number with a decimal comma.
_HALVES = re.compile(r",\s*[-+]?\d+,\d+(?:[ED][-+]?\d+)?\s*(?:,|$)", re.IGNORECASE)
_ENDLESS = re.compile(r"^\s*[1-9]\d{15,}\s*$")
# Direction cosines are rounded, so their length may miss 1 by this.
_UNIT = 0.02


def nodes(keyword: Keyword) -> tuple[NDArray, NDArray]:
    """The numbers and the coordinates under a *NODE. Normals only matter to shells."""
    if not "RECTANGULAR".startswith(system := keyword.options.get("SYSTEM", "R")):
        raise FileFault(f"its *NODE has SYSTEM={system}; {FLAT}")
    rows = []
    for line in keyword.data:
        row = [real(word, "a *NODE") for word in fields(line)]
        if len(row) > 4:
            _check_normal(line, row[4:])
        if line.strip(", \t"):
            rows.append([*row, 0, 0, 0][:4])
    table = np.reshape(rows, (-1, 4))
    return whole(table[:, 0], "a *NODE"), table[:, 1:]


def _check_normal(line: str, normal: list[float]) -> None:
    """Tell a normal from the surplus fields that decimal commas make."""
    unit = abs(math.hypot(*normal) - 1) < _UNIT
    if len(normal) > 3 or (_HALVES.search(line) and (not unit or ", " in line)):
        raise FileFault(
            f"the node `{line[:60]}` has over three coordinates; write decimals with points"
        )
    if any(normal) and not unit:
        remark("its nodes have fields after z that are no unit normals, and are not used")


def elements(keyword: Keyword) -> Block:
    """The elements under an *ELEMENT, with the numbers of their nodes."""
    name = keyword.options.get("TYPE", "").replace(" ", "")
    for pattern, types in _FAMILIES.items():
        found = re.fullmatch(pattern + "[A-Z]*5?", name)
        if found and (width := int(found[1] or 1)) in types:
            break
    else:
        examples = listing(["CPE3", "CPS4", "CPE6", "CPS8", "C3D4", "C3D8", "C3D10", "C3D20"])
        raise FileFault(f"elements of type {name or 'none'} are not read; use such as {examples}")
    rows = [[real(w, "an *ELEMENT") for w in fields(line) if w.strip()] for line in keyword.data]
    # An element may go on in the next line, but the next element starts a line.
    ends = np.cumsum([0, *map(len, rows)])
    if ends[-1] % (width + 1) or not np.isin(np.arange(0, ends[-1], width + 1), ends).all():
        raise FileFault(f"not a whole abaqus mesh: each {name} needs a number and {width} nodes")
    table = whole(np.array([n for row in rows for n in row]), "an *ELEMENT").reshape(-1, width + 1)
    own = table[:, [1, 3, 2]] if types[width] == "line3" else table[:, 1:]
    return Block(types[width], own, table[:, 0])


def ranges(keyword: Keyword, name: str) -> list[tuple[int, int, int]]:
    """The first number, the last one and the step of each line of a set with GENERATE."""
    found = []
    for line in (line for line in keyword.data if line.strip(", \t")):
        # A range may end beyond any number that a node or an element can have.
        words = (_ENDLESS.sub("9" * 15, word) for word in fields(line))
        row = [integer(word, f"the set {name}") for word in words]
        if len(row) < 2:
            raise FileFault(f"the set {name} has GENERATE, but `{line}` is no range; add its end")
        first, last, step = [*row, 0][:3]
        if len(row) > 3:
            remark(f"the set {name} has GENERATE, so only three numbers of each line are used")
        if last < first or step < 0:
            remark(f"the set {name} has a range that runs backwards, and is not used")
        else:
            found.append((first, last, step or 1))
    return found


def placed(points: NDArray, instance: Keyword) -> NDArray:
    """Move points by the first data line of an instance, then turn them as its second one says."""
    rows = [[real(word, "an *INSTANCE") for word in fields(line)] for line in instance.data]
    if [len(row) for row in rows] == [7]:  # The line of the translation was blank.
        rows.insert(0, [])
    move, turn = [*rows, [], []][:2]
    if len(rows) > 2 or len(move) > 3 or len(turn) > 7 or (any(turn) and len(turn) < 6):
        raise FileFault("an *INSTANCE needs a translation of 3 numbers, then a rotation of 7")
    points = points + np.array([*move, 0, 0, 0][:3])
    if len(turn) < 7 or not turn[6]:
        return points
    origin, axis = np.array(turn[:3]), np.subtract(turn[3:6], turn[:3])
    if not axis.any():
        raise FileFault("an *INSTANCE turns about an axis of no length; give two points on it")
    rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * turn[6], degrees=True)
    # Rounding makes turns by right angles exact, so that sides stay flat.
    return (points - origin) @ rotation.as_matrix().round(15).T + origin


def thickness(section: Keyword) -> float | str:
    """The first field of a section, which is 1 if left blank. It may also be a <parameter>."""
    word = fields(section.data[0])[0].strip() if section.data else ""
    try:
        return real(word, "a section") or 1.0
    except FileFault:
        return word
