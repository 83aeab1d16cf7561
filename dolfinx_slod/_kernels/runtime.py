"""The settings of the process under which many small, dense problems run best."""

import gc
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager:
    """Hold BLAS to one thread: more slow down small blocks, and compete with other ranks."""
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def building() -> Iterator[None]:
    """Use one BLAS thread, and pause the garbage collector: a build's objects form no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with single_threaded():
            yield
    finally:
        if was_enabled:
            gc.enable()
