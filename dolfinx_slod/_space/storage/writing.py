"""Writing a coarse space. The format is described in docs/file-format.md."""

import hashlib
import json
import os
import stat
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._parallel.comm import collective, count_before
from dolfinx_slod._patches.repeats import fingerprint
from dolfinx_slod._space.storage.envelope import FORMAT_VERSION, HEADER_BYTES, seal
from dolfinx_slod._space.system import CoarseSystem

#: The matrices of a coarse cell. Its record locates each by start, rows and columns.
MATRICES = (
    "companions",
    "forces",
    "prescribed",
    "values",
    "coefficients",
    "figures",
    "relaxed",
    "t",
)


def cell_record(version: int) -> np.dtype:
    """The record of a coarse cell, in a format version."""
    return np.dtype(
        [
            ("layers", "<i8" if version == 1 else "<f8"),
            ("patch_cells", "<i8"),
            ("dependent", "<i8"),
            ("supports", "<i8"),
            ("material", "<f8", (2,)),
            *((name, "<i8", (3,)) for name in MATRICES[: 6 if version == 1 else None]),
        ]
    )


def describe_space(V: fem.FunctionSpace) -> dict[str, object]:
    """What must be the same about the element when a space is loaded."""
    element = V.ufl_element()
    return {"degree": element.degree, "components": V.dofmap.index_map_bs}


def supports_checksum(cell: Cell) -> int:
    """A checksum of which dofs of a cell have Dirichlet conditions."""
    return zlib.crc32(cell.free.tobytes())


@dataclass(frozen=True)
class Sections:
    """Where in the file each array starts, in bytes."""

    names: int
    labels: int
    records: int
    numbers: int

    @classmethod
    def after(cls, line: bytes, version: int) -> "Sections":
        """The sections that follow this line of description."""
        description = json.loads(line)
        names, size = HEADER_BYTES + len(line), 8 * description["fine_cells"]
        table = cell_record(version).itemsize * description["coarse_cells"]
        return cls(names, names + size, names + 2 * size, names + 2 * size + table)


def save_system(system: CoarseSystem, path: str | PathLike) -> None:
    """Write a new file beside ``path``, one rank after the other, and then rename it."""
    comm = system.assembly.layout.comm
    with collective(comm):
        if not isinstance(path, (str, PathLike)):
            raise SLODError(f"Cannot save to {path!r}. Give the path of a file.")
        with _explained(path):
            target = Path(os.path.realpath(os.fsdecode(path)))
            earlier = _earlier_file(target)
    target = comm.bcast(target)
    draft = comm.bcast(target.with_name(f".{uuid.uuid4().hex}.partial"))
    share = _share(system)
    try:
        for turn in range(comm.size):
            with collective(comm), _explained(path):
                if comm.rank == 0 == turn:
                    # The earlier file may be private, so its successor starts out so.
                    draft.touch(0o600 if earlier else 0o666, exist_ok=False)
                if comm.rank == turn:
                    with draft.open("r+b") as file:
                        for offset, array in share:
                            file.seek(offset)
                            file.write(array.data)
        with collective(comm), _explained(path):
            if comm.rank == 0:
                seal(draft)
                if earlier:
                    _inherit(draft, earlier)
                os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _explained(path: str | PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise SLODError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. Any earlier file "
            "is unchanged. Check that the folder exists, has room, and is seen by every rank."
        ) from error


def _earlier_file(target: Path) -> os.stat_result | None:
    """The status of the file that is going to be replaced, if there is one."""
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise SLODError(f"Cannot save to {target}, a folder or device. Give the path of a file.")
    return status


def _inherit(draft: Path, earlier: os.stat_result) -> None:
    """Give the draft the owner, group and permissions of the earlier file, as far as allowed."""
    for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
        with suppress(OSError):
            os.chown(draft, owner, group)
    # Another group must not gain what the earlier one was allowed.
    lost = 0 if draft.stat().st_gid == earlier.st_gid else stat.S_IRWXG
    with suppress(OSError):  # Some file systems have no permissions.
        draft.chmod(stat.S_IMODE(earlier.st_mode) & ~lost)


def _description(system: CoarseSystem) -> bytes:
    built = system.assembly
    layout, topology = built.layout, built.layout.V.mesh.topology
    description = {
        "options": {k: v for k, v in built.options.described.items() if k != "cache_bytes"},
        "element": describe_space(layout.V),
        "cell_type": topology.cell_name(),
        "bounding_box": [layout.box.low.tolist(), layout.box.high.tolist()],
        "fine_cells": topology.index_map(topology.dim).size_global,
        "coarse_cells": layout.coarse.num_cells,
        "boxes": layout.grid,
        "num_motions": built.num_motions,
        "num_loads": built.loads.forces.shape[2],
        "num_dirichlet": built.loads.prescribed.shape[2],
    }
    text = json.dumps(description, default=lambda number: number.item()).encode()
    return text.ljust(len(text) // 8 * 8 + 7) + b"\n"


def _share(system: CoarseSystem) -> list[tuple[int, NDArray]]:
    """The arrays that this rank writes, each with its place in the file."""
    built = system.assembly
    layout, pool = built.layout, _Pool()
    records = np.zeros(len(layout.cells), cell_record(FORMAT_VERSION))
    # A row for each function: whether it is in the basis, and then its t.
    repairs = np.zeros((len(system.kept), 1 + built.num_motions))
    repairs[system.kept] = np.column_stack([np.ones(len(system.basis.t)), system.basis.t])
    repairs_of = np.split(repairs, np.cumsum([len(f.values) for f in system.complete]))
    for k, (patch, functions) in enumerate(zip(system.basis.patches, system.complete, strict=True)):
        index, choice = patch.centre, functions.choice
        slots, problem = layout.slots[index], built.problems[index]
        loads = (built.loads.forces[slots], built.loads.prescribed[slots])
        matrices = (
            problem.companions,
            *(array.reshape(len(array), -1) for array in loads),
            functions.values,
            choice.coefficients,
            np.array([choice.traction, choice.max_coefficient, choice.rank]),
            np.zeros((0, 0)) if choice.relaxed is None else choice.relaxed,
            repairs_of[k],
        )
        records[k] = (
            system.layers[index],
            len(patch.cells),
            choice.dependent,
            supports_checksum(layout.cells[index]),
            fingerprint(problem.matrix),
            *map(pool.add, matrices),
        )
    before, cells_before = (
        count_before(layout.comm, n) for n in (pool.size, len(layout.cell_hashes))
    )
    for name in MATRICES:
        records[name][:, 0] += before

    line = layout.comm.bcast(_description(system))
    at = Sections.after(line, FORMAT_VERSION)
    return [
        (HEADER_BYTES, np.frombuffer(line, dtype=np.uint8)),
        (at.names + 8 * cells_before, layout.cell_hashes.astype("<i8")),
        (at.labels + 8 * cells_before, layout.coarse.labels.astype("<i8")),
        *(
            (at.records + records.itemsize * t, records[k : k + 1])
            for k, t in enumerate(layout.cells)
        ),
        *((at.numbers + 8 * (before + start), flat) for start, flat in pool.runs.values()),
    ]


class _Pool:
    """Lines up matrices one after the other, equal ones only once."""

    def __init__(self) -> None:
        self.size = 0
        self.runs: dict[bytes, tuple[int, NDArray]] = {}
        # Holding each matrix keeps its id from being used again.
        self._seen: dict[int, tuple[NDArray, int]] = {}

    def add(self, matrix: NDArray) -> tuple[int, ...]:
        if id(matrix) not in self._seen:
            flat = np.ascontiguousarray(matrix, dtype="<f8").ravel()
            digest = hashlib.sha256(flat.data).digest()
            if digest not in self.runs:
                self.runs[digest] = (self.size, flat)
                self.size += len(flat)
            self._seen[id(matrix)] = (matrix, self.runs[digest][0])
        return self._seen[id(matrix)][1], len(matrix), prod(matrix.shape[1:])
