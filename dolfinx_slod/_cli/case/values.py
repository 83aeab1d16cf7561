"""Parsers for single values. Each returns the clean value, or raises ValueError with the cause."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from dolfinx_slod._io.names import fold, suggest

type Parser = Callable[[Any], Any]


def _shown(value: Any) -> str:
    return "a table" if isinstance(value, dict) else repr(value)[:60]


def number(value: Any) -> float:
    """A finite number, also from an integer or from digits in quotes."""
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[\d.]*,[\d,.]+([eE][-+]?\d+)?\s*", value):
        raise ValueError(f"{value!r} has a decimal comma; write a point and no commas, as in 0.3")
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"expected a finite number, not {_shown(value)}")
    return result


def between(low: float, high: float = math.inf, hint: str = "") -> Parser:
    """A number strictly between two bounds."""

    def parse(value: Any) -> float:
        result = number(value)
        if not low < result < high:
            bounds = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
            raise ValueError(f"must be {bounds}, not {result:.12g}{hint}")
        return result

    return parse


positive = between(0)


def not_negative(value: Any) -> float:
    """A number that may be zero."""
    if number(value) < 0:
        raise ValueError(f"must be 0 or more, not {value}")
    return number(value)


def at_least_one(value: Any) -> float:
    """A length in fine cells."""
    if number(value) < 1:
        raise ValueError(f"is counted in fine cells, and must be at least 1, not {value}")
    return number(value)


def integer(low: int, high: float = math.inf) -> Parser:
    """A whole number within bounds; 2.0 counts."""

    def parse(value: Any) -> int:
        result = number(value)
        if not result.is_integer() or not low <= result <= high:
            bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
            raise ValueError(f"must be a whole number {bounds}, not {result:.12g}")
        return int(result)

    return parse


def boolean(value: Any) -> bool:
    """True or false."""
    word = fold(str(value))
    if word not in ("true", "false", "yes", "no"):
        raise ValueError(f"expected true or false, not {_shown(value)}")
    return word in ("true", "yes")


def text(value: Any) -> str:
    """Text that is not empty."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError(f"expected text in quotes, not {_shown(value)}")
    return value.strip()


def choice(*words: str) -> Parser:
    """One of some words, in any letter case."""

    def parse(value: Any) -> str:
        if fold(str(value)) not in words:
            raise ValueError(f"{_shown(value)} is not a choice; {suggest(str(value), words)}")
        return fold(str(value))

    return parse


def list_of(item: Parser, *lengths: int) -> Parser:
    """A list of values, of one of the lengths if any are given."""

    def parse(value: Any) -> tuple:
        if not isinstance(value, list) or not value:
            raise ValueError(f"expected a list in square brackets, not {_shown(value)}")
        if lengths and len(value) not in lengths:
            raise ValueError(wrong_length(len(value), *lengths))
        return tuple(item(entry) for entry in value)

    return parse


def wrong_length(found: int, *expected: int) -> str:
    """The message for a list of the wrong length, which decimal commas often cause."""
    hint = "; a decimal comma splits a number in two, so write 0.5" if found > max(expected) else ""
    return f"expected {' or '.join(map(str, expected))} values, not {found}{hint}"


def one_or_list(item: Parser, *lengths: int) -> Parser:
    """A value, or a list of them."""
    return lambda value: (list_of(item, *lengths) if isinstance(value, list) else item)(value)


def word_or(word: str, other: Parser) -> Parser:
    """One word, or what another parser takes."""

    def parse(value: Any) -> Any:
        if isinstance(value, str) and fold(value) == word:
            return word
        try:
            return other(value)
        except ValueError as error:
            if isinstance(value, str):
                raise ValueError(f'{error}; the only word allowed is "{word}"') from None
            raise

    return parse


def number_or_table(item: Parser) -> Parser:
    """A number, or pairs of a grey value and a number that is not negative."""

    def parse(value: Any) -> Any:
        if not isinstance(value, list):
            return item(value)
        if len(value) < 2 or not all(isinstance(row, list) for row in value):
            raise ValueError(
                "expected a number, or a table of two or more [grey value, modulus] pairs, "
                "as in [[300, 500], [1500, 18000]]"
            )
        table = list_of(list_of(number, 2))(value)
        if any(low[0] >= high[0] for low, high in pairwise(table)):
            raise ValueError("the grey values, which come first in each pair, must increase")
        if min(row[1] for row in table) < 0:
            raise ValueError("a modulus, which comes second in each pair, must not be negative")
        return table

    return parse


def index_range(value: Any) -> tuple[int, int]:
    """A start and a stop, counted from 0, without the stop."""
    start, stop = list_of(integer(0), 2)(value)
    if start >= stop:
        raise ValueError(f"[{start}, {stop}] is empty; give [start, stop], with stop left out")
    return start, stop
