"""The grammar of an Abaqus deck: keywords, their parameters, and their lines of data."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.includes import deck_lines
from dolfinx_slod._io.names import listing

_FLAGS = ("GENERATE", "INTERNAL", "UNSORTED")
# The keywords that make the mesh, with all the parameters that are understood.
_PARAMETERS = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT"),
    "NSET": ("NSET", "ELSET", "INSTANCE", "INPUT", *_FLAGS),
    "ELSET": ("ELSET", "INSTANCE", "INPUT", *_FLAGS),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART"),
    "INCLUDE": ("INPUT",),
    "ENDPART": (),
    "ENDINSTANCE": (),
}
#: Keywords that move or add to the mesh: if they have data, and always.
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPERFECTION")
IMPORTS = ("IMPORT", "SYMMETRICMODELGENERATION")
#: Keywords that join, stiffen, weigh down or remove parts of the mesh.
STRUCTURE = (
    *("TIE", "EQUATION", "MPC", "RIGIDBODY", "EMBEDDEDELEMENT", "FASTENER", "MODELCHANGE", "MASS"),
    *("COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "SHELLTOSOLIDCOUPLING"),
    *("KINEMATIC", "DISTRIBUTING"),
    *("CONTACT", "CONTACTPAIR", "ORIENTATION", "TRANSFORM", "NODALTHICKNESS", "DISPLAYBODY"),
    *("BEAMSECTION", "BEAMGENERALSECTION", "SHELLSECTION", "SHELLGENERALSECTION"),
    *("MEMBRANESECTION", "REBAR", "REBARLAYER"),
)
_OTHERS = (*GENERATORS, *IMPORTS, *STRUCTURE, "SOLIDSECTION")
# An unknown keyword that is this like one of the mesh is probably a slip.
_ALIKE = 0.8


@dataclass(frozen=True)
class Keyword:
    """A keyword and its parameters, spelt out in capitals, and its lines of data."""

    name: str
    options: dict[str, str]
    data: list[str] = field(default_factory=list)

    def needs(self, parameter: str) -> str:
        """The value of a parameter that must be there."""
        if not self.options.get(parameter):
            raise FileFault(f"a *{self.name} has no {parameter}=; add it")
        return self.options[parameter]


class Labels:
    """Names of sets, parts and instances, in which blanks count only between quotes."""

    def __init__(self) -> None:
        self._spellings: dict[str, str] = {}

    def __call__(self, text: str) -> str:
        """The name as it was first spelt, in capitals and without quotes."""
        spelt = text.strip().upper().replace('"', "")
        key = spelt if '"' in text else "".join(spelt.split())
        return self._spellings.get(spelt) or self._spellings.setdefault(key, spelt)


def read_keywords(path: Path, label: Labels) -> list[Keyword]:
    """The keywords of a deck and of the files that it includes."""
    keywords = [Keyword("", {})]
    for line in deck_lines(path, _scan):
        if isinstance(line, str):
            keywords[-1].data.append(line)
        else:
            options = {key: label(value) for key, value in line.options.items()}
            keywords.append(replace(line, options=options, data=[]))
    for keyword in keywords:
        if len(meanings := _meanings(keyword.name)) > 1:
            cause = f"*{keyword.name} may stand for {listing(f'*{name}' for name in meanings)}"
            if keyword.data:
                raise FileFault(f"{cause}; spell it out")
            remark(f"{cause}, and is not used")
        elif not meanings and (near := _near(keyword.name)):
            remark(f"*{keyword.name} is not understood, and is not used; did you mean *{near}?")
    return keywords


def fields(line: str) -> list[str]:
    """The fields of a line, without empty ones at its end. Commas between quotes are text."""
    line = line.rstrip(", \t")
    return re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")


def _scan(text: str) -> Iterator[Keyword | str | Path]:
    """The keyword lines with their continuations, the lines of data, and the files included."""
    head = ""
    for line in (*map(str.strip, text.split("\n")), "*"):
        if not line or line.startswith("**"):
            continue
        # Some writers end a keyword line with a comma, and go on with data.
        if head.endswith(",") and not line.startswith("*") and _has_parameters(line):
            head += line
            continue
        if head.strip("*"):
            yield from _keyword(head)
        head = line if line.startswith("*") else ""
        if not head:
            yield line


def _has_parameters(line: str) -> bool:
    words = ["".join(word.upper().split()) for word in fields(line)]
    return any("=" in word for word in words) or all(w and _matches(w, _FLAGS) for w in words)


def _keyword(line: str) -> Iterator[Keyword | Path]:
    written, *parameters = fields(line[1:])
    name = "".join(written.upper().split())
    name = _meanings(name)[0] if len(_meanings(name)) == 1 else name
    options: dict[str, str] = {}
    for key, _, value in (parameter.partition("=") for parameter in parameters):
        if not (key := "".join(key.upper().split())):
            continue
        found = _matches(key, _PARAMETERS.get(name, ("ELSET",)))
        if len(found) > 1:  # Only flags come without a value.
            found = [own for own in found if (own in _FLAGS) != bool(value)]
        if len(found) == 1:
            if options.setdefault(found[0], value.strip()) != value.strip():
                remark(f"a *{name} has {found[0]} twice, and the last is used")
            options[found[0]] = value.strip()
        elif name in _PARAMETERS:
            remark(f"the parameter {key} of *{name} is not understood, and is not used")
    keyword = Keyword(name, options)
    if name != "INCLUDE":
        yield keyword
    if name == "INCLUDE" or "INPUT" in options:
        yield Path(keyword.needs("INPUT").strip('"'))


def _matches(word: str, names: tuple[str, ...]) -> list[str]:
    """The names that a word stands for. Abaqus lets every keyword and parameter be cut short."""
    return [word] if word in names else [name for name in names if word and name.startswith(word)]


@lru_cache(1024)
def _meanings(word: str) -> list[str]:
    # *NOD is taken for *NODE, though rarer keywords start alike. *NO is not.
    mesh = _matches(word, tuple(_PARAMETERS))
    return mesh if len(mesh) == 1 and len(word) > 2 else _matches(word, (*_PARAMETERS, *_OTHERS))


@lru_cache(1024)
def _near(word: str) -> str | None:
    # *END STEP and its like are real keywords.
    names = [name for name in _PARAMETERS if not name.startswith("END")]
    return next(iter(difflib.get_close_matches(word, names, 1, _ALIKE)), None)
