"""How loops are compiled, and kept on disk."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parents[1]


def kernel[F: Callable](function: F) -> F:
    """Compile a function on its first call, and keep it on disk if some folder is writable."""
    # Reassociation lets the inner loops vectorise. NaN and infinity keep their meaning.
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    compiled: Any = njit(**options)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return cast(F, compiled)


class _Cache(FunctionCache):
    """Numba's cache, but it sees edits in imported files, and its failure only costs time."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        # The stamp is part of the names. Else a write that fails halfway would leave a new index
        # that points to old code.
        stamp = _stamp(Path(function.__code__.co_filename))
        name = f"{self._impl.filename_base}.{stamp}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@cache
def _stamp(path: Path) -> str:
    """A hash of a file, and of all files of the package that it draws on."""
    source = path.read_bytes()
    modules = re.findall(rb"^from dolfinx_slod\.([\w.]+) import", source, re.MULTILINE)
    files = (_PACKAGE / f"{name.decode().replace('.', '/')}.py" for name in modules)
    stamps = "".join(_stamp(file) for file in files if file.exists())
    return hashlib.sha256(source + stamps.encode()).hexdigest()[:12]
