"""The size limits of the command. Readers check them on a file's header, before its data."""

from dolfinx_slod._cli.errors import FileFault

MAX_CASE_BYTES = 2**20
MAX_DATA_BYTES = 2**31
MAX_CELLS = 2**24
MAX_NODES = 2**25

STATEMENT = (
    f"{MAX_CELLS:,} fine cells (4096 x 4096, or 256 x 256 x 256), "
    f"and {MAX_DATA_BYTES // 2**30} GiB for a mesh file or the decoded crop of an image"
)


def check_bytes(count: int) -> None:
    """Refuse more data than the command reads."""
    if count > MAX_DATA_BYTES:
        raise FileFault(
            f"it holds {count / 2**30:.3g} GiB, over the limit of {MAX_DATA_BYTES // 2**30} GiB; "
            "crop it, or save a smaller piece"
        )


def check_count(count: int, what: str, remedy: str = "use a coarser mesh") -> None:
    """Refuse more cells or nodes than the command solves for."""
    limit = MAX_NODES if what == "nodes" else MAX_CELLS
    if count > limit:
        raise FileFault(f"{count:,} {what} are over the limit of {limit:,}; {remedy}")
