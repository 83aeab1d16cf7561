"""Numbers that look random, and are the same in every run and on every rank."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


@lru_cache(maxsize=32)
def generic_vectors(size: int, count: int) -> NDArray:
    """Fixed columns with no special direction. Saved files rely on their values."""
    state = np.arange(1, size * count + 1, dtype=np.uint64)
    vectors = uniform(scramble(state)).reshape(count, size).T
    vectors.flags.writeable = False
    return vectors


def scramble(keys: NDArray) -> NDArray:
    """A 64-bit hash of each integer (the SplitMix64 output function)."""
    state = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def uniform(hashes: NDArray) -> NDArray:
    """Numbers in [-1, 1) from 64-bit hashes."""
    return (hashes >> np.uint64(11)) / 2.0**52 - 1.0
