"""The linear problem: dolfinx's, solved in a coarse space and with its error known."""

import warnings
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._fem.checks import (
    check_bcs,
    check_between,
    check_cellwise,
    check_form,
    require_same,
)
from dolfinx_slod._fem.coarse_mesh import default_coarse_mesh
from dolfinx_slod._fem.comm import any_rank, collective
from dolfinx_slod._fem.elements import compile_form
from dolfinx_slod._fem.petsc import CheckedSolver
from dolfinx_slod._fem.vectors import (
    Load,
    LoadSum,
    apply_form,
    check_loads,
    dirichlet_data,
    free_dofs,
    set_owned,
)
from dolfinx_slod._fine.two_level import BETTER_SPACE, TwoLevel
from dolfinx_slod._local.cell import generic_vectors
from dolfinx_slod._local.runtime import single_threaded
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import create_coarse_space
from dolfinx_slod._space.options import is_whole
from dolfinx_slod._space.system import galerkin_solution

_MANY_ITERATIONS = 25
# For a single solve, a few CG steps cost less than larger patches.
_OWN_SPACE_TOLERANCE = 3e-2


class LinearProblem:
    """Find u with a(u, v) = L(v) for all v, from a coarse space.

    The Galerkin solution in the coarse space is improved by CG on the fine system until its
    error, relative and in the energy norm, is known to be under ``rtol``.

    Args:
        a: The bilinear form.
        L: A linear form, an assembled vector, or a list of these to be summed.
        bcs: The Dirichlet conditions, on the same dofs as those of ``coarse_space``.
        u: The function to hold the solution; a new one by default.
        coarse_space: A space built for ``a``. By default one is built, and kept up to date.
        rtol: The tolerance, or None for the Galerkin solution as it is.
        max_iterations: The CG steps after which :class:`ConvergenceError` is raised.
        petsc_options: For the coarse solve, which by default is a Cholesky factorisation.
        petsc_options_prefix: The options prefix of the coarse solve.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.

    Attributes:
        u: The solution.
        bcs: The Dirichlet conditions.
        coarse_space: The coarse space.
        iterations: The CG steps that went into the last solution.
        estimation_steps: Further CG steps, which served only to know its error. A space spends
            some on its first estimate, and a Galerkin solution some when its error is asked for.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: Load | Sequence[Load],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        coarse_space: CoarseSpace | None = None,
        rtol: float | None = 1e-3,
        max_iterations: int = 1000,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
    ) -> None:
        self._V = V = check_form(a, 2, "a")
        check_cellwise(a, "a")
        with collective(V.mesh.comm):
            self.bcs = check_bcs(bcs, V)
            _check_arguments(V, L, u, coarse_space, rtol, max_iterations)
        require_same(V.mesh.comm, "rtol or max_iterations", (rtol, max_iterations))
        loads = check_loads(L, V, "L")
        compiler: dict[str, Any] = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        self._a, self._form, self._load = a, compile_form(a, compiler), LoadSum(loads, V, compiler)
        self._rtol, self._max_iterations = rtol, max_iterations
        self._petsc = (petsc_options, petsc_options_prefix)

        self._owns_space = coarse_space is None
        if coarse_space is None:
            coarse = default_coarse_mesh(V.mesh, V.dofmap.index_map.size_global)
            tolerance = 1e-3 if rtol is None else _OWN_SPACE_TOLERANCE
            coarse_space = create_coarse_space(
                a, coarse, bcs=self.bcs, loads=loads, tolerance=tolerance, **compiler
            )
        self.coarse_space = coarse_space
        self._check_space_fits()

        self.u = fem.Function(V) if u is None else u
        self.iterations = self.estimation_steps = 0
        self._revision: int | None = None
        self._error: float | None = None
        self._unmeasured: tuple[NDArray, NDArray] | None = None

    def solve(self) -> fem.Function:
        """Solve with the present values of the load and of the Dirichlet conditions.

        Raises:
            ConvergenceError: If ``rtol`` is not reached. ``u`` is then unchanged.
            StaleSpaceError: If the coefficients of ``a`` have changed, and a space that was
                passed in has not been updated.
        """
        W = self.coarse_space
        if self._owns_space and W._system.construction.snapshot.is_stale():
            W.update()
        self._check_space_fits()
        b, prescribed = self._load.assemble(), dirichlet_data(self._V, self.bcs)
        offset, u = W._system.construction.split_offset(prescribed)
        lifted = (
            b - apply_form(self._form, self._V, u) if any_rank(self._V.mesh.comm, u.any()) else b
        )
        with single_threaded():
            u += galerkin_solution(W._system.basis, self._coarse_solver(), lifted)
            if self._rtol is None:
                self._error, self._unmeasured = None, (b, u)
                self.iterations = self.estimation_steps = 0
            else:
                two_level = self._two_level()
                spent = two_level.calibration_steps
                u, estimate = two_level.refine(b, u, self._rtol, self._max_iterations)
                self._error, self.iterations = estimate.error, estimate.steps
                self.estimation_steps = two_level.calibration_steps - spent
        set_owned(self.u, np.where(W._system.construction.layout.free, u + offset, prescribed))
        if self.iterations > _MANY_ITERATIONS:
            warnings.warn(
                f"The solve took {self.iterations} CG iterations, so the coarse space does not "
                f"suit this problem. {BETTER_SPACE}",
                SLODWarning,
                stacklevel=2,
            )
        return self.u

    @property
    def error_estimate(self) -> float:
        """The relative energy error of the last solution, against the fine solution.

        With ``rtol`` it is an upper bound. For a Galerkin solution it is a close estimate, which
        is computed, collectively, when first asked for.
        """
        if self._error is None:
            W = self.coarse_space
            if self._unmeasured is None or self._revision != W.revision:
                raise SLODError("There is no solution for the present space. Call solve() first.")
            W.check_current()
            with single_threaded():
                two_level = self._two_level()
                spent = two_level.calibration_steps
                estimate = two_level.estimate(*self._unmeasured, self._max_iterations)
            self._error, self._unmeasured = estimate.error, None
            self.estimation_steps = estimate.steps + two_level.calibration_steps - spent
        return self._error

    @property
    def solver(self) -> PETSc.KSP:
        """The solver of the coarse system."""
        return self._coarse_solver().ksp

    def _coarse_solver(self) -> CheckedSolver:
        W = self.coarse_space
        if self._revision != W.revision:
            self._own_solver = (
                CheckedSolver(W.stiffness, *self._petsc) if any(self._petsc) else None
            )
            self._own_two_level: TwoLevel | None = None
            self._revision, self._unmeasured = W.revision, None
        return self._own_solver or W._system.solver

    def _two_level(self) -> TwoLevel:
        system = self.coarse_space._system
        if self._own_solver is None:
            return system.two_level
        self._own_two_level = self._own_two_level or system.two_level_with(self._own_solver)
        return self._own_two_level

    def _check_space_fits(self) -> None:
        """Refuse a space for other supports or another form, and a stale one."""
        W, V = self.coarse_space, self._V
        built = W._system.construction
        check_form(self._a, 2, "a, compared with the coarse space's form,", W.function_space)
        if any_rank(V.mesh.comm, not np.array_equal(free_dofs(V, self.bcs), built.layout.free)):
            raise SLODError(
                "The Dirichlet conditions hold other dofs than those of the coarse space. Pass the "
                "same bcs to both, or build a space for these supports."
            )
        W.check_current()
        if self._a is not W.a:
            probe = generic_vectors.__wrapped__(len(built.layout.free), 1)[:, 0]
            forms = (self._form, compile_form(W.a, built.compiler))
            ours, theirs = (apply_form(form, V, probe) for form in forms)
            allowed = 1e-7 * np.abs(theirs) + 1e-13 * np.abs(theirs).max(initial=0.0)
            if any_rank(V.mesh.comm, not (np.abs(ours - theirs) <= allowed).all()):
                raise SLODError(
                    "The coarse space was built for another form, or another material, than a. "
                    "Pass the same form to both, or build a space for this one."
                )


def _check_arguments(
    V: fem.FunctionSpace, L: object, u: object, W: object, rtol: object, max_iterations: Any
) -> None:
    if L is None:
        raise SLODError("L is None. Give a linear form, or [] for no load.")
    if u is not None and not (isinstance(u, fem.Function) and u.function_space == V):
        raise SLODError("u must be a Function in the space of the form.")
    if W is not None and not isinstance(W, CoarseSpace):
        raise SLODError(
            f"coarse_space must come from create_coarse_space, not be a {type(W).__name__}."
        )
    if rtol is not None:
        check_between("rtol", rtol, 0, 1)
    if not is_whole(max_iterations) or max_iterations < 0:
        raise SLODError(f"max_iterations must be a whole number, not {max_iterations!r}.")
