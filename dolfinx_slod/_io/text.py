"""Read text in any of the encodings and line ends that editors save it with."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

from dolfinx_slod._io.errors import FileFault

# The bytes searched for the end of a header, and the largest file that an editor may have saved.
_LARGEST_HEADER, _LARGEST_EDITED = 2**20, 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def encoding_of(start: bytes) -> str:
    """The encoding that a byte-order mark, or the zeros of unmarked UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with plain line ends. Bytes that are not of its encoding become U+FFFD."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of a document."""
    try:
        # Left to itself, the parser honours a declared encoding.
        return ElementTree.fromstring(
            data.lstrip() if encoding_of(data) == "utf-8" else decode(data).lstrip()
        )
    except ElementTree.ParseError as error:
        raise FileFault(f"not valid XML, so it is damaged or cut short: {error}") from error


def split_header(path: Path, end: str) -> tuple[list[str], int, str | None]:
    """Split a file into a text header, which ends with a match of ``end`` if any, and its data.

    Returns:
        The header's lines, without empty ones; the byte where the data starts; and the text of the
        data, if an editor has saved the whole file in another encoding or with other line ends.
    """
    with path.open("rb") as file:
        data = file.read(_LARGEST_HEADER)
    if encoding_of(data) in ("utf-8", "utf-8-sig") and b"\n" in data:
        skipped = len(data) - len(data.removeprefix(codecs.BOM_UTF8).lstrip())
        found = re.search(end.replace(r"\n", r"\r?\n").encode(), data[skipped:])
        stop = skipped + found.end() if found else len(data)
        text, rest = decode(data[skipped:stop]), None
    else:
        text, stop = decode(path.read_bytes()).lstrip() + "\n", 0
        match = re.search(end, text)
        text, rest = (text[: match.end()], text[match.end() :]) if match else (text, "")
    return [line.strip() for line in text.split("\n") if line.strip()], stop, rest


@contextmanager
def plain_copy(path: Path, suffix: str) -> Iterator[Path]:
    """A temporary UTF-8 copy of a text file. A binary or large file is not copied."""
    with path.open("rb") as file:
        start = file.read(4096)
    plain = encoding_of(start) == "utf-8"
    # A large file comes from a program, and is not read whole here.
    large = plain and path.stat().st_size > _LARGEST_EDITED
    data = start if large else path.read_bytes()
    if large or (plain and re.search(rb"(?im)^BINARY|\0", data)):
        yield path
        return
    source = re.sub(r"^<\?xml[^>]*>", "", decode(data).lstrip()).lstrip()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"copy{suffix}"
        copy.write_text(source, encoding="utf-8")
        yield copy
