"""Write fields as one compressed VTU file, whatever the number of ranks."""

from pathlib import Path

import meshio
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._cli import vtk_cells
from dolfinx_slod._fem.comm import collective


def write_fields(path: Path, V: fem.FunctionSpace, fields: dict[str, fem.Function]) -> None:
    """Functions in V become point data, and piecewise constant ones cell data."""
    mesh, nodes = V.mesh, V.dofmap.index_map
    owned = mesh.topology.index_map(mesh.topology.dim).size_local

    def gathered(local: NDArray) -> NDArray:
        return np.concatenate(mesh.comm.gather(local) or [local[:0]])

    shape, dofs = mesh.topology.cell_type.name, V.dofmap.list[:owned]
    to_vtk = np.argsort(vtk_cells.from_vtk(shape, dofs.shape[1]))
    cells = gathered(nodes.local_to_global(dofs[:, to_vtk].ravel()).reshape(dofs.shape))
    points = gathered(V.tabulate_dof_coordinates()[: nodes.size_local])
    point_data, cell_data = {}, {}
    for name, field in fields.items():
        dofmap = field.function_space.dofmap
        values = field.x.array.reshape(-1, dofmap.bs)
        # ParaView takes only three components for a vector.
        values = (
            values[:, 0] if dofmap.bs == 1 else np.pad(values, [(0, 0), (0, int(dofmap.bs == 2))])
        )
        if field.ufl_element().degree == 0:
            cell_data[name] = [gathered(values[dofmap.list[:owned, 0]])]
        else:
            point_data[name] = gathered(values[: nodes.size_local])

    kind = (shape, V.ufl_element().degree)
    (cell_type,) = (name for name, other in vtk_cells.CELL_TYPES.items() if other == kind)
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            meshio.vtu.write(path, meshio.Mesh(points, [(cell_type, cells)], point_data, cell_data))
