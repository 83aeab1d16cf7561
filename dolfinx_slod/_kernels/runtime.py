"""The settings of the process under which many small, dense problems run best."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from dolfinx_slod._kernels.scratch import reusing


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def computing() -> Iterator[None]:
    """Use large temporary arrays again, and hold BLAS to one thread.

    More threads slow down small blocks, and compete with other ranks.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), reusing():
        yield


@contextmanager
def building() -> Iterator[None]:
    """As :func:`computing`, and pause the garbage collector: a build's objects form no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with computing():
            yield
    finally:
        if was_enabled:
            gc.enable()
