"""Read TOML into nested dictionaries, and apply overrides. Nothing is evaluated."""

import io
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.limits import MAX_CASE_BYTES
from dolfinx_slod._io.names import fold

_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*""")


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a case file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CASE_BYTES + 1)
    except OSError as error:
        hint = "; `dolfinx-slod init` prints one" if isinstance(error, FileNotFoundError) else ""
        raise CaseError("", f"cannot read the case file: {error.strerror}{hint}") from error
    if len(data) > MAX_CASE_BYTES:
        raise CaseError("", f"a case file is TOML text of at most {MAX_CASE_BYTES // 2**20} MiB")
    stream = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors="replace")
    text = stream.read().lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise CaseError("", "this is not a text file; `dolfinx-slod init` prints a case file")
    lines = [_mend(line) for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        if "\ufffd" in _STRING_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else m[0], line):
            raise CaseError(
                _key_at(lines, number), f"line {number} is not UTF-8; save the file as UTF-8"
            )
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        number = int(found[1]) if found else len(text.rstrip().split("\n"))
        cause = _diagnose(lines[number - 1]) or str(error).partition(" (at ")[0]
        shown = lines[number - 1].strip()[:60]
        raise CaseError(_key_at(lines, number), f"line {number}, `{shown}`: {cause}") from error


def _mend(line: str) -> str:
    """Put right what TOML forbids but can mean only one thing."""
    if line.startswith("```"):  # Copied along from a web page.
        return ""
    # A Windows path in double quotes, whose backslashes TOML would read as escapes.
    line = re.sub(
        r'(?i)^(\s*(?:\w+\.)?(?:image|mesh|facet_file|directory)\s*=\s*)"([^"]*)"',
        lambda m: m[1] + '"' + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", m[2]) + '"',
        line,
    )
    parts = re.split(f"({_STRING_OR_COMMENT.pattern})", line)
    for k in range(0, len(parts), 2):
        code = re.sub(r"[\u00a0\u2009\u202f]", " ", parts[k]).replace("\u2212", "-")
        parts[k] = re.sub(r"(?i)=\s*(true|false)\b", lambda m: m[0].lower(), code)
    return "".join(parts)


def _diagnose(line: str) -> str | None:
    code = _STRING_OR_COMMENT.sub("", line)
    if re.search(r"=\s*[-+]?[\d.]*,\d", code):
        return "a decimal comma; write numbers with a point and no commas, as in 0.3"
    if re.search("[“”„‘’]", code):
        return 'curly quotes; use plain ones, as in "text"'
    if re.search(r"=\s*[-+]?(\.\d|\d+\.(?!\d))", code):
        return "a number needs a digit on both sides of the point, as in 0.3 or 2.0"
    if re.search(r"=\s*[-+]?\d[\d.]*([eE][-+]?\d+)?\s*(?![eE][-+]?\d)[^\W\d_]", code):
        return "give a plain number; the command has no units, so keep yours consistent"
    if re.search(r"=\s*(?!true|false)[^\W\d]", code):
        return 'text needs quotes, as in "text"'
    if re.match(r"\s*\[[^]]*(#|[^\x00-\x7f]|\w \w)", re.sub(r'"[^"]*"|\].*', "", line)):
        return 'a name with spaces, accents or # needs quotes, as in [materials."#ff0000"]'
    return None


def _key_at(lines: list[str], number: int) -> str:
    """The dotted key that a line sets, as far as the text shows it."""
    headers = (re.match(r"\s*\[+([^],]+)\]+\s*(#.*)?$", line) for line in reversed(lines[:number]))
    table = next((header[1].strip() for header in headers if header), "")
    key = re.match(r"\s*([\w.-]+)\s*=", lines[number - 1])
    return ".".join(part for part in (table, key and key[1]) if part)


def override(document: dict[str, Any], assignment: str) -> None:
    """Apply ``table.key=value``. Quotes around text may be left out; no value removes the key."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^."]+)', key)]
    if not equals or not names:
        raise CaseError(f"--set {assignment}", "expected KEY=VALUE, as in solver.oversampling=3")
    table = document
    for name in names[:-1]:
        table = table.setdefault(_spelling(table, name), {})
        if not isinstance(table, dict):
            raise CaseError(f"--set {key}", f"{name} is not a table")
    name = _spelling(table, names[-1])
    if [fold(part) for part in names] in (["solver", "rtol"], ["solver", "tolerance"]):
        # Either name overrides the other.
        name = next((key for key in table if fold(key) in ("rtol", "tolerance")), name)
    if text:
        table[name] = _value(text)
    elif table.pop(name, None) is None:
        raise CaseError(f"--set {key}", "no value is given, and there is no such key to remove")


def _spelling(table: dict[str, Any], name: str) -> str:
    return next((key for key in table if fold(key) == fold(name)), name)


def _value(text: str) -> Any:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    return value
