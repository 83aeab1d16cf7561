"""The fine solution, to which those of a coarse space are compared."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from types import EllipsisType

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._body.affine import rigid_weights
from dolfinx_slod._body.balance import Balance, size_of_terms
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import (
    check_bcs,
    check_between,
    check_cellwise,
    check_count,
    check_form,
    check_space,
    space_of,
)
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import check_elements, checked_matrices, may_be_indefinite
from dolfinx_slod._body.periodic import Axes, parse_axes
from dolfinx_slod._body.vectors import (
    Load,
    LoadSum,
    as_function,
    dirichlet_data,
    free_dofs,
    numbered_functions,
    right_hand_side,
)
from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fine.answers import relative_to_all, solve
from dolfinx_slod._fine.definite import is_indefinite
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.mass import checked_mass
from dolfinx_slod._fine.modes import Accuracy, lowest_modes, work_of_modes
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._fine.reactions import Reactions
from dolfinx_slod._fine.routes import Work, choose_routes
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._parallel.petsc import destroying, multiply
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions

# From so many unknowns on, by dimension, multigrid is far faster than a factorisation.
_LARGE = {2: 1_000_000, 3: 50_000}
# The steps after which the search for modes gives up.
_MAX_STEPS = 1000
#: The relative error, in the energy norm, of a solution that counts as exact.
EXACT = 1e-8
# An exact solve costs as much as 3 usual ones. With countless solves, a factorisation always pays.
_EXACT_SOLVES, _COUNTLESS = 3, 1e9
# A negative energy under this share of the diagonal is round-off.
_SLACK = 1e-13
# A direct solve has failed if its squared relative error is over this.
_DIRECT_ERROR = 1e-8


def fine_solution(
    a: ufl.Form,
    L: Load | Sequence[Load],
    *,
    bcs: Sequence[fem.DirichletBC] | EllipsisType | None = ...,
    free: bool = False,
    periodic: Axes = None,
    rtol: float = EXACT,
) -> fem.Function:
    """Solve on the fine mesh, and check the result.

    For a small problem, dolfinx's own matrix is factorised. A large one is solved by CG with
    multigrid, as :class:`LinearProblem` does, or factorised after all if that fails.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, an assembled vector, or a list of these, which is summed.
        bcs: The Dirichlet conditions. Only a free or periodic body may leave them out.
        free: As for :class:`LinearProblem`.
        periodic: As for :class:`LinearProblem`.
        rtol: The relative error, in the energy norm, at which CG stops.

    Returns:
        The solution, in the space of ``a``.
    """
    V, form = space_of(a), Compiler().compile(a)
    bcs, axes = _conditions(V, bcs, free, periodic, copies=True)
    check_between("rtol", rtol, 0, 1)
    if free or axes:
        return as_function(V, _without_supports(a, L, bcs, free, axes, rtol), "fine_solution")
    load = LoadSum(L, V, Compiler()).assemble(checked=False)
    if _is_large(V):
        with suppress(SLODError), computing():
            check_space(V)
            cg = _solver_of_any_form(a, form, Body(V, free_dofs(V, bcs)))
            prescribed = dirichlet_data(V, bcs)
            u = solve(cg, load, prescribed, relative_to_all(cg, prescribed, rtol))[0]
            return as_function(V, u, "fine_solution")
    with collective(V.mesh.comm):
        check_bcs(bcs, V)  # dolfinx would leave a condition on a copy of V out of the matrix.
    with destroying(assemble_matrix(form, bcs=bcs)) as A:
        A.assemble()
        u = solve_directly(A, right_hand_side(form, V, bcs, load))
    return as_function(V, u, "fine_solution")


def _conditions(
    V: fem.FunctionSpace, bcs: object, free: bool, periodic: Axes, copies: bool = False
) -> tuple[list[fem.DirichletBC], str]:
    """The checked supports, and the letters of the periodic axes."""
    with collective(V.mesh.comm):
        axes = parse_axes(periodic, V.mesh.geometry.dim)
        if bcs is ... and not (free or axes):
            raise TypeError("bcs is missing. Pass the supports, or free=True if there are none.")
        return check_bcs(None if bcs is ... else bcs, V, copies=copies), axes


def _without_supports(
    a: ufl.Form, L: object, bcs: list[fem.DirichletBC], free: bool, axes: str, rtol: float
) -> NDArray:
    """The solution for a free or periodic body, for which dolfinx has no definite matrix."""
    V = check_form(a, 2, "a")
    check_cellwise(a, "a")
    loads, body = LoadSum(L, V, Compiler()), Body(V, free_dofs(V, bcs), axes)
    with computing():
        system, load = FineForm(a, body, may_float=free, as_whole=True).system(), loads.assemble()
        terms = partial(size_of_terms, body, loads.loads, Compiler())
        Balance().require(body, system.null, load[:, None], terms)
        cg = system.solver(reference_work(V, Work(_EXACT_SOLVES)))
        prescribed = body.on_all_copies(dirichlet_data(V, bcs))
        u = solve(cg, load, prescribed, relative_to_all(cg, prescribed, rtol))[0]
    return system.null.centred(u)


def reference_work(V: fem.FunctionSpace, work: Work) -> Work:
    """The work of ``method="fine"``, which factorises a small problem whatever that costs."""
    return work if _is_large(V) else Work(_COUNTLESS, passes=0)


def _is_large(V: fem.FunctionSpace) -> bool:
    return V.dofmap.index_map.size_global * V.dofmap.bs > _LARGE.get(V.mesh.topology.dim, np.inf)


def _solver_of_any_form(a: ufl.Form, compiled: fem.Form, body: Body) -> FineSolver:
    """A solver on the element matrices, or on dolfinx's matrix if they fail, as with dS terms."""
    with suppress(SLODError):
        check_cellwise(a, "a")
        return FineForm(a, body, as_whole=True).system().solver(Work(_EXACT_SOLVES))
    A = assemble_matrix(compiled, kind="baij")
    A.assemble()
    return _solver(MatrixOperator(body, A), None, Work())


def _solver(fine: MatrixOperator, half: HalfMesh | None, work: Work) -> FineSolver:
    routes = choose_routes(fine, half, SolverOptions(), work)
    return FineSolver(fine, rigid_weights(fine.body.dim, fine.body.bs), routes)


class ExactProblem:
    """The solver of :func:`reference_work` with its load, used like a :class:`LinearProblem`."""

    def __init__(self, a: ufl.Form, L: Load, bcs: Sequence[fem.DirichletBC], rtol: float) -> None:
        self._V, self._bcs, self._rtol = space_of(a), bcs, rtol
        self._load = LoadSum(L, self._V, Compiler()).assemble()
        with computing():
            self._fine = FineForm(a, Body(self._V, free_dofs(self._V, bcs))).system()
            self._cg = self._fine.solver(reference_work(self._V, Work()))
            self.solver, self.route = self._cg.solver.ksp, self._cg.route

    def solve(self) -> fem.Function:
        """Return the solution, and set ``error_estimate`` and ``iterations``."""
        system, cg = self._fine, self._cg
        offset, lifting = system.motions.split_offset(dirichlet_data(self._V, self._bcs))
        with computing():
            goal = relative_to_all(cg, lifting := lifting * ~system.free, self._rtol)
            self._u, found = solve(cg, self._load, lifting, goal)
        self.error_estimate, self.iterations, self.route = found.error, found.steps, cg.route
        return as_function(self._V, self._u + offset, "fine_solution")

    def reactions(self) -> NDArray:
        """Return the force of each support on the body, after :meth:`solve`."""
        with computing():
            return Reactions(self._cg, self._bcs).forces(self._load, self._u)


def fine_modes(
    a: ufl.Form,
    mass: ufl.Form,
    k: int,
    *,
    bcs: Sequence[fem.DirichletBC] | EllipsisType | None = ...,
    free: bool = False,
    periodic: Axes = None,
    rtol: float = EXACT,
) -> tuple[NDArray[np.float64], list[fem.Function]]:
    """Find the lowest eigenpairs of ``a(u, v) = λ mass(u, v)`` on the fine mesh.

    They are the reference for :func:`eigenmodes`. The solver is LOBPCG, preconditioned with
    multigrid or a factorisation. The body, or pieces of it, may be free to move.

    Args:
        a: A symmetric bilinear form of elasticity or diffusion.
        mass: The mass form, on the same space.
        k: The number of modes.
        bcs: The Dirichlet conditions. Their values are ignored.
        free: Says that there are no supports, so that ``bcs`` may be left out.
        periodic: As for :class:`LinearProblem`.
        rtol: The relative error that each frequency may have.

    Returns:
        The ascending eigenvalues ``λ = ω²``, and the modes, which are orthonormal in ``mass``.
    """
    check_count("The number of modes", k)
    check_between("rtol", rtol, 0, 1)
    check_space(V := space_of(a))
    for form, name in ((a, "a"), (mass, "mass")):
        check_form(form, 2, name, V)
        check_cellwise(form, name)
    bcs, axes = _conditions(V, bcs, free, periodic)
    return exact_modes(a, mass, int(k), bcs, rtol, axes)[:2]


def exact_modes(
    a: ufl.Form, mass: ufl.Form, k: int, bcs: Sequence[fem.DirichletBC], rtol: float, axes: str = ""
) -> tuple[NDArray, list[fem.Function], NDArray, str]:
    """The result of :func:`fine_modes` for sound arguments, each frequency's error, and the route.

    A little of the mass is added to the stiffness, so that it is definite even for a free body.
    """
    body = Body(V := space_of(a), free_dofs(V, bcs), axes)
    K = FineOperator(body, checked_matrices(a, body, Compiler()))
    M, half = checked_mass(mass, body, Compiler()), HalfMesh.of(body)
    solvers: list[FineSolver] = []
    doubtful = may_be_indefinite(body, K.elements) and (
        not K.is_symmetric() or is_indefinite(K, _SLACK)
    )
    if doubtful or any_rank(body.comm, (K.diagonal[body.free] <= 0).any() and not M.diagonal.all()):
        check_elements(body, K.elements)

    def solver_for(shift: float) -> FineSolver:
        cg = _solver(K.plus(shift, M), half, work_of_modes(k))
        solvers[:] = [cg]
        return cg

    with computing():
        found = lowest_modes(K, M, solver_for, K.small_shift(M), k, Accuracy(rtol), _MAX_STEPS)
    modes = numbered_functions(V, found.shapes, "fine_mode")
    return found.values, modes, found.errors, solvers[0].route


def solve_directly(A: PETSc.Mat, rhs: NDArray) -> NDArray:
    """Solve with MUMPS, from and to owned entries. Refuse a singular or indefinite matrix."""
    with suppress(ConvergenceError), destroying(CheckedSolver(A, name="direct")) as solver:
        if not solver.negative_pivots:
            # One step of refinement measures the error. Round-off hides a zero pivot, but then
            # the correction is as large as the solution.
            x = solver.solve_array(rhs)
            correction = solver.solve_array(rhs - multiply(A, x))
            error, size = A.comm.tompi4py().allreduce(np.array([correction @ correction, x @ x]))
            if error <= _DIRECT_ERROR * size:
                return x + correction
    raise ConvergenceError(
        "The direct solve failed: the matrix is singular or indefinite. Check that the supports "
        "hold every piece of the body, that the form is symmetric with a positive stiffness, and "
        "that the load is finite."
    )
