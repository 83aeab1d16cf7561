"""Aligned arrays, and large temporary ones that are used again: fresh pages are slow to get."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np
from numpy.typing import DTypeLike, NDArray

# The bytes of a cache line, and those that a kernel may read beyond the end of an array.
_LINE, _BEYOND = 64, 128


class _Spare(threading.local):
    buffers: list[NDArray] | None = None


_spare = _Spare()


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """Zeros that start on a cache line, with room behind them."""
    return _within(np.zeros(_size(shape, dtype), np.uint8), shape, dtype)


def aligned_copy(array: NDArray, dtype: DTypeLike, factor: float = 1.0) -> NDArray:
    """A multiple of an array, made by :func:`aligned`."""
    return np.multiply(array, factor, out=aligned(array.shape, dtype), casting="same_kind")


@contextmanager
def borrowed(shape: tuple[int, ...], dtype: DTypeLike) -> Iterator[NDArray]:
    """Like :func:`aligned`, but with any values, and only for this block."""
    spare, size = [] if _spare.buffers is None else _spare.buffers, _size(shape, dtype)
    spare.sort(key=len)
    fitting = next((k for k, buffer in enumerate(spare) if size <= len(buffer)), None)
    buffer = np.zeros(size, np.uint8) if fitting is None else spare.pop(fitting)
    try:
        yield _within(buffer, shape, dtype)
    finally:
        spare.append(buffer)


@contextmanager
def reusing() -> Iterator[None]:
    """Keep what has been borrowed for the next borrower, until the outermost such block ends."""
    before = _spare.buffers
    _spare.buffers = [] if before is None else before
    try:
        yield
    finally:
        _spare.buffers = before


def _size(shape: tuple[int, ...], dtype: DTypeLike) -> int:
    return prod(shape) * np.dtype(dtype).itemsize + _LINE + _BEYOND


def _within(buffer: NDArray, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % _LINE)
