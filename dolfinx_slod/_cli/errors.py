"""Refusals that name the key at fault."""

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx_slod as slod


class CaseError(slod.SLODError):
    """Something wrong or ambiguous in a case; the arguments are the key and the cause."""

    def __str__(self) -> str:
        return ": ".join(part for part in self.args if part)


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Turn an error of the library into a CaseError that names this key."""
    try:
        yield
    except CaseError:
        raise
    except slod.SLODError as error:
        # Only a build finds out that the supports do not suffice.
        cause = str(error).replace(", or pass free=True", "")
        raise CaseError("supports" if "move freely" in cause else key, cause) from error
