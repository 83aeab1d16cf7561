"""Finding basis functions that others already span.

Where coarse cells are only a fine cell or two across, the companions of neighbours can be linearly
dependent, and the coarse matrix would be singular.
"""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fem.petsc import destroying, multiply
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions

_MUMPS_OPTIONS = {
    "mat_mumps_icntl_24": 1,  # Detect null pivots,
    "mat_mumps_cntl_3": -1e-9,  # which are those under this size,
    "mat_mumps_cntl_5": 1e30,  # and hold their unknowns at zero.
    "mat_mumps_cntl_1": 0.5,  # Put off small pivots, so that the rank shows,
    "mat_mumps_icntl_14": 1000,  # and leave room for that.
    "mat_mumps_icntl_8": 0,  # Do not scale.
    "mat_mumps_icntl_13": 1,  # ScaLAPACK cannot detect null pivots.
}


def independent_functions(gram: PETSc.Mat) -> NDArray:
    """Marks, among this rank's rows of a Gram matrix in the weight diag(A), an independent set."""
    with destroying(gram.getDiagonal()) as scale:
        # A function of unit energy is larger than this; what is smaller has cancelled to round-off.
        scale.array_w[:] = np.where(scale.array_r > 1e-3, scale.array_r, np.inf) ** -0.5
        gram.diagonalScale(scale, scale)
    generic = multiply(gram, 1.5 + np.sin(np.arange(*gram.owner_range)))
    with destroying(CheckedSolver(gram, SolverOptions(_MUMPS_OPTIONS), definite=False)) as solver:
        return np.abs(solver.solve_array(generic)) > 1e-20
