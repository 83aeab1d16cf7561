"""Refusals that name the key at fault."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import dolfinx_slod as slod

_REMARKS = ContextVar[list[str]]("remarks")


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


@contextmanager
def reading(key: str, path: Path) -> Iterator[None]:
    """Name the key and the file in whatever a reader raises."""
    try:
        yield
    except (CaseError, MemoryError):
        raise
    except FileFault as error:
        raise CaseError(key, f"{path}: {error}") from error
    except (PermissionError, IsADirectoryError, FileNotFoundError) as error:
        raise CaseError(key, f"{error.filename or path}: {error.strerror}") from error
    except Exception as error:
        detail = f"{type(error).__name__}: {error}"
        raise CaseError(key, f"{path}: the file is damaged or cut short ({detail})") from error


class FileFault(Exception):
    """What a reader found wrong with its file."""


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


def as_warning(path: Path, said: list[str]) -> str | None:
    """The remarks on a file, in one line."""
    return f"{path}: {'. Also, '.join(said)}" if said else None


def fold(name: str) -> str:
    """Normalise a name, so that letter case, separators and leading zeros do not count.

    A hyphen that may be a sign is no separator: -1 is not 1, and x- is not x.
    """
    name = unicodedata.normalize("NFKC", name).strip().casefold().replace("\u2212", "-")
    if number := re.fullmatch(r"(?:\+|(-))?0*(\d+)", name):
        return number[2] if number[2] == "0" else (number[1] or "") + number[2]
    return re.sub(r"(?<=[^\s-])(?:\s+(?=-\d)|[\s-]+(?=[^\s-]))", "_", name)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    words = [str(name) for name in names]
    return ", ".join(words[:most] + ["..."] * (len(words) > most)) or "none"


def suggest(name: str, choices: Iterable[str]) -> str:
    """Ask whether the nearest choice was meant, or list the choices if none is near."""
    known = {fold(choice): choice for choice in choices}
    near = difflib.get_close_matches(fold(name), known, n=1)
    return (
        f"did you mean {known[near[0]]}?" if near else f"use one of {listing(known.values(), 25)}"
    )
