"""The arrays of VTK's XML files, in all their encodings, decoded only as far as is asked."""

import base64
import lzma
import mmap
import re
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.limits import check_bytes
from dolfinx_slod._io.text import decode, encoding_of, parse_xml


def _lz4(data: bytes, size: int) -> bytes:
    import imagecodecs

    return bytes(imagecodecs.lz4_decode(data, out=size))


_DECOMPRESS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, size: zlib.decompressobj().decompress(data, size + 1),
    "vtkLZMADataCompressor": lambda data, size: lzma.LZMADecompressor().decompress(data, size + 1),
    "vtkLZ4DataCompressor": _lz4,
}
_SHORT = "the file is damaged or cut short: an array has not as many values as it should"

#: Gives the items from a start to a stop.
type Span[T] = Callable[[int, int], T]


class VtkXml:
    """The tree of a file, and its appended data, which is mapped."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            data: bytes | mmap.mmap = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        if encoding_of(data[:4]) not in ("utf-8", "utf-8-sig"):
            data = re.sub(r"<\?xml[^>]*>", "", decode(data[:])).encode()
        found = re.search(rb"<AppendedData([^>]*)>\s*_", data)  # type: ignore[call-overload]
        self.root = parse_xml(data[: found.start()] + b"</VTKFile>" if found else data[:])
        self._appended = memoryview(data)[found.end() if found else 0 :]
        self._raw = bool(found and b"raw" in found[1])
        self._order: Literal[">", "<"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"

    def values(self, array: Element, count: int) -> Span[NDArray]:
        """The reader of a DataArray that must have this many values."""
        kind = array.attrib["type"].lower()
        if not re.fullmatch(r"bit|u?int\d+|float\d+", kind):
            raise FileFault(f"the array {array.get('Name')} holds no numbers; save it as numbers")
        dtype = np.dtype("u1" if kind == "bit" else kind).newbyteorder(self._order)
        if array.get("format", "ascii") == "ascii":
            text = _text(array).strip()
            whole = np.fromstring(text, dtype.name if dtype.kind == "f" else np.int64, sep=" ")
            if len(whole) != count:
                raise FileFault(_SHORT)
            return lambda start, stop: whole[start:stop]
        size, read = self._bytes(array)
        if size != (-(-count // 8) if kind == "bit" else count * dtype.itemsize):
            raise FileFault(_SHORT)

        def span(start: int, stop: int) -> NDArray:
            check_bytes((stop - start) * dtype.itemsize)
            if kind == "bit":
                bits = np.unpackbits(np.frombuffer(read(start // 8, -(-stop // 8)), dtype))
                return bits[start % 8 :][: stop - start]
            data = read(start * dtype.itemsize, stop * dtype.itemsize)
            return np.frombuffer(data, dtype, stop - start)

        return span

    def _bytes(self, array: Element) -> tuple[int, Span[bytes]]:
        """The size of a binary array once decoded, and its reader."""
        inline = array.get("format") != "appended"
        raw = self._raw and not inline
        if inline:
            data = memoryview("".join(_text(array).split()).encode())
        else:
            data = self._appended[int(array.attrib["offset"]) :]
        word = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self._order)

        def take(first: int, start: int, stop: int) -> bytes:
            if raw:
                return bytes(data[start:stop])
            text = data[first:][start // 3 * 4 : -(-stop // 3) * 4]
            return base64.b64decode(text)[start % 3 :][: stop - start]

        compressor = self.root.get("compressor")
        count = int(np.frombuffer(take(0, 0, word.itemsize), word)[0])
        length = word.itemsize * (3 + count if compressor else 1)
        # The header is encoded in base64 either with the data or by itself. Padding shows which.
        end = -(-length // 3) * 4
        apart = not raw and length % 3 and data[end - 3 + length % 3] == ord("=")
        first, skip = (end, 0) if apart else (0, length)
        if not compressor:
            return count, lambda start, stop: take(first, skip + start, skip + stop)
        if compressor not in _DECOMPRESS:
            raise FileFault(f"{compressor} is not read; save it with zlib, LZ4, LZMA or none")
        _, full, last, *sizes = np.frombuffer(take(0, 0, length), word).tolist()
        edges, last = np.cumsum([skip, *sizes]).tolist(), last or full
        check_bytes(full)

        @lru_cache(1)
        def block(k: int) -> bytes:
            size = last if k == count - 1 else full
            plain = _DECOMPRESS[compressor](take(first, edges[k], edges[k + 1]), size)
            if len(plain) != size:
                raise FileFault(_SHORT)
            return plain

        def read(start: int, stop: int) -> bytes:
            blocks = range(start // full, -(-stop // full)) if stop > start else ()
            return b"".join(block(k)[max(start - k * full, 0) : stop - k * full] for k in blocks)

        return (count - 1) * full + last if count else 0, read


def _text(array: Element) -> str:
    """The data, which may stand before or after any InformationKey."""
    return "".join([array.text or "", *(child.tail or "" for child in array)])
