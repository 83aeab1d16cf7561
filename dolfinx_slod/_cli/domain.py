"""The distributed mesh of a case, with a material in each cell."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod import io
from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.generated import generate
from dolfinx_slod._cli.grey_tables import Greys, check_tables, tables_in_use
from dolfinx_slod._cli.regions import read_regions
from dolfinx_slod._cli.sides import out_of_reach
from dolfinx_slod._cli.voxels import Voxels, read_voxels
from dolfinx_slod._parallel.comm import collective

# A lower bound on the memory that a run needs for each fine cell, by dimension.
_LEAST_BYTES = {2: 800, 3: 2000}


@dataclass(frozen=True)
class Domain:
    """A mesh, the position of each cell's material in the case, and the tags of its boundary.

    Attributes:
        box: The lowest and the highest corner of the sample, pores included.
        pores: The volume of each void material; None if the case has none.
        dropped: The number of solid cells that were left out, and their volume.
        voxel_size: The voxel size that a volume file states, if it was used.
        warning: What the readers found odd about the files.
        greys: The grey values of the image, if a modulus is a table.
    """

    mesh: Mesh
    materials: fem.Function
    box: NDArray
    groups: list[io.Group]
    files: tuple[Path, ...]
    pores: dict[str, float] | None = None
    dropped: tuple[int, float] = (0, 0.0)
    voxel_size: float | tuple[float, ...] | None = None
    warning: str | None = None
    greys: Greys | None = None

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim

    @property
    def labels(self) -> NDArray:
        """The position of each owned cell's material."""
        return cell_values(self.materials)[:, 0].astype(int)


def create_domain(comm: MPI.Comm, case: Case, folder: Path) -> Domain:
    """Read or generate the geometry on rank 0, and distribute it. An image's pores are left out."""
    geometry, names = case.geometry, list(case.materials)
    if geometry.mesh is not None:
        return _from_file(comm, case, folder)
    if geometry.image is not None:
        voxels = comm.bcast(on_root(comm, lambda: _read_voxels(case, folder)))
        cells = [n * geometry.refine for n in voxels.materials.shape]
    else:
        voxels = comm.bcast(on_root(comm, lambda: generate(case)))
        cells = list(geometry.cells or ())
    counts = np.bincount(voxels.materials.ravel(), minlength=len(names))
    shares, void = counts / counts.sum(), void_materials(case)
    if shares[void].sum() > 1 - 0.5 / counts.sum():
        raise CaseError("materials", "every cell is void; check the labels, and any thresholds")
    _check_memory(comm, round(math.prod(cells) * (1 - shares[void].sum())), len(cells))
    labels = voxels.materials
    for axis, count in enumerate(cells):
        labels = labels.repeat(count // labels.shape[axis], axis)
    lost = 0
    if void:
        loose = out_of_reach(~np.isin(labels, void), case)
        labels[loose], lost = void[0], int(loose.sum())
    solid = slod.voxel_mesh(comm, labels, axes="xyz"[: len(cells)], void=void, keep="all")
    # Stretched afterwards, the mesh ends exactly at its size; a sum of voxels would be rounded.
    x = solid.mesh.geometry.x[:, : len(cells)]
    x[:] = x.round() / cells * voxels.size
    pores = {names[k]: float(shares[k]) * math.prod(voxels.size) for k in void} or None
    return Domain(
        solid.mesh,
        cell_field(solid.mesh, solid.cell_tags.values),
        np.array([np.zeros(len(cells)), voxels.size]),
        [],
        voxels.files,
        pores,
        dropped=(lost, lost / labels.size * math.prod(voxels.size)),
        voxel_size=voxels.voxel_size,
        warning=voxels.warning,
        greys=None if voxels.greys is None else Greys(voxels.greys, voxels.size),
    )


def _read_voxels(case: Case, folder: Path) -> Voxels:
    graded = bool(tables_in_use(case))
    voxels = read_voxels(case.geometry, list(case.materials), folder, graded=graded)
    said = [] if voxels.greys is None else check_tables(case, voxels.materials, voxels.greys)
    warning = ". Also, ".join(filter(None, [voxels.warning, *said])) or None
    return dataclasses.replace(voxels, warning=warning)


def void_materials(case: Case) -> list[int]:
    """The positions of the void materials in the case."""
    return [k for k, material in enumerate(case.materials.values()) if material.void]


def cell_field(mesh: Mesh, values: NDArray) -> fem.Function:
    """A piecewise constant function, from its values on the owned cells."""
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.x.array[field.function_space.dofmap.list[: len(values), 0]] = values
    field.x.scatter_forward()
    return field


def cell_values(field: fem.Function) -> NDArray:
    """The inverse of :func:`cell_field`, with a row for each cell."""
    V = field.function_space
    return field.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: _owned(V.mesh), 0]]


def owned_volumes(mesh: Mesh) -> NDArray:
    """The volume of each owned cell."""
    V = fem.functionspace(mesh, ("DG", 0))
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(V) * ufl.dx))
    return volumes.array[V.dofmap.list[: _owned(mesh), 0]]


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Call ``work`` on rank 0 only. If it fails, all ranks raise its error."""
    with collective(comm):
        return work() if comm.rank == 0 else None


def _from_file(comm: MPI.Comm, case: Case, folder: Path) -> Domain:
    plane = case.problem.plane if case.problem.physics == "elasticity" else None
    data, index, warning = read_regions(comm, case.geometry, list(case.materials), folder, plane)
    mesh, dim = data.mesh, data.mesh.topology.dim
    _check_memory(comm, len(index), dim)
    materials = cell_field(mesh, index[mesh.topology.original_cell_index[: _owned(mesh)]])
    groups = [group for group in data.groups if group.dim < dim]
    return Domain(mesh, materials, bounding_box(mesh), groups, data.files, warning=warning)


def _owned(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _check_memory(comm: MPI.Comm, cells: int, dim: int) -> None:
    """Refuse early: the memory could run out before a build is ever estimated."""
    machines = dict(comm.allgather((MPI.Get_processor_name(), psutil.virtual_memory().total)))
    needed, total = cells * _LEAST_BYTES[dim], sum(machines.values())
    if needed > total:
        raise CaseError(
            "geometry",
            f"{cells:,} cells need over {needed / 2**30:.0f} GiB, and there are "
            f"{total / 2**30:.0f}; use a smaller piece, or more machines",
        )


def cell_counts(domain: Domain, case: Case) -> dict[str, int]:
    """The number of cells of each material."""
    counts = domain.mesh.comm.allreduce(
        np.bincount(domain.labels, minlength=len(case.materials) or 1)
    )
    return dict(zip(case.materials, counts.tolist(), strict=False))
