"""Put results in place only once all of them are written."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._parallel.comm import collective

# The report goes last, so that whoever waits for it finds the rest.
FIELDS, PICTURE, REPORT = _FILES = ("fields.vtu", "picture.png", "report.json")
CURVES, PLOT = _OF_A_SWEEP = ("curves.csv", "curves.png")

_KEY = "output.directory"


def files_of(analysis: str) -> tuple[str, ...]:
    """The files that an analysis writes."""
    return _OF_A_SWEEP + _FILES if analysis == "harmonic" else _FILES


def _replaced(folder: Path, analysis: str) -> tuple[str, ...]:
    """The files of this run and of the one before. Curves that no sweep wrote are the user's."""
    try:
        report = json.loads((folder / REPORT).read_bytes())
        earlier = report["inputs"]["case"]["problem"]["analysis"]
    except (OSError, ValueError, LookupError, TypeError):
        earlier = analysis
    return max(files_of(analysis), files_of(earlier), key=len)


def check_folder(folder: Path, analysis: str, inputs: Iterable[Path]) -> None:
    """Refuse, before the work and without creating it, a folder that cannot take the results."""
    existing = next(
        p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p)
    )
    if not existing.is_dir():
        raise CaseError(_KEY, f"{existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise CaseError(_KEY, f"{existing} is not writable")
    for target in filter(os.path.exists, (folder / name for name in _replaced(folder, analysis))):
        if target.is_dir() or any(target.samefile(path) for path in inputs):
            what = "a folder" if target.is_dir() else "an input of the case"
            raise CaseError(_KEY, f"the results would replace {target}, which is {what}")


@contextmanager
def staged(comm: MPI.Comm, folder: Path, analysis: str) -> Iterator[Path]:
    """A scratch folder for rank 0 to write the files to. They move into ``folder`` on success.

    What the earlier run wrote and this one has not is removed. Other files are never touched.
    """
    scratch = None
    try:
        with collective(comm):
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
        yield scratch or folder
        with collective(comm):
            if scratch is not None:
                _swap_in(scratch, folder, _replaced(folder, analysis))
    except OSError as error:
        raise CaseError(_KEY, f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def _swap_in(scratch: Path, folder: Path, names: tuple[str, ...]) -> None:
    """Replace all files or none."""
    new = [name for name in names if (scratch / name).exists()]
    for name in new:
        with (scratch / name).open("rb+") as file:
            os.fsync(file.fileno())
    for name in names:
        if (folder / name).exists():
            try:
                os.link(folder / name, scratch / f"earlier-{name}")
            except OSError:
                shutil.copy2(folder / name, scratch / f"earlier-{name}")
    try:
        for name in names:
            if name in new:
                os.replace(scratch / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except BaseException:
        for name in (name for name in names if not (scratch / name).exists()):
            if (scratch / f"earlier-{name}").exists():
                os.replace(scratch / f"earlier-{name}", folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        raise
