"""The lines of a deck, with those of the files that it includes."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from dolfinx_slod._io.errors import FileFault
from dolfinx_slod._io.limits import check_bytes
from dolfinx_slod._io.paths import beside
from dolfinx_slod._io.text import decode

# Files that are included again and again may add this many lines, or multiply the deck by this.
_SPARE_LINES, _MOST_GROWTH = 2**20, 100


def deck_lines[T](path: Path, scan: Callable[[str], Iterable[T | Path]]) -> Iterator[T]:
    """``scan`` gives the lines of a text, and a path where a file is included.

    Each file is read once, and the whole is measured before any of it is handed out.
    """
    files: dict[Path, list[T | Path]] = {}
    lengths: dict[Path, int] = {}
    sizes: list[int] = []

    def load(file: Path) -> Path:
        if (key := file.resolve()) in files and key not in lengths:
            raise FileFault(f"its INCLUDE lines go round in a circle, back to {file.name}")
        if key not in files:
            sizes.append(file.stat().st_size)
            check_bytes(sum(sizes))
            files[key] = lines = []
            for line in scan(decode(file.read_bytes())):
                lines.append(load(_find(line, file, path)) if isinstance(line, Path) else line)
            lengths[key] = len(lines) + sum(lengths[x] for x in lines if isinstance(x, Path))
        return key

    def expanded(key: Path) -> Iterator[T]:
        for line in files[key]:
            if isinstance(line, Path):
                yield from expanded(line)
            else:
                yield line

    top = load(path)
    if lengths[top] > _SPARE_LINES + _MOST_GROWTH * sum(map(len, files.values())):
        raise FileFault(
            f"its INCLUDE lines repeat files, to {lengths[top]:,} lines; include each only once"
        )
    return expanded(top)


def _find(name: Path, including: Path, top: Path) -> Path:
    """Solvers differ in whether a name starts from the including file, or from the main one."""
    try:
        return beside(including, str(name))
    except FileFault:
        return beside(top, str(name))
