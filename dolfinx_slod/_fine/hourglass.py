"""Refusing a form that is integrated so coarsely that the mesh can wrinkle without energy."""

from contextlib import suppress

import numpy as np

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.motions import Motions
from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.preconditioners import on_fine_matrix
from dolfinx_slod._parallel.solver import SolverOptions

# Beyond so many unknowns a factorisation is too dear a test, and CG's calibration fails instead.
_LARGEST = 150_000


def refuse_hourglass_modes(body: Body, elements: ElementMatrices, motions: Motions) -> None:
    """Refuse hourglass modes of single cells, unless their neighbours or supports stop them."""
    if not motions.cells_wrinkle or body.V.dofmap.index_map.size_global * body.bs > _LARGEST:
        return
    fine = FineOperator(body, elements, motions.null)
    with suppress(ConvergenceError):
        solve = on_fine_matrix(fine, SolverOptions()).apply
        softest = solve(fine.effective(fine.diagonal * solve(fine.rough_load())))
        if np.greater_equal(*fine.energy_norm(softest)):
            return
    raise SLODError(
        "The form is singular: its quadrature is so coarse that the mesh can wrinkle without "
        "energy, in hourglass modes. On prisms that is so by default. Integrate more exactly, as "
        f"with dx(degree={2 * body.V.ufl_element().degree + 1}), or add supports."
    )
