"""The envelope of a saved space: a text header with a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path

from dolfinx_slod._errors import SLODError

FORMAT_VERSION = 3
HEADER_BYTES = 512
_MAGIC = b"dolfinx-slod coarse space\n"


def seal(path: Path) -> None:
    """Write the header of a finished file, and flush it to the disk."""
    with path.open("r+b") as file:
        file.write(_header(path, FORMAT_VERSION))
        file.flush()
        os.fsync(file.fileno())


def verify(path: Path) -> int:
    """Return a file's format version. Refuse a foreign, newer or damaged file."""
    try:
        with path.open("rb") as file:
            header = file.read(HEADER_BYTES)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SLODError(f"Cannot read {path}: {cause}. Check the path.") from error
    again = "Restore it from a copy, or build and save the space again."
    if len(header) < HEADER_BYTES and header[: len(_MAGIC)] == _MAGIC[: len(header)]:
        raise SLODError(f"{path} is truncated: it ends inside its header. {again}")
    if not header.startswith(_MAGIC):
        raise SLODError(f"{path} is not a saved coarse space, or its start is corrupted. {again}")
    try:
        fields = json.loads(header[len(_MAGIC) :])
        if int(fields["format_version"]) > FORMAT_VERSION:
            raise SLODError(
                f"{path} has format version {fields['format_version']}, from a newer dolfinx-slod; "
                f"this one reads up to version {FORMAT_VERSION}. Upgrade dolfinx-slod."
            )
        size, version = int(fields["bytes"]), max(int(fields["format_version"]), 1)
    except (ValueError, KeyError, TypeError) as error:
        raise SLODError(f"{path} is corrupted: its header cannot be read. {again}") from error
    if path.stat().st_size < size:
        raise SLODError(f"{path} is truncated: {path.stat().st_size} of {size} bytes. {again}")
    if header != _header(path, version):
        raise SLODError(f"{path} is corrupted: its checksum does not match. {again}")
    return version


def _header(path: Path, version: int) -> bytes:
    with path.open("rb") as file:
        file.seek(HEADER_BYTES)
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    fields = {"format_version": version, "bytes": path.stat().st_size, "sha256": digest}
    return (_MAGIC + json.dumps(fields).encode()).ljust(HEADER_BYTES - 1) + b"\n"
