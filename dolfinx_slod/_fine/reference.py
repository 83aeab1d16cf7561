"""The fine solution by a direct solve, which a coarse one is compared with."""

from collections.abc import Sequence
from contextlib import suppress

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fem.checks import space_of
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.petsc import destroying, multiply
from dolfinx_slod._fem.solver import CheckedSolver
from dolfinx_slod._fem.vectors import Load, LoadSum, right_hand_side, set_owned


def fine_solution(
    a: ufl.Form, L: Load | Sequence[Load], *, bcs: Sequence[fem.DirichletBC] | None
) -> fem.Function:
    """Solve on the fine mesh with a sparse Cholesky factorisation, and check the result.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, an assembled vector, or a list of these, which is summed.
        bcs: The Dirichlet conditions.
    """
    V, bcs, form = space_of(a), list(bcs or []), Compiler().compile(a)
    b = right_hand_side(form, V, bcs, LoadSum(L, V, Compiler()).assemble(checked=False))
    with destroying(assemble_matrix(form, bcs=bcs)) as A:
        A.assemble()
        return set_owned(fem.Function(V), solve_directly(A, b))


def solve_directly(A: PETSc.Mat, rhs: NDArray) -> NDArray:
    """Solve with MUMPS, from and to owned entries. Refuse a singular or indefinite matrix."""
    with suppress(ConvergenceError), destroying(CheckedSolver(A, name="direct")) as solver:
        if not solver.negative_pivots:
            # One step of refinement measures the error. Round-off hides a zero pivot, but then
            # the correction is as large as the solution.
            x = solver.solve_array(rhs)
            correction = solver.solve_array(rhs - multiply(A, x))
            error, size = A.comm.tompi4py().allreduce(np.array([correction @ correction, x @ x]))
            if error <= 1e-8 * size:
                return x + correction
    raise ConvergenceError(
        "The direct solve failed: the matrix is singular or indefinite. Check that the supports "
        "hold every piece of the body, that the form is symmetric with a positive stiffness, and "
        "that the load is finite."
    )
