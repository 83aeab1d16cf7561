"""The size limits of the readers, which check them on a file's header, before its data."""

from dolfinx_slod._io.errors import FileFault

MAX_DATA_BYTES = 2**31
MAX_CELLS = 2**24
MAX_NODES = 2**25


def check_bytes(count: int) -> None:
    """Refuse more data than is read."""
    if count > MAX_DATA_BYTES:
        raise FileFault(
            f"it holds {count / 2**30:.3g} GiB, over the limit of {MAX_DATA_BYTES // 2**30} GiB; "
            "crop it, or save a smaller piece"
        )


def check_count(count: int, what: str, remedy: str = "use a coarser mesh") -> None:
    """Refuse more cells or nodes than are read."""
    limit = MAX_NODES if what == "nodes" else MAX_CELLS
    if count > limit:
        raise FileFault(f"{count:,} {what} are over the limit of {limit:,}; {remedy}")
