"""The distributed mesh of a case, with a material in each cell."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import psutil
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh, create_box, create_mesh, create_rectangle

import dolfinx_slod as slod
from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.errors import CaseError, FileFault, blame
from dolfinx_slod._cli.limits import check_count
from dolfinx_slod._cli.readers.image import Voxels, read_image
from dolfinx_slod._cli.readers.labels import match_materials
from dolfinx_slod._cli.readers.mesh import Group, read_mesh
from dolfinx_slod._cli.readers.pictures import Raster
from dolfinx_slod._fem.comm import collective

# Less than any run needs for a fine cell, by dimension.
_LEAST_BYTES = {2: 1000, 3: 4000}


@dataclass(frozen=True)
class Domain:
    """A mesh, the position of each cell's material in the case, and the tags of its boundary."""

    mesh: Mesh
    materials: fem.Function
    groups: list[Group]
    files: tuple[Path, ...]

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim


def create_domain(comm: MPI.Comm, case: Case, folder: Path) -> Domain:
    """Read or generate the geometry on rank 0, and distribute it."""
    geometry, names = case.geometry, list(case.materials)
    if geometry.mesh is not None:
        return _from_file(comm, case, folder)
    if geometry.image is not None:
        voxels = comm.bcast(on_root(comm, lambda: read_image(geometry, names, folder)))
        cells = [n * geometry.refine for n in voxels.materials.shape]
    else:
        voxels = comm.bcast(on_root(comm, lambda: _generate(case)))
        cells = list(geometry.cells or ())
    _check_memory(comm, math.prod(cells), len(cells))
    corners: list = [np.zeros(len(cells)), np.array(voxels.size)]
    if len(cells) == 2:
        mesh = create_rectangle(comm, corners, cells, CellType.quadrilateral)
    else:
        mesh = create_box(comm, corners, cells, CellType.hexahedron)
    materials = slod.image_coefficient(mesh, voxels.materials, axes="xyz"[: len(cells)])
    return Domain(mesh, materials, [], voxels.files)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Work on rank 0. All ranks raise what it raises."""
    with collective(comm):
        return work() if comm.rank == 0 else None


def _generate(case: Case) -> Voxels:
    geometry = case.geometry
    cells = geometry.cells or ()
    try:
        check_count(math.prod(cells), "cells", "use fewer")
    except FileFault as fault:
        raise CaseError("geometry.cells", str(fault)) from None
    size = geometry.size or tuple(n / max(cells) for n in cells)
    labels = np.zeros((1,) * len(cells), dtype=np.uint8)
    if geometry.microstructure == "paper":
        return Voxels(labels, size)
    if geometry.microstructure == "inclusions":
        with blame("geometry.fraction"):
            labels = slod.random_inclusions(
                cells, radius=geometry.radius, fraction=geometry.fraction, seed=geometry.seed
            )
    source = f'"{geometry.microstructure}"'
    return Voxels(match_materials(labels, Raster(labels), list(case.materials), None, source), size)


def _from_file(comm: MPI.Comm, case: Case, folder: Path) -> Domain:
    data = on_root(comm, lambda: read_mesh(case.geometry, list(case.materials), folder))
    empty = data and dataclasses.replace(data, points=data.points[:0], cells=data.cells[:0])
    everywhere = comm.bcast(empty)
    data = data or everywhere
    shape, degree = vtk_cells.CELL_TYPES[data.cell_type]
    dim = data.points.shape[1]
    _check_memory(comm, len(data.materials), dim)
    element = basix.ufl.element("Lagrange", shape, degree, shape=(dim,))
    cells = data.cells[:, vtk_cells.from_vtk(shape, data.cells.shape[1])]
    mesh = create_mesh(comm, cells, ufl.Mesh(element), data.points)
    materials = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    dofs = materials.function_space.dofmap.list[:, 0]
    materials.x.array[dofs] = data.materials[mesh.topology.original_cell_index]
    return Domain(mesh, materials, data.groups, data.files)


def _check_memory(comm: MPI.Comm, cells: int, dim: int) -> None:
    """Refuse early: the mesh alone could exhaust the memory before a build is ever estimated."""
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
    Q = domain.materials.function_space
    owned = domain.materials.x.array[: Q.dofmap.index_map.size_local].astype(int)
    counts = domain.mesh.comm.allreduce(np.bincount(owned, minlength=len(case.materials) or 1))
    return dict(zip(case.materials, counts.tolist(), strict=False))
