"""How loops are compiled."""

from collections.abc import Callable
from typing import Any, cast

from numba import njit


def kernel[F: Callable](function: F) -> F:
    """Compile a function on its first call, and keep it on disk if some folder is writable."""
    # Reassociation lets the inner loops vectorise. NaN and infinity keep their meaning.
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return cast(F, njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(F, njit(**options)(function))
