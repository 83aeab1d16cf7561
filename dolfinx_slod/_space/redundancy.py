"""Finding basis functions that others already span.

Where coarse cells are only a fine cell or two across, the companions of neighbours can be linearly
dependent, and the coarse matrix would be singular.
"""

from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._parallel.petsc import destroying, multiply
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions

_MUMPS_OPTIONS = {
    "mat_mumps_icntl_24": 1,  # Detect null pivots,
    "mat_mumps_cntl_5": 1e30,  # and hold their unknowns at zero.
    "mat_mumps_icntl_14": 1000,  # Leave room for pivots that are put off.
    "mat_mumps_icntl_8": 0,  # Do not scale.
    "mat_mumps_icntl_13": 1,  # ScaLAPACK cannot detect null pivots.
}
# Each pair is MUMPS's threshold for delaying small pivots, which reveals the rank, and the size of
# a null pivot. No pair always works: MUMPS does not test its 2 × 2 pivots, and round-off grows
# after a small pivot. So they are tried in turn.
_ATTEMPTS = ((0.5, 1e-9), (0.01, 1e-9), (1e-5, 1e-9), (1e-5, 1e-7))
# A function of unit energy has a larger square than this. A smaller one has cancelled to round-off.
_VANISHED = 1e-3
# An unknown under this was held at zero by MUMPS, so its function is redundant.
_HELD = 1e-20
# The kept functions are independent if a solve gives the coefficients of their sum back this well.
_RECOVERED = 1e-3


def independent_functions(gram: PETSc.Mat) -> NDArray:
    """Mark an independent set among this rank's rows of a Gram matrix weighted by diag(A)."""
    with destroying(gram.getDiagonal()) as scale:
        scale.array_w[:] = np.where(scale.array_r > _VANISHED, scale.array_r, np.inf) ** -0.5
        gram.diagonalScale(scale, scale)
    generic, comm = 1.5 + np.sin(np.arange(*gram.owner_range)), gram.comm.tompi4py()
    results = []
    for threshold, null in _ATTEMPTS:
        options = SolverOptions(
            _MUMPS_OPTIONS | {"mat_mumps_cntl_1": threshold, "mat_mumps_cntl_3": -null}
        )
        with (
            suppress(ConvergenceError),
            destroying(CheckedSolver(gram, options, definite=False)) as solver,
        ):
            keep = np.abs(solver.solve_array(multiply(gram, generic))) > _HELD
            gap = solver.solve_array(multiply(gram, generic * keep)) - generic * keep
            results.append((comm.allreduce(np.abs(gap).max(initial=0.0), op=MPI.MAX), keep))
            if results[-1][0] < _RECOVERED:
                break
    if not results:
        raise ConvergenceError("The basis functions are dependent. Use larger coarse cells.")
    return min(results, key=lambda result: result[0])[1]
