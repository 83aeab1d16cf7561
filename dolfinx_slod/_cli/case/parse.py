"""Fill the schema from a document, and write it out again."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dolfinx_slod._cli.case.document import override, read_document
from dolfinx_slod._cli.case.schema import FORMAT_VERSION, Case
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._io.names import fold, suggest

# Other names that people use for a key, which are too unlike it for a match by spelling.
_MEANT = {
    **dict.fromkeys(("young", "youngs_modulus", "young_modulus", "modulus"), "E"),
    **dict.fromkeys(("poisson", "poisson_ratio", "poissons_ratio", "ν", "v"), "nu"),
    **{"lam": "lambda", "rho": "density", "k": "conductivity", "m": "oversampling"},
    **{"tolerance": "rtol", "tol": "rtol", "pixel_size": "voxel_size", "dtype": "type"},
    **{"pore": "void", "empty": "void", "binning": "bin", "threshold": "thresholds"},
    **{"start": "from", "stop": "to", "steps": "count", "at": "point", "position": "point"},
    **{"eta": "loss_factor", "zeta": "damping_ratio"},
}
# A key of another table is suggested only if difflib finds it at least this similar.
_SIMILAR = 0.8


def read_case(path: Path, overrides: Iterable[str] = ()) -> Case:
    """A case file with its overrides, each value checked by itself."""
    document = read_document(path)
    for assignment in overrides:
        override(document, assignment)
    # Check the version first, as a newer file may have keys that are unknown here.
    version = next((value for name, value in document.items() if fold(name) == "version"), 1)
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise CaseError(
            "version",
            f"format {version} is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade dolfinx-slod",
        )
    return _fill(Case, document, "")


def _fields(kind: Any) -> dict[str, dataclasses.Field]:
    return {field.name.rstrip("_"): field for field in dataclasses.fields(kind)}


def _names(kind: Any) -> dict[str, dataclasses.Field]:
    """The fields, also under their older names."""
    fields = _fields(kind)
    return fields | {
        old: field for field in fields.values() if (old := field.metadata.get("older"))
    }


def _entries(table: Any, where: str) -> Iterator[tuple[str, Any, str]]:
    """The name, value and dotted key of each entry of a table."""
    if not isinstance(table, dict):
        named = where in ("materials", "supports", "loads", "probes")
        raise CaseError(where, f"expected a table, as in [{where}{'.NAME' * named}]")
    seen: dict[str, str] = {}
    for name, value in table.items():
        key = f"{where}.{name}".lstrip(".")
        if seen.setdefault(fold(name), name) != name:
            raise CaseError(key, f"given twice, also as {seen[fold(name)]}")
        yield name, value, key


def _fill(kind: type, table: Any, where: str) -> Any:
    fields = {fold(name): field for name, field in _names(kind).items()}
    found: dict[str, Any] = {}
    for name, value, key in _entries(table, where):
        field = fields.get(fold(name))
        if field is None:
            raise CaseError(key, f"unknown key; {_nearest(name, kind)}")
        if field.name in found:
            both = f"{field.metadata['older']} is the older name of {field.name}"
            raise CaseError(key, f"given twice, as {both}; keep only {field.name}")
        if "table" in field.metadata:
            found[field.name] = _fill(field.metadata["table"], value, key)
        elif "tables" in field.metadata:
            found[field.name] = _fill_named(field.metadata["tables"], value, key)
        else:
            try:
                found[field.name] = field.metadata["parse"](value)
            except ValueError as error:
                raise CaseError(key, str(error)) from None
    return kind(**found)


def _fill_named(kind: type, table: Any, where: str) -> dict[str, Any]:
    found = {}
    for name, value, key in _entries(table, where):
        if not isinstance(value, dict):
            kinds = {"materials": "a label, or default", "probes": "a name of your choice"}
            what = kinds.get(fold(where), "a side or a tag")
            raise CaseError(key, f"keys belong under [{where}.NAME], where NAME is {what}")
        found[name] = _fill(kind, value, key)
    return found


def _nearest(name: str, kind: type) -> str:
    """A hint that names the most similar key, in this table or in another."""
    name, here = _MEANT.get(fold(name), name), _fields(kind)
    if name not in here:
        everywhere = {fold(key.rpartition(".")[2]): key for key in _all_keys(Case, "")}
        near = difflib.get_close_matches(fold(name), {*everywhere, *map(fold, here)}, 1, _SIMILAR)
        if near and near[0] not in map(fold, here):
            return f"did you mean {everywhere[near[0]]}?"
    return suggest(name, here)


def _all_keys(kind: type, where: str) -> Iterator[str]:
    for name, field in _fields(kind).items():
        yield where + name
        if "table" in field.metadata:
            yield from _all_keys(field.metadata["table"], f"{where}{name}.")
        elif "tables" in field.metadata:
            yield from _all_keys(field.metadata["tables"], f"{where}{name}.NAME.")


def given(table: Any) -> list[str]:
    """The keys of a table that differ from their defaults."""
    plain = type(table)()
    return [
        name
        for name, field in _fields(table).items()
        if getattr(table, field.name) != getattr(plain, field.name)
    ]


def as_document(value: Any) -> Any:
    """A case as nested dictionaries, with its defaults, and its keys as they were first named."""
    if dataclasses.is_dataclass(value):
        fields = _fields(value).items()
        value = {f.metadata.get("older") or name: getattr(value, f.name) for name, f in fields}
    if isinstance(value, dict):
        return {name: as_document(entry) for name, entry in value.items() if entry is not None}
    return list(map(as_document, value)) if isinstance(value, tuple) else value
