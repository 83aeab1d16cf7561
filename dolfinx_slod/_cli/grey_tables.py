"""Moduli that follow the grey value of each voxel, by a table in the case."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints
from numpy.typing import NDArray

from dolfinx_slod._cli.case.schema import Case, Table
from dolfinx_slod._cli.errors import CaseError


@dataclass(frozen=True)
class Greys:
    """The grey values of an image, indexed [x, y, z], and the size of its box."""

    values: NDArray
    size: tuple[float, ...]

    def in_cells(self, mesh: Mesh) -> NDArray:
        """The value in each cell of any part of the box, with ghosts."""
        dim, cells = mesh.topology.dim, np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
        places = compute_midpoints(mesh, dim, cells)[:, :dim] / self.size * self.values.shape
        return self.values[tuple(places.astype(int).T)]


def tables_in_use(case: Case) -> dict[int, tuple[str, Table]]:
    """For the position of each material that has one, the key and the table of its modulus."""
    key = "E" if case.problem.physics == "elasticity" else "conductivity"
    return {
        k: (f"materials.{name}.{key}", table)
        for k, (name, material) in enumerate(case.materials.items())
        if isinstance(table := getattr(material, key), tuple) and not material.void
    }


def interpolate(table: Table, greys: NDArray) -> NDArray:
    """Linear between the pairs, and constant beyond the first and the last."""
    return np.interp(greys, *np.array(table).T)


def check_tables(case: Case, materials: NDArray, greys: NDArray) -> list[str]:
    """Refuse a solid with no stiffness. Returns what to say of voxels beyond a table."""
    said = []
    for k, (key, table) in tables_in_use(case).items():
        own, (low, _), (high, _) = greys[materials == k], table[0], table[-1]
        if (empty := own[interpolate(table, own) == 0]).size:
            raise CaseError(
                key,
                f"is 0 for {empty.size:,} voxels, with grey values from {empty.min():g} to "
                f"{empty.max():g}; make them pores, with geometry.thresholds and a material that "
                "has void = true, or keep the table above 0",
            )
        if count := np.count_nonzero((own < low) | (own > high)):
            said.append(
                f"{key} covers the grey values from {low:g} to {high:g}, but its voxels have "
                f"{own.min():g} to {own.max():g}; the {count:,} outside take the nearer end's value"
            )
    return said
