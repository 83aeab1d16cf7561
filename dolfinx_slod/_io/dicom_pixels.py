"""Open a DICOM file, and decode the stored values of its frames."""

import io
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import encaps, uid

from dolfinx_slod._io.errors import FileFault, remark
from dolfinx_slod._io.limits import check_bytes

CONVERT = "export it again, or convert it by dcm2niix"
_SHORT = "the DICOM file is damaged or cut short: {}; copy or export it again"
_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_UNDEFINED_LENGTH, _ITEM = 0xFFFFFFFF, b"\xfe\xff\0\xe0"
_JPEG_START, _JPEG_END = b"\xff\xd8", b"\xff\xd9"
# The second is GE's own, in which only the pixels are big-endian.
_BIG_ENDIAN = (uid.ExplicitVRBigEndian, "1.2.840.113619.5.2")
# Their frames state their own depth, and may overshoot BitsStored.
_UNMASKED = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, *uid.JPEG2000TransferSyntaxes)


def open_dicom(path: Path) -> Any:
    """The header, in which long values are read when they are asked for."""
    try:
        dataset = pydicom.dcmread(path, defer_size=1024, force=True)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise FileFault(_SHORT.format(error)) from error
    if not dataset.file_meta.get("TransferSyntaxUID"):
        little = dataset.original_encoding[1]
        syntax = uid.ImplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def has_pixels(dataset: Any) -> bool:
    """Whether the file holds an image."""
    return any(key in dataset for key in _PIXELS)


class Pixels:
    """The frames of one file, of which each pixel is one value."""

    def __init__(self, dataset: Any, count: int) -> None:
        for key in ("Rows", "Columns", "BitsAllocated"):
            if not dataset.get(key):
                raise FileFault(_SHORT.format(f"it has no {key}"))
        self.dataset, self.count = dataset, count
        self.shape, self.bits = (dataset.Rows, dataset.Columns), dataset.BitsAllocated
        if self.bits not in (1, 8, 12, 16, 32, 64):
            raise FileFault(f"DICOM pixels of {self.bits} bits are not read; {CONVERT}")
        self.stored_bits = min(dataset.get("BitsStored") or self.bits, self.bits)
        self.syntax = dataset.file_meta.TransferSyntaxUID
        key = next(key for key in _PIXELS if key in dataset)
        self.element = dataset.get_item(key, keep_deferred=True)
        # Some writers give compressed data a length, or name a compression that they do not use.
        self.compressed = self.element.length == _UNDEFINED_LENGTH or (
            self.syntax not in uid.UncompressedTransferSyntaxes
            and bytes(self._bytes()[:4]) == _ITEM
        )
        signed = dataset.get("PixelRepresentation") and self.bits > 1
        kind = "f" if "Float" in key else "i" if signed else "u"
        self.dtype = np.dtype(f"{kind}{(self.bits + 7) // 8}")
        # No value that is returned needs more bits than this.
        self.value_bits = self.bits if self.syntax in _UNMASKED else self.stored_bits
        self.frame_bits = dataset.Rows * dataset.Columns * self.bits

    def check_length(self) -> None:
        """Refuse a file with no room for the frames that it announces."""
        if self.compressed:  # Each frame takes at least one fragment, and so does their index.
            check_bytes(Path(self.dataset.filename).stat().st_size)
            surplus = encaps.parse_fragments(io.BytesIO(self.dataset.PixelData))[0] - 1 - self.count
        else:
            surplus = len(self._bytes()) - (self.count * self.frame_bits + 7) // 8
        if surplus < 0:
            frames = f"{self.count:,} x {self.shape[0]} x {self.shape[1]}"
            raise FileFault(_SHORT.format(f"some of its {frames} pixels are missing"))
        if surplus > 2 and not self.compressed:
            remark(f"it has {surplus:,} bytes of pixels that its header does not announce")

    def frames(self, wanted: Collection[int]) -> Iterator[tuple[int, NDArray]]:
        """The index and the values of these frames, in the order in which they are stored."""
        self.check_length()
        check_bytes(self.shape[0] * self.shape[1] * self.dtype.itemsize)
        if not self.compressed:
            data = self._bytes()
            yield from ((k, self._significant(self._unpacked(data, k))) for k in sorted(wanted))
            return
        found = 0
        for frame in encaps.generate_frames(self.dataset.PixelData, number_of_frames=self.count):
            if found in wanted:
                yield found, self._significant(self._decoded(frame))
            found += 1
        if found < self.count:
            raise FileFault(_SHORT.format(f"it holds {found} of its {self.count} frames"))
        if found > self.count:
            remark(f"it holds {found} frames, but only the {self.count} it announces are read")

    def _bytes(self) -> NDArray:
        """The pixel data, mapped if it lies in the file as it is."""
        element = self.element
        if element.value is not None or self.syntax == uid.DeflatedExplicitVRLittleEndian:
            return np.frombuffer(self.dataset[element.tag].value or b"", np.uint8)
        return np.memmap(self.dataset.filename, mode="r")[element.value_tell :][: element.length]

    def _unpacked(self, data: NDArray, index: int) -> NDArray:
        big = self.syntax in _BIG_ENDIAN
        # A frame may start within a word of 16 bits, so whole words are taken.
        word, skipped = divmod(index * self.frame_bits, 16)
        data = data[2 * word :][: 2 * ((skipped + self.frame_bits + 15) // 16)]
        if big and self.bits < 16 and self.element.VR == "OW":
            data = data.view("u2").byteswap().view("u1")
        if self.bits % 8:
            bits = np.unpackbits(data, bitorder="little")[skipped:][: self.frame_bits]
            return bits.reshape(*self.shape, -1) @ (1 << np.arange(self.bits, dtype="u2"))
        data = data[skipped // 8 :][: self.frame_bits // 8]
        return data.view(self.dtype.newbyteorder(">" if big else "<")).reshape(self.shape)

    def _decoded(self, frame: bytes) -> NDArray:
        if self.syntax == uid.RLELossless:
            return self._run_lengths(frame)
        # This bounds the memory, whatever size the frame itself announces.
        room: Any = np.empty((*self.shape, max(self.dtype.itemsize, 2)), np.uint8).ravel().data
        if imagecodecs.jpeg2k_check(frame):
            values = imagecodecs.jpeg2k_decode(frame, out=room)
        elif self.syntax in uid.JPEGLSTransferSyntaxes:
            values = imagecodecs.jpegls_decode(frame, out=room)
        elif frame.startswith(_JPEG_START):
            values = imagecodecs.jpeg_decode(frame + _JPEG_END, out=room)
            # The decoder makes up what is missing, so a short frame depends on what follows it.
            if _JPEG_END not in frame and not np.array_equal(
                values, imagecodecs.jpeg_decode(frame + b"\x55" * 64 + _JPEG_END)
            ):
                raise FileFault(_SHORT.format("a JPEG frame has no end"))
        else:
            raise FileFault(f"its frames in {self.syntax.name} cannot be decoded; {CONVERT}")
        if values.shape != self.shape or int(values.max()) >> self.bits > 0:
            raise FileFault(_SHORT.format("a frame has another size or depth than its header says"))
        return values

    def _run_lengths(self, frame: bytes) -> NDArray:
        # Unlike imagecodecs, pydicom allows for the padding that some writers add to each segment.
        decoder: Any = pydicom.pixels.get_decoder(uid.RLELossless)
        return decoder.as_array(
            encaps.encapsulate([frame]),
            rows=self.shape[0],
            columns=self.shape[1],
            number_of_frames=1,
            samples_per_pixel=1,
            bits_allocated=self.bits,
            bits_stored=self.bits,
            pixel_representation=0,
            photometric_interpretation="MONOCHROME2",
        )[0]

    def _significant(self, values: NDArray) -> NDArray:
        """The values without the unused bits, which may hold an overlay or lack the sign."""
        kind, width = self.dtype.kind, 8 * self.dtype.itemsize
        if kind == "f" or (self.syntax in _UNMASKED and values.dtype.kind == kind):
            return values.astype(self.dtype)
        values = values.astype(self.dtype)
        low = (self.dataset.get("HighBit") or 0) + 1 - self.stored_bits
        if 0 < low <= self.bits - self.stored_bits:
            # Old files keep their values in the high bits. Others only say so.
            used = np.array_equal(values >> low << low, values)
            remark(f"its HighBit is above BitsStored, and is {'followed' if used else 'not used'}")
            values >>= low * used
        return values << (width - self.stored_bits) >> (width - self.stored_bits)
