"""Match and list names as people type them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable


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
