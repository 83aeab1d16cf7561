"""The fine solution, to which those of a coarse space are compared."""

from collections.abc import Sequence
from contextlib import suppress

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._body.affine import rigid_weights
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import check_between, check_cellwise, check_space, space_of
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import checked_matrices
from dolfinx_slod._body.vectors import (
    Load,
    LoadSum,
    dirichlet_data,
    free_dofs,
    right_hand_side,
    set_owned,
)
from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.lobpcg import refine_modes
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._kernels.runtime import single_threaded
from dolfinx_slod._parallel.petsc import destroying, multiply
from dolfinx_slod._parallel.solver import CheckedSolver

# From so many unknowns on, by dimension, multigrid is far sooner than a factorisation.
_LARGE = {2: 1_000_000, 3: 50_000}
#: The CG steps after which a fine solve gives up.
MAX_STEPS = 1000
#: The relative error, in the energy norm, of a solution that counts as exact.
EXACT = 1e-8
# Such a solution takes the steps of so many usual ones. For so many, a factor always pays.
_EXACT_SOLVES, _COUNTLESS = 3, 1e9


def fine_solution(
    a: ufl.Form,
    L: Load | Sequence[Load],
    *,
    bcs: Sequence[fem.DirichletBC] | None,
    rtol: float = EXACT,
) -> fem.Function:
    """Solve on the fine mesh, and check the result.

    For a small problem, dolfinx's own matrix is factorised. A large one is solved by CG with
    multigrid, as :class:`LinearProblem` does, or factorised after all if that fails.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, an assembled vector, or a list of these, which is summed.
        bcs: The Dirichlet conditions.
        rtol: The relative error, in the energy norm, at which CG stops.
    """
    V, bcs, form = space_of(a), list(bcs or []), Compiler().compile(a)
    check_between("rtol", rtol, 0, 1)
    load = LoadSum(L, V, Compiler()).assemble(checked=False)
    if _is_large(V):
        with suppress(SLODError), single_threaded():
            check_space(V)
            cg = _solver_of_any_form(a, form, Body(V, free_dofs(V, bcs)))
            u = cg.solve(load, dirichlet_data(V, bcs), rtol, MAX_STEPS)[0]
            return set_owned(fem.Function(V), u)
    with destroying(assemble_matrix(form, bcs=bcs)) as A:
        A.assemble()
        return set_owned(fem.Function(V), solve_directly(A, right_hand_side(form, V, bcs, load)))


def reference_system(a: ufl.Form, body: Body, solves: float) -> FineSystem:
    """The system of ``method="fine"``, which factorises a small problem whatever that costs."""
    return FineSystem(a, body, solves=solves if _is_large(body.V) else _COUNTLESS)


def _is_large(V: fem.FunctionSpace) -> bool:
    return V.dofmap.index_map.size_global * V.dofmap.bs > _LARGE.get(V.mesh.topology.dim, np.inf)


def _solver_of_any_form(a: ufl.Form, compiled: fem.Form, body: Body) -> FineSolver:
    """A form that is no sum of sound element matrices, as with dS terms, is left to dolfinx."""
    with suppress(SLODError):
        check_cellwise(a, "a")
        return FineSystem(a, body, solves=_EXACT_SOLVES).cg
    A = assemble_matrix(compiled, kind="baij")
    A.assemble()
    return FineSolver(MatrixOperator(body, A), None, rigid_weights(body.dim, body.bs))


def fine_modes(
    a: ufl.Form, mass: ufl.Form, body: Body, k: int, rtol: float
) -> tuple[NDArray, NDArray, str]:
    """The k lowest eigenvalues, whose roots are within ``rtol``, the modes as rows, and the route.

    The body, or pieces of it, may be free, as a little of the mass is added to the stiffness.
    """
    if k > (unknowns := body.comm.allreduce(int(np.sum(body.free)))):
        raise SLODError(f"A mesh with {unknowns} unknowns has no {k} modes. Ask for fewer.")
    K, M = (FineOperator(body, checked_matrices(f, body, Compiler())) for f in (a, mass))
    fine = K.plus(shift := K.small_shift(M), M)
    cg = FineSolver(fine, HalfMesh.of(body), rigid_weights(body.dim, body.bs), solves=10 * k)
    seeds = range(1, 1 + min(k + max(6, k // 2), unknowns))
    loads = np.array([fine.rough_load(seed) for seed in seeds])
    with single_threaded():
        start = cg.precondition(loads) + loads / fine.diagonal
        values, shapes = refine_modes(cg, M, start, shift, np.full(k, rtol), MAX_STEPS)
    return np.maximum(values[:k] - shift, 0.0), shapes[:k], cg.cycle.route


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
