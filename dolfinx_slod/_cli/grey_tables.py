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
        """The grey value of each local cell, ghosts included, of a mesh that lies in the box."""
        dim, cells = mesh.topology.dim, np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
        places = compute_midpoints(mesh, dim, cells)[:, :dim] / self.size * self.values.shape
        return self.values[tuple(places.astype(int).T)]


def tables_in_use(case: Case) -> dict[int, tuple[str, Table]]:
    """The key and the table of each modulus that is a table, by the position of its material."""
    key = "E" if case.problem.physics == "elasticity" else "conductivity"
    return {
        k: (f"materials.{name}.{key}", table)
        for k, (name, material) in enumerate(case.materials.items())
        if isinstance(table := getattr(material, key), tuple) and not material.void
    }


def interpolate(table: Table, greys: NDArray) -> NDArray:
    """The moduli at these grey values: linear between the pairs, and constant beyond the ends."""
    return np.interp(greys, *np.array(table).T)


def check_tables(case: Case, materials: NDArray, greys: NDArray) -> list[str]:
    """Refuse a solid with no stiffness. Return warnings about voxels outside a table's range."""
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
