"""Write fields as one compressed VTU file, whatever the number of ranks."""

from base64 import b64encode
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from imagecodecs import deflate_encode
from numpy.typing import NDArray

from dolfinx_slod._parallel.comm import collective

# The bytes that are compressed at a time, as VTK does.
_BLOCK = 2**15
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
# VTK's numbers for the cells of degree 1 and 2.
_CELLS = {
    "triangle": (5, 22),
    "quadrilateral": (9, 28),
    "tetrahedron": (10, 24),
    "hexahedron": (12, 29),
}


def write_fields(path: Path, V: fem.FunctionSpace, fields: dict[str, fem.Function]) -> None:
    """Functions in V become point data, and piecewise constant ones cell data.

    Each rank compresses its own part, and rank 0 writes one array at a time.
    """
    comm = V.mesh.comm
    for number, part in enumerate(_document(V, fields)):
        with collective(comm):
            if comm.rank == 0:
                with path.open("ab" if number else "wb") as file:
                    file.write(part)


def _document(V: fem.FunctionSpace, fields: dict[str, fem.Function]) -> Iterator[bytes]:
    mesh, nodes, comm = V.mesh, V.dofmap.index_map, V.mesh.comm
    cells, shape = mesh.topology.index_map(mesh.topology.dim), mesh.topology.cell_type
    yield (
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" '
        'byte_order="LittleEndian" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{nodes.size_global}" NumberOfCells="{cells.size_global}">\n'
        "<Points>\n"
    ).encode()
    yield _array(comm, "Points", V.tabulate_dof_coordinates()[: nodes.size_local])
    yield b"</Points>\n<Cells>\n"
    dofs, kind = V.dofmap.list[: cells.size_local], _CELLS[shape.name][V.ufl_element().degree - 1]
    to_vtk = np.argsort(cell_perm_vtk(shape, dofs.shape[1]))
    yield _array(comm, "connectivity", nodes.local_to_global(dofs[:, to_vtk].ravel()))
    yield _array(comm, "offsets", dofs.shape[1] * (1 + np.arange(*cells.local_range)))
    yield _array(comm, "types", np.full(len(dofs), kind, dtype=np.uint8))
    yield b"</Cells>\n"
    for section, of_cells in (("PointData", False), ("CellData", True)):
        yield f"<{section}>\n".encode()
        for name, field in fields.items():
            if (field.ufl_element().degree == 0) == of_cells:
                dofmap = field.function_space.dofmap
                rows = dofmap.list[: len(dofs), 0] if of_cells else slice(nodes.size_local)
                values = field.x.array.reshape(-1, dofmap.bs)[rows]
                # ParaView takes only three components for a vector.
                values = np.pad(values, [(0, 0), (0, 1)]) if dofmap.bs == 2 else values
                yield _array(comm, name, values[:, 0] if dofmap.bs == 1 else values)
        yield f"</{section}>\n".encode()
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _array(comm: MPI.Comm, name: str, rows: NDArray) -> bytes:
    """The XML element that holds the rows of all ranks. Only rank 0 gets it."""
    own = np.ascontiguousarray(rows).tobytes()
    sizes = comm.allgather(len(own))
    # VTK needs all blocks but the last to be full, so a rank fills up with the next ranks' bytes.
    skipped = -sum(sizes[: comm.rank]) % _BLOCK
    following, total = comm.allgather(own[:_BLOCK])[comm.rank + 1 :], sum(sizes)
    data = memoryview(own + b"".join(following)[:_BLOCK])
    starts = range(skipped, len(own), _BLOCK)
    parts = comm.gather([deflate_encode(data[k : k + _BLOCK], level=1) for k in starts])
    if parts is None:
        return b""
    blocks = [block for part in parts for block in part]
    header = np.array([len(blocks), _BLOCK, (total - 1) % _BLOCK + 1, *map(len, blocks)], "<u4")
    components = f' NumberOfComponents="{rows.shape[1]}"' if rows.ndim > 1 else ""
    tag = f'<DataArray type="{_TYPES[rows.dtype.name]}" Name="{name}"{components} format="binary">'
    encoded = b64encode(header.tobytes()) + b64encode(b"".join(blocks))
    return tag.encode() + b"\n" + encoded + b"\n</DataArray>\n"
