"""Put results in place only once all of them are written."""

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
FIELDS, PICTURE, REPORT = FILES = ("fields.vtu", "picture.png", "report.json")

_KEY = "output.directory"


def check_folder(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before the work and without creating it, a folder that cannot take the results."""
    existing = next(
        p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p)
    )
    if not existing.is_dir():
        raise CaseError(_KEY, f"{existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise CaseError(_KEY, f"{existing} is not writable")
    for target in filter(os.path.exists, (folder / name for name in FILES)):
        if target.is_dir() or any(target.samefile(path) for path in inputs):
            what = "a folder" if target.is_dir() else "an input of the case"
            raise CaseError(_KEY, f"the results would replace {target}, which is {what}")


@contextmanager
def staged(comm: MPI.Comm, folder: Path) -> Iterator[Path]:
    """A scratch folder for rank 0 to write FILES to. They move into ``folder`` on success.

    If the picture is missing, an earlier one is removed. Other files are never touched.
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
                _swap_in(scratch, folder)
    except OSError as error:
        raise CaseError(_KEY, f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def _swap_in(scratch: Path, folder: Path) -> None:
    """Replace all files or none."""
    new = [name for name in FILES if name != PICTURE or (scratch / name).exists()]
    for name in new:
        with (scratch / name).open("rb+") as file:
            os.fsync(file.fileno())
    for name in FILES:
        if (folder / name).exists():
            try:
                os.link(folder / name, scratch / f"earlier-{name}")
            except OSError:
                shutil.copy2(folder / name, scratch / f"earlier-{name}")
    try:
        for name in FILES:
            if name in new:
                os.replace(scratch / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except BaseException:
        for name in (name for name in FILES if not (scratch / name).exists()):
            if (scratch / f"earlier-{name}").exists():
                os.replace(scratch / f"earlier-{name}", folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        raise
