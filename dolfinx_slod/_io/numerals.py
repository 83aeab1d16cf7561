"""The numbers of a mesh file. No count is believed until that many numbers are there."""

import mmap
import re

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault

type Data = bytes | mmap.mmap

_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[DE]([-+]?\d+)|([-+]\d+))", re.IGNORECASE)


class Numbers:
    """Hands out the numbers of a section in order. ``what`` names the section in messages."""

    def __init__(self, data: Data, what: str, *, binary: bool, start: int = 0) -> None:
        self.what, self.position, self._data = what, start, data
        self._parsed = None if binary else parse(data[:], what)

    @property
    def ended(self) -> bool:
        """Whether all numbers have been taken."""
        if self._parsed is None:
            return not self._data[self.position :].strip()
        return self.position == len(self._parsed)

    def take(self, count: int, dtype: str | np.dtype) -> NDArray:
        """The next numbers, which a binary file stores in this type."""
        start, kind = self.position, np.dtype(dtype)
        if self._parsed is None:
            check_announced(count, (len(self._data) - start) // kind.itemsize, self.what)
            self.position += count * kind.itemsize
            return np.frombuffer(self._data, kind, count, start)
        check_announced(count, len(self._parsed) - start, self.what)
        self.position += count
        values = self._parsed[start : self.position]
        return values if kind.kind == "f" else whole(values, self.what)

    def integers(self, count: int, dtype: str) -> list[int]:
        """The next few numbers, such as counts, as integers that cannot overflow."""
        return self.take(count, dtype).tolist()


def check_announced(count: int, present: int, what: str) -> None:
    """Refuse a count that the rest of the file cannot satisfy."""
    if not 0 <= count <= present:
        raise FileFault(
            f"{what} announces {count:,} values, but at most {present:,} follow: the count is "
            "wrong, or the file is damaged or cut short; export it again"
        )


def parse(text: bytes, what: str) -> NDArray:
    """The numbers in a text, between any blanks."""
    if b"," in text and re.search(rb"\d,\d", text):
        raise FileFault(f"{what} has decimal commas; export it with points")
    try:
        return np.fromstring(text, sep=" ") if text.strip() else np.zeros(0)
    except ValueError:
        return np.array([real(word, what) for word in text.decode(errors="replace").split()])


def whole(values: NDArray, what: str) -> NDArray:
    """Numbers that were read as real ones, as integers."""
    # Beyond 2⁵³, neighbouring integers would be rounded to the same one.
    if (bad := values[(values != np.rint(values)) | (np.abs(values) >= 2**53)]).size:
        raise FileFault(
            f"{what} has {bad[0]:g} in place of a whole number of up to 15 digits; "
            "check its counts, or renumber the mesh"
        )
    return values.astype(np.int64)


def real(word: str, what: str) -> float:
    """A field as Fortran reads it: 1.5E-3 is also 1.5D-3 and 1.5-3, and a blank is zero."""
    try:
        return float(word)
    except ValueError:
        if found := _FORTRAN.fullmatch(word.strip()):
            return float(f"{found[1]}E{found[2] or found[3]}")
        if not word.strip():
            return 0.0
    raise FileFault(f"{what} has `{word.strip()[:30]}` in place of a number; write a plain number")


def integer(word: str, what: str) -> int:
    """A field with a whole number, which may be written as a real one."""
    if not ((value := real(word, what)).is_integer() and abs(value) < 2**53):
        raise FileFault(f"{what} has `{word.strip()[:30]}` in place of a whole number; correct it")
    return int(value)
