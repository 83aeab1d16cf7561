"""The keyword lines and the arrays of a legacy .vtk file, as text or binary."""

import io
import re
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.numerals import Numbers, check_announced, parse
from dolfinx_slod._io.text import decode, encoding_of

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
    **{"vtkidtype": "i4", "float": "f4", "double": "f8", "bit": "u1"},
}


class VtkStream:
    """The lines of keywords, and the values after them."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self._binary = encoding_of(data) == "utf-8" and bool(
            re.match(rb"(?i)\s*#.*\n.*\n\s*BINARY", data)
        )
        self._data = (data if self._binary else decode(data).encode()).lstrip()
        header = re.match(rb"(?i)#.*\n(?:.*\n)?\s*(?:ASCII|BINARY)\s*\n", self._data)
        if header is None:
            raise FileFault("not a whole vtk mesh: line 3 must be ASCII or BINARY; export it again")
        self._stream = io.BytesIO(self._data)
        self._stream.seek(header.end())

    def words(self) -> list[str]:
        """The next line that has any. There are none at the end of the file."""
        lines = (line.decode(errors="replace").split() for line in self._stream)
        return next(filter(None, lines), [])

    def _ahead(self, pattern: bytes) -> bool:
        return bool(re.compile(pattern, re.IGNORECASE).match(self._data, self._stream.tell()))

    def optional(self, keyword: str) -> list[str]:
        """The next line, if it starts with this keyword."""
        return self.words() if self._ahead(rb"\s*%b\s" % keyword.encode()) else []

    def values(self, count: int, kind: str, what: str, width: int = 1) -> NDArray:
        """The next rows of values, of one of VTK's types, as a flat list."""
        size, kind = count * width, kind.lower()
        if kind == "string":
            self._skip_strings(size, what)
            values = np.full(size, np.nan)
        elif kind not in _TYPES:
            raise FileFault(f"{what} has values of type {kind}, which are not read; save as .vtu")
        elif self._binary:
            numbers = Numbers(self._data, what, binary=True, start=self._stream.tell())
            values = numbers.take(-(-size // 8) if kind == "bit" else size, ">" + _TYPES[kind])
            values = np.unpackbits(values)[:size] if kind == "bit" else values
            self._stream.seek(numbers.position)
        else:
            values = self._text(size, what).astype(np.float32 if kind == "float" else float)
        self._skip_metadata(width)
        return values

    def levels(self, count: int, what: str, width: int) -> NDArray:
        """Bytes of colours, which text gives as 0 to 1."""
        if self._binary:
            return self.values(count, "unsigned_char", what, width)
        return np.rint(255 * self.values(count, "double", what, width))

    def _skip_metadata(self, width: int) -> None:
        """It ends with a blank line, but a component with no name is one too."""
        if self.optional("METADATA"):
            if self.optional("COMPONENT_NAMES"):
                list(islice(self._stream, width))
            while self._stream.readline().strip():
                pass

    def _skip_strings(self, count: int, what: str) -> None:
        check_announced(count, len(self._data) - self._stream.tell(), what)
        for _ in range(count):
            if self._binary:  # The first two bits say how many bytes give the length.
                head = self._stream.read(1)
                head += self._stream.read((8 >> (head[0] >> 6)) - 1)
                self._stream.seek(int.from_bytes(head) % 2 ** (8 * len(head) - 2), io.SEEK_CUR)
            else:
                self._stream.readline()

    def _text(self, count: int, what: str) -> NDArray:
        start, present = self._stream.tell(), 0
        while present < count and (line := self._stream.readline()):
            words = line.split(None, min(count - present, len(line)))
            if words and words[0][:1].isupper() and words[0].lower() not in (b"nan", b"inf"):
                break
            if (present := present + len(words)) > count:  # The next keyword shares the line.
                self._stream.seek(-len(words[-1]), io.SEEK_CUR)
        check_announced(count, present, what)
        return parse(self._data[start : self._stream.tell()], what)
