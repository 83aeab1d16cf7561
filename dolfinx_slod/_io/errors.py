"""What the readers refuse, and what they find odd.

An error starts with the argument at fault, and other arguments stand in `backticks`, so that the
command can put its keys in their place.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from dolfinx_slod._errors import PACKAGE, SLODError, SLODWarning

_REMARKS = ContextVar[list[str]]("remarks")


class FileFault(Exception):
    """What a reader found wrong with its file."""


@contextmanager
def reading(argument: str, path: Path) -> Iterator[None]:
    """Name the argument and the file in whatever a reader raises."""
    try:
        yield
    except (SLODError, MemoryError):
        raise
    except FileFault as error:
        raise SLODError(f"{argument}: {path}: {error}") from error
    except (PermissionError, IsADirectoryError, FileNotFoundError) as error:
        raise SLODError(f"{argument}: {error.filename or path}: {error.strerror}") from error
    except Exception as error:
        cause = f"the file is damaged or cut short ({type(error).__name__}: {error})"
        raise SLODError(f"{argument}: {path}: {cause}") from error


def remark(text: str) -> None:
    """Say what a reader found odd about its file, or did not use."""
    if text not in _REMARKS.get():
        _REMARKS.get().append(text)


@contextmanager
def remarks() -> Iterator[list[str]]:
    """Gather the remarks of readers."""
    token = _REMARKS.set([])
    try:
        yield _REMARKS.get()
    finally:
        _REMARKS.reset(token)


def warn_of(path: Path, said: list[str]) -> None:
    """Turn the remarks on a file into warnings."""
    for text in said:
        warnings.warn(f"{path}: {text}", SLODWarning, stacklevel=2, skip_file_prefixes=(PACKAGE,))
