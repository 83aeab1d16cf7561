"""The grammar of Nastran bulk data: small, large and free fields, continuations and includes."""

import re
from collections.abc import Collection, Iterator
from itertools import takewhile
from pathlib import Path

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.includes import deck_lines

# A name in quotes may run over several lines.
_INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE\b\s*(?:'([^']+)'|"([^"]+)"|['"]?([^\n$'"]+)).*""")


def read_cards(path: Path, needed: Collection[str]) -> list[list[str]]:
    """The name and the fields of each card. The ``needed`` ones must be well formed."""
    cards: list[list[str]] = []
    card: list[str] = []
    # The cards that wait for the continuation with each label, and labels that none waited for.
    waiting, strays = dict[str, list[str]](), set[str]()
    marker, unfinished = "", 0
    for line in _bulk(path):
        head, fields, next_marker, given = _split(line)
        label = head.lstrip("+*")
        if unfinished and re.match(r"-?[\d.]", head) and head != marker:
            # After a closing comma, free fields may simply go on.
            card[unfinished:] = [word.strip() for word in line.split(",")]
            given, next_marker = len(card) - 1, ""
        elif head[:1] in ("", "+", "*") or (head == marker and head not in needed):
            if not card or (not head and re.match("[A-Z]", fields[0]) and card[0] == "GRID"):
                raise FileFault(f"`{line.strip()[:40]}` continues no card; start cards in column 1")
            if not head and "," not in line and line.split()[0].rstrip("*") in needed:
                raise FileFault(f"`{line.strip()[:40]}` is indented; start cards in column 1")
            if label != marker and label in waiting:
                card = waiting.pop(label)
            else:
                strays.update([label] if label != marker else [])
                waiting.pop(marker, None)
            given += len(card) - 1
            card += fields
        elif " " in head.rstrip("* ") and head.split()[0].rstrip("*") in needed:
            raise FileFault(f"`{line[:40]}` has neither fields of 8 columns nor commas")
        elif card and card[0] in needed and re.match(r"-?[\d.]", head):
            raise FileFault(f"`{line[:40]}` is no card; start a continuation with + or a comma")
        else:
            cards.append(card := [head.rstrip("*_ "), *fields])  # meshio writes CHEXA_.
        marker, unfinished = next_marker.lstrip("+*"), given if line.endswith(",") else 0
        if marker:
            waiting[marker] = card
    if early := [label for label in strays if label in waiting and waiting[label][0] in needed]:
        raise FileFault(f"the continuation +{early[0]} comes before its card; move it after that")
    return cards


def _bulk(path: Path) -> Iterator[str]:
    """The lines of the bulk data, in capitals and without comments."""
    lines = list(deck_lines(path, _scan))
    start = next((k + 1 for k, s in enumerate(lines) if re.match(r"\s*BEGIN\s*BULK", s)), 0)
    return takewhile(lambda line: not re.match(r"\s*END ?DATA", line), lines[start:])


def _scan(text: str) -> Iterator[str | Path]:
    parts = _INCLUDE.split(text)
    for k in range(0, len(parts), 4):
        for line in parts[k].upper().split("\n"):
            line = line.partition("$")[0].rstrip().expandtabs()
            if line and not line.lstrip().startswith(("#", "//")):
                yield line
        for name in filter(None, parts[k + 1 : k + 4]):
            yield Path("".join(piece.strip() for piece in name.split("\n")))


def _split(line: str) -> tuple[str, list[str], str, int]:
    """A line's first field, its data, its marker of continuation, and how many fields it wrote."""
    free = "," in line[:72]
    head = (line.partition(",")[0] if free else line[:8]).strip()
    count = 4 if "*" in head else 8
    if not free:
        fields = [line[k : k + 64 // count].strip() for k in range(8, 72, 64 // count)]
        return head, fields, line[72:80].strip(), count
    fields = [word.strip() for word in line.split(",")[1:]]
    given = len(fields)
    # Some writers put all fields on one line, also where the marker would stand.
    pattern = r"(?!-?[\d.]|\+\d*\.)" if given == count + 1 else r"[+*](?![\d.])"
    marker = fields.pop() if re.match(pattern, fields[-1]) else ""
    return head, fields + [""] * (count - len(fields)), marker, given
