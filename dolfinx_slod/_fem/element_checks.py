"""Refusing element matrices that no sound material gives, and saying where they are."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.geometry import describe_point
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._local import definiteness

_FAULTS = {
    definiteness.NOT_FINITE: (
        "The stiffness is NaN or infinite in {where}. Check the coefficients there (is ν = 0.5?), "
        "and that the cells are not flat."
    ),
    definiteness.UNSYMMETRIC: (
        "The form is not symmetric, in {where}. Only symmetric positive definite forms are "
        "supported: remove convection or other unsymmetric terms."
    ),
    definiteness.NEGATIVE: (
        "The stiffness is negative in {where}, so the form is indefinite. Check the sign of the "
        "coefficients there. The form must be positive definite."
    ),
    definiteness.VOID: (
        "The stiffness is zero in {where}. Give voids a small stiffness instead, such as 1e-6 of "
        "the solid's, or remove them from the mesh; and check that dx(tag) covers every cell."
    ),
    definiteness.INDEFINITE: (
        "The form is indefinite: some deformation has negative stiffness in {where}. It must be "
        "positive definite: check that -1 < ν < 0.5, and the sign of each term."
    ),
}
_ROUND_OFF = 1e-10


def check_elements(layout: Layout, elements: NDArray, fine_cells: NDArray) -> None:
    """Refuse element matrices that are not symmetric and positive semidefinite."""
    comm = layout.comm
    verdicts = definiteness.classify_elements(elements, _ROUND_OFF)
    counts = comm.allreduce(np.bincount(verdicts, minlength=1 + len(_FAULTS)))
    for verdict, message in _FAULTS.items():
        if counts[verdict]:
            points = layout.midpoints[fine_cells[verdicts == verdict]]
            first = comm.allreduce(min(points.tolist(), default=[np.inf]), op=MPI.MIN)
            cells = "the cell" if counts[verdict] == 1 else f"{counts[verdict]} cells, the first"
            raise SLODError(message.format(where=f"{cells} at {describe_point(first)}"))


def is_grounded(elements: NDArray) -> NDArray:
    """Whether each element resists a translation, as an elastic support does."""
    count, width, _, bs, _ = elements.shape
    rows = elements.reshape(count, (width * bs) ** 2)
    trace = np.eye(bs).ravel()
    probes = np.column_stack([np.tile(trace, width**2), np.kron(np.eye(width).ravel(), trace)])
    translation, diagonal = (rows @ probes).T
    return translation > 1e-13 * diagonal
