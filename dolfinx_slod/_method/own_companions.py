"""Companions that a user's function makes: what it sees of a cell, and the checks of its result."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.companions import independent_columns


class CoarseCell:
    """A :class:`Method` makes the companions of a coarse cell from this view of it.

    The cell's dofs run node by node, with the components of a node side by side. They include
    those with a Dirichlet condition. A cell that spans a whole period lists a node on the periodic
    sides once, on the lower side.

    Attributes:
        coordinates: This has a row for each node, and a column for each axis of the mesh.
        volumes: This is the integral of each node's shape function over the cell.
    """

    def __init__(self, cell: Cell, elements: NDArray, volumes: NDArray) -> None:
        assert cell.extent is not None
        self._cell, self._elements = cell, elements
        self.coordinates, self.volumes = cell.extent.nearest(cell.coordinates), volumes.copy()

    @cached_property
    def matrix(self) -> csr_array:
        """The form assembled over this cell alone, as a sparse array of SciPy."""
        every_dof = np.ones_like(self._cell.free)
        return SparseMatrix.assemble(self._elements, self._cell.connectivity, every_dof).to_scipy()


def own_companions(
    function: Callable[[CoarseCell], ArrayLike], cell: Cell, elements: NDArray, volumes: NDArray
) -> NDArray:
    """The function's columns on the free dofs, over the cell's volume as the paper's are."""
    assert cell.extent is not None
    place = ", ".join(f"{x:.4g}" for x in cell.extent.centre)
    rule = f"On the coarse cell at ({place}), the function given as companions"
    try:
        columns = np.asarray(function(CoarseCell(cell, elements, volumes)))
    except Exception as error:
        raise SLODError(f"{rule} raised {type(error).__name__}: {error}") from error
    if columns.ndim != 2 or len(columns) != cell.free.size or columns.dtype.kind not in "iuf":
        raise SLODError(
            f"{rule} returned {columns.dtype} of shape {columns.shape}. It must return a dense "
            f"array of real numbers, with a row for each of the cell's {cell.free.size} dofs and a "
            "column for each companion."
        )
    if not np.isfinite(columns).all():
        raise SLODError(f"{rule} returned NaN or infinity.")
    columns = columns.astype(float) / volumes.sum()
    if not independent_columns(columns).all():
        raise SLODError(
            f"{rule} returned columns that are zero or linearly dependent. Return fewer, or use "
            "larger coarse cells."
        )
    # Supports can leave a column with nothing of its own to act on.
    columns = columns[cell.free.ravel()]
    return np.ascontiguousarray(columns[:, independent_columns(columns)])
