"""The size limits of the command."""

from dolfinx_slod._cli.errors import CaseError

MAX_CASE_BYTES = 2**20
MAX_CELLS = 2**24

STATEMENT = (
    f"{MAX_CELLS:,} fine cells (4096 x 4096, or 256 x 256 x 256), "
    "and 2 GiB for a mesh file or the decoded crop of an image"
)


def check_cells(key: str, count: int, remedy: str) -> None:
    """Refuse more cells than the command solves for."""
    if count > MAX_CELLS:
        raise CaseError(key, f"{count:,} cells are over the limit of {MAX_CELLS:,}; {remedy}")
