"""Abaqus and Nastran decks, rewritten in the plain form that meshio reads rightly.

meshio keeps only the last block of nodes, mistakes sets that are given with their elements, knows
few element types, and passes over keywords that move or add nodes.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from dolfinx_slod._cli.errors import FileFault, listing
from dolfinx_slod._cli.limits import check_bytes
from dolfinx_slod._cli.readers.paths import beside
from dolfinx_slod._cli.text import decode

# For each family of elements, and each number of nodes, a type that meshio knows.
_FAMILIES = {
    r"D?C3D(\d+)": {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 15: "C3D15", 20: "C3D20"},
    r"(?:CP[ES]|DC2D|M3D|R3D|S)(\d)": {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R", 9: "S9R5"},
    r"T[23]D(\d)": {2: "T2D2", 3: "T2D3"},
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE"}
_FLAT = "write the deck without parts and assemblies, and with every node listed"
_DEEPEST_INCLUDE = 8


def plain_abaqus(path: Path) -> str:
    """One block of nodes, the elements, and each set once, as a list of numbers."""
    nodes, elements, instances = [], [], 0
    sets: dict[tuple[str, str], list[str]] = {}
    for keyword, options, lines in _blocks(path):
        words = [word for line in lines for word in map(str.strip, line.split(",")) if word]
        instances += keyword in ("PART", "INSTANCE")
        if (keyword in _GENERATORS and lines) or instances > 2 or "SYSTEM" in options:
            raise FileFault(f"its *{keyword} moves or adds to the mesh; {_FLAT}")
        if keyword == "NODE":
            rows = [
                [word.strip() or "0" for word in line.rstrip(", ").split(",")] for line in lines
            ]
            if any(len(row) > 4 for row in rows):
                raise FileFault("a node has over three coordinates; write decimals with points")
            nodes += [",".join([*row, "0", "0"][:4]).upper().replace("D", "E") for row in rows]
            keyword, words = "NSET", [row[0] for row in rows]
        elif keyword == "ELEMENT":
            known, width = _known_type(options.get("TYPE", "").upper())
            elements += [f"*ELEMENT, TYPE={known}", *lines]
            keyword, words = "ELSET", words[:: 1 + width]
        elif "GENERATE" in options and keyword in ("NSET", "ELSET"):
            spans = ([*map(int, filter(str.strip, line.split(","))), 1] for line in lines)
            words = [str(k) for span in spans for k in range(span[0], span[1] + 1, span[2])]
        if keyword in ("NSET", "ELSET") and keyword in options:
            if keyword == "NSET" and "ELSET" in options:
                raise FileFault(f"the set {options[keyword]} is made from elements; list its nodes")
            members = sets.setdefault((keyword, options[keyword].upper()), [])
            for word in (word.rpartition(".")[2] for word in words):
                members += [word] if word.isdecimal() else sets[keyword, word.strip('"').upper()]
    listed = [f"*{k}, {k}={name}\n" + ",".join(ids) for (k, name), ids in sets.items() if ids]
    return "\n".join(["*NODE", *nodes, *elements, *listed, ""])


def _blocks(path: Path) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Each keyword, its options and its lines of data."""
    keyword, options, data = "", dict[str, str](), list[str]()
    for line in _lines(path, 0):
        if line.startswith("*"):
            yield keyword, options, data
            head, *rest = line[1:].split(",")
            pairs = (option.partition("=") for option in rest)
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            keyword, data = " ".join(head.upper().split()), []
        else:
            data.append(line)
    yield keyword, options, data


def _lines(path: Path, depth: int) -> Iterator[str]:
    check_bytes(path.stat().st_size)
    if depth > _DEEPEST_INCLUDE:
        raise FileFault("its *INCLUDE lines go round in a circle")
    for line in map(str.strip, decode(path.read_bytes()).split("\n")):
        if found := re.match(r'(?i)(\*(?!\*).*?),\s*input\s*=\s*"?([^,"]+)"?(.*)', line):
            if not found[1].upper().startswith("*INCLUDE"):
                yield found[1] + found[3]
            yield from _lines(beside(path, found[2].strip()), depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _known_type(name: str) -> tuple[str, int]:
    for pattern, types in _FAMILIES.items():
        if (found := re.fullmatch(pattern + "[A-Z]*5?", name)) and int(found[1]) in types:
            return types[int(found[1])], int(found[1])
    examples = listing(["CPE3", "CPS4", "CPE6", "CPS8", "C3D4", "C3D8", "C3D10", "C3D20"])
    raise FileFault(f"elements of type {name or 'none'} are not read; use such as {examples}")


def plain_nastran(path: Path) -> str:
    """The bulk data alone, in upper case and on full lines."""
    check_bytes(path.stat().st_size)
    text = re.split(r"(?m)^\s*BEGIN\s+BULK.*", decode(path.read_bytes()).upper())[-1]
    lines = [line.partition("$")[0].expandtabs().rstrip() for line in text.split("\n")]
    for line in lines:
        if line.startswith("INCLUDE"):
            raise FileFault("it includes other files; export the bulk data as one")
        if line.startswith("GRID"):
            width = 16 if line.startswith("GRID*") else 8
            system = line.split(",")[2] if "," in line else line[8 + width : 8 + 2 * width]
            if system.strip() not in ("", "0"):
                raise FileFault(
                    "a node is in a local coordinate system; export it in the basic one"
                )
    lines = [line if "," in line else line.ljust(80) for line in lines if line]
    return "\n".join(["BEGIN BULK", *lines, "ENDDATA", ""])
