"""Read the crop of the bare values that a NRRD or MetaImage header describes."""

import bz2
import gzip
import io
import math
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._io.arrays import read_stream
from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.grid import remark_on_surplus
from dolfinx_slod._io.limits import check_bytes
from dolfinx_slod._io.text import decode
from dolfinx_slod._io.window import Window

#: A count of bytes to skip which means that the values come last in their file.
AT_THE_END = -1


@dataclass(frozen=True)
class VoxelData:
    """Values in a file, of which the last axis varies fastest."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    # One of raw, text, gzip, bzip2 and zlib.
    encoding: str
    # The byte of the file at which the data starts, and the bytes to skip once it is unpacked.
    start: int = 0
    skip: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, chosen: Window, *, verify: bool = False) -> NDArray:
        """The crop. With ``verify``, a stream is unpacked beyond it, up to its checksum."""
        with self.path.open("rb") as file:
            zipped = file.read(3) == b"\x1f\x8b\x08"
            length = file.seek(0, os.SEEK_END)
            file.seek(self.start)
            if self.encoding == "text":
                check_bytes(length)
                return self.parse(decode(file.read()[max(self.skip, 0) :]))[chosen]
            if self.encoding == "zlib":
                return read_stream(self._inflated(file), self.shape, self.dtype, chosen)
            # A raw file is often gzipped afterwards, with no change to its header.
            zipped &= self.path.suffix.lower() == ".gz" or length < self.size
            if self.encoding == "raw" and not zipped:
                offset = self._first_byte(self.start, length)
                remark_on_surplus(self.path, offset + self.size)
                return np.array(np.memmap(self.path, self.dtype, "r", offset, self.shape)[chosen])
            unpack: Any = bz2.open if self.encoding == "bzip2" else gzip.open
            offset = self.skip
            if verify or self.skip == AT_THE_END:
                offset = self._first_byte(0, unpack(file).seek(0, os.SEEK_END))
                file.seek(self.start)
            with unpack(file) as stream:
                stream.seek(offset)
                return read_stream(stream, self.shape, self.dtype, chosen)

    def parse(self, text: str) -> NDArray:
        """All values, from their text."""
        words, count = text.replace(",", " ").replace(";", " ").split(), math.prod(self.shape)
        if len(words) < count:
            raise self._short(f"{len(words):,} of its {count:,} values")
        if len(words) > count:
            if "," in text:
                raise FileFault("its values have decimal commas; write them as points")
            remark(f"it has {len(words) - count:,} values that are not read; check its size")
        return np.array(words[:count], dtype=float).reshape(self.shape)

    def _first_byte(self, start: int, length: int) -> int:
        """Where the values begin, in data of this length."""
        if (room := length - start - max(self.skip, 0)) < self.size:
            raise self._short(f"{max(room, 0):,} of its {self.size:,} bytes of data")
        return length - self.size if self.skip == AT_THE_END else start + self.skip

    def _inflated(self, file: IO[bytes]) -> IO[bytes]:
        check_bytes(self.size)
        # This many bits of window accept the header of gzip too.
        inflater, room = zlib.decompressobj(32 + zlib.MAX_WBITS), self.size + 3
        data = inflater.decompress(file.read(), room)
        if len(data) < self.size:
            raise self._short(f"{len(data):,} of its {self.size:,} bytes of data")
        if len(data) < room and not inflater.eof:
            remark("its compressed data is cut short before the checksum, and so is not verified")
        return io.BytesIO(data)

    def _short(self, found: str) -> FileFault:
        return FileFault(
            f"the file is damaged or cut short: {self.path.name} has {found}; "
            "copy it again, or check the size and the type in the header"
        )
