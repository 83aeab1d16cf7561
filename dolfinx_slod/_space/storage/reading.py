"""Reading a coarse space, and checking that it belongs to the problem at hand."""

import json
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_slod._body.affine import rigid_weights
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.geometry import BoundingBox, cell_points
from dolfinx_slod._body.motions import repeating
from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._method.choice import Choice
from dolfinx_slod._method.method import Method, restore
from dolfinx_slod._method.patches import PatchCells, PatchFunctions
from dolfinx_slod._parallel.comm import Route, any_rank, collective
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, from_labels
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.region import Region
from dolfinx_slod._patches.repeats import fingerprint
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.cell_loads import CellLoads
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.options import Options
from dolfinx_slod._space.storage.envelope import HEADER_BYTES, verify
from dolfinx_slod._space.storage.writing import (
    Sections,
    cell_record,
    describe_space,
    supports_checksum,
)
from dolfinx_slod._space.system import CoarseSystem, coarse_system

# Fingerprints are of order one, and round-off moves them by far less than this.
_SAME_MATERIAL = 1e-10
# Bounding boxes that agree to this share of their size differ only by round-off.
_SAME_BOX = 1e-10


class _File:
    """The arrays of a verified file, of which only the parts that are asked for are read."""

    def __init__(self, path: Path, version: int) -> None:
        with path.open("rb") as file:
            file.seek(HEADER_BYTES)
            line = file.readline()
        self.version, self.description, at = (
            version,
            json.loads(line),
            Sections.after(line, version),
        )
        marks = "num_motions" in self.description, "half_mesh" in self.description["options"]
        if marks != (version > 1, version > 2):
            raise SLODError(f"{path} is corrupted: its header names another format. Restore it.")
        data = np.memmap(path, mode="r")
        self.cell_hashes = data[at.names : at.labels].view("<i8")
        self.labels = data[at.labels : at.records].view("<i8")
        self.records = data[at.records : at.numbers].view(cell_record(self.version))
        self._numbers = data[at.numbers :].view("<f8")
        self._read: dict[bytes, NDArray] = {}
        self._functions: dict[bytes, PatchFunctions] = {}

    def matrix(self, place: NDArray) -> NDArray:
        """The matrix at a place. Each is read once, so cells that shared it share it again."""
        if place.tobytes() not in self._read:
            self._read[place.tobytes()] = self._copy(place)
        return self._read[place.tobytes()]

    def functions(self, record: Any, patch: PatchCells, region: Region, bs: int) -> PatchFunctions:
        """The functions of a patch. Format 1 stores them cell by cell, rim included."""
        place = record["values"]
        if place[1] == 0:
            return PatchFunctions.none()
        key = place.tobytes() + record["coefficients"].tobytes()
        if key not in self._functions:
            rows = self._copy(place)
            values = (
                region.compact(patch, rows)
                if self.version == 1
                else rows.reshape(len(rows), bs, -1)
            )
            if self.description["options"].get("half_mesh"):
                values = values.astype(np.float32)
            relaxed = self.matrix(record["relaxed"]) if self.version > 1 else np.zeros(0)
            traction, largest, rank = self.matrix(record["figures"])
            choice = Choice(
                self.matrix(record["coefficients"]),
                traction,
                largest,
                rank,
                bool(record["dependent"]),
                relaxed if relaxed.size else None,
            )
            self._functions[key] = PatchFunctions(values, choice)
        return self._functions[key]

    def _copy(self, place: NDArray) -> NDArray:
        start, rows, columns = place
        return np.array(self._numbers[start : start + rows * columns], float).reshape(rows, columns)


def load_system(
    path: str | PathLike,
    a: ufl.Form,
    V: fem.FunctionSpace,
    bcs: Sequence[fem.DirichletBC],
    compiler: Compiler,
    method: str | Method | None,
) -> CoarseSystem:
    """Read the functions of this rank's patches. The coarse matrix is assembled anew."""
    comm = V.mesh.comm
    with collective(comm):
        if not isinstance(path, (str, PathLike)):
            raise SLODError(f"Cannot load from {path!r}. Give the path of a file.")
        version = verify(Path(path)) if comm.rank == 0 else 0
    version = comm.bcast(version)
    with collective(comm):
        file = _File(Path(path), version)

    def require(same: bool, what: str) -> None:
        if any_rank(comm, not same):
            raise SLODError(
                f"{path} was saved for {what}. Load it with the problem that it was built for, or "
                "build a new space."
            )

    coarse, description = _coarse_mesh(file, V.mesh), file.description
    require(coarse is not None, "another mesh")
    require(
        description["element"] == describe_space(V), f"another element, {description['element']}"
    )
    assert coarse is not None
    # Format 2 may hold the option "rough", which has no effect on a loaded space.
    stored = {key: value for key, value in description["options"].items() if key != "rough"}
    stored["method"] = restore(stored["method"], method)
    options = Options(**{"repair": False, "insist": True, **stored})
    layout = Layout(V, coarse, free_dofs(V, bcs), options.periodic)
    records = dict(zip(layout.cells, np.array(file.records[list(layout.cells)]), strict=True))
    same = (r["supports"] == supports_checksum(layout.cells[t]) for t, r in records.items())
    require(all(same), "other supports (Dirichlet boundary conditions)")
    with collective(comm):
        loads = _loads(file, records, layout)
        companions = {t: file.matrix(r["companions"]) for t, r in records.items()}

    form = FineForm(a, layout, compiler, options.free)
    assembly = Assembly.of(form, layout, bcs, loads, options, companions)
    if file.version > 1 and options.repairs:
        count, rigid = description["num_motions"], rigid_weights(layout.dim, layout.bs)
        motions = assembly.motions if count <= assembly.num_motions else repeating(layout, rigid)
        assembly = replace(assembly, motions=motions[:, :count])
    built = Construction(assembly)
    gaps = (fingerprint(built.problems[t].matrix) - r["material"] for t, r in records.items())
    require(all(np.abs(gap).max() <= _SAME_MATERIAL for gap in gaps), "another material or form")
    layers = {t: record["layers"].item() for t, record in records.items()}
    patches = built.patches(layers)
    require(all(len(p.cells) == records[p.centre]["patch_cells"] for p in patches), "another mesh")
    with collective(comm):
        region, bs, saved = Region(built.cells, patches), V.dofmap.index_map_bs, None
        built.solved = {p.name: file.functions(records[p.centre], p, region, bs) for p in patches}
        if file.version > 1:
            rows = [file.matrix(record["t"]) for record in records.values()]
            repairs = np.concatenate([np.zeros((0, 1 + assembly.num_motions)), *rows])
            saved = repairs[:, 0] > 0, repairs[repairs[:, 0] > 0, 1:]
    return coarse_system(built, layers, SolverOptions(), saved=saved)


def _coarse_mesh(file: _File, mesh: Mesh) -> CoarseMesh | None:
    """Match the fine cells to the saved ones by their midpoints; None if they differ."""
    comm = mesh.comm
    box = BoundingBox.of(mesh)
    count = len(file.cell_hashes)
    description = file.description
    if (
        description["cell_type"] != mesh.topology.cell_name()
        or count != mesh.topology.index_map(mesh.topology.dim).size_global
        or (
            np.abs(np.array(description["bounding_box"]) - [box.low, box.high])
            > _SAME_BOX * box.size
        ).any()
    ):
        return None
    # Each rank reads a slice. Saved and present cells meet on the rank that their hash selects.
    share = slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    saved, names = np.array(file.cell_hashes[share]), box.hashes(cell_points(mesh).mean(axis=0))
    to_meeting, asking = Route(comm, saved % comm.size), Route(comm, names % comm.size)
    saved, labels = to_meeting.forward(saved), to_meeting.forward(np.array(file.labels[share]))
    names = asking.forward(names)
    order = np.argsort(saved)
    if any_rank(comm, not np.array_equal(saved[order], np.sort(names))):
        return None
    labels = asking.back(labels[order[np.searchsorted(saved[order], names)]])
    return from_labels(mesh, labels, tuple(description["boxes"] or ()) or None)


def _loads(file: _File, records: dict[int, Any], layout: Layout) -> CellLoads:
    bs, description = layout.V.dofmap.index_map_bs, file.description
    forces = np.zeros((layout.num_slots, bs, description["num_loads"]))
    prescribed = np.zeros((layout.num_slots, bs, description["num_dirichlet"]))
    for index, record in records.items():
        for name, array in (("forces", forces), ("prescribed", prescribed)):
            part = array[layout.slots[index]]
            part[:] = file.matrix(record[name]).reshape(part.shape)
    return CellLoads(forces, prescribed, {})
