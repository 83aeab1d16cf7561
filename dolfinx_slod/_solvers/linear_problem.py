"""Solves a linear problem as dolfinx does, to a known error, by multigrid or in a coarse space."""

import warnings
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray

from dolfinx_slod._body.balance import Balance, size_of_terms
from dolfinx_slod._body.changes import Subdomains
from dolfinx_slod._body.checks import (
    check_bcs,
    check_between,
    check_form,
    is_function_in,
    require_same,
)
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.periodic import Axes, parse_axes
from dolfinx_slod._body.vectors import (
    Load,
    LoadSum,
    apply_form,
    dirichlet_data,
    free_dofs,
    num_owned_dofs,
    require_unknowns,
    set_owned,
)
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._fine.checked_cg import BETTER_SPACE, Goal
from dolfinx_slod._fine.reactions import Reactions
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, check_coarse_mesh
from dolfinx_slod._solvers.assembled import Assembled
from dolfinx_slod._solvers.given_space import GivenSpace
from dolfinx_slod._solvers.own_space import NoSpace, OwnSpace
from dolfinx_slod._solvers.stage import Stage
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import check_problem
from dolfinx_slod._space.options import Options, is_whole

# A space that needs more CG steps than this, for three digits, does not suit the problem.
_MANY_ITERATIONS = 25
# PETSc's tolerance is on a residual, so an error this many times larger still counts as meeting it.
_LEEWAY = 100
# The past solutions that are kept. With fewer, rtol would not cover a Newmark loop's velocities.
_PAST_SOLUTIONS = 3
# A ksp_rtol of zero counts as this, which is about round-off, when the digits sought are counted.
_ROUND_OFF = 1e-14
# These are plain UserWarnings, as programs that stop on a SLODWarning must keep working.
_UNUSED_SPACE = (
    "Reading coarse_space builds a SLOD space, which is slow, and which this problem never uses: "
    "it solves by multigrid. To solve in a space, pass coarse_mesh or coarse_space."
)
_UNASKED_BUILD = (
    "rtol=None builds a SLOD space, which takes far longer than a solve, and returns its unchecked "
    "Galerkin solution. Pass coarse_mesh if you want that, or else give a number as rtol."
)


class LinearProblem:
    """Find u with a(u, v) = L(v) for all v, to a known error.

    Without a coarse space or a coarse mesh, this uses multigrid and builds no SLOD space. With one,
    it starts from the Galerkin solution. Either way, CG runs until the energy error is under
    ``rtol`` times the new part of the solution. That part excludes constants, rigid motions, the
    last three solutions, and the functions of the same space in ``a``, ``L`` and ``u``. So neither
    an offset nor an earlier time step hides a change. The nodal values are right to ten times
    ``rtol``, relative to the largest, or else a warning says so.

    Args:
        a: The bilinear form, positive or negative definite. Without a coarse space it need only be
            so as a whole, as a tangent or a prestressed stiffness is.
        L: A linear form, an assembled vector, or a list of these to be summed.
        bcs: The Dirichlet conditions, on the same dofs as those of ``coarse_space``.
        u: The function to hold the solution; a new one by default.
        free: Allow the rigid motions that the supports leave open. The load must then be in
            balance, and the solution has no mean rigid motion.
        periodic: The axes along which the box repeats, as in ``"xy"`` or ``(0, 1)``. A translation
            that nothing holds is treated as with ``free``. A ``coarse_space`` sets both options.
        coarse_space: A space built for ``a``.
        coarse_mesh: The coarse cells of a space that the problem builds, and keeps up to date.
        rtol: The tolerance. ``None`` asks for the unchecked Galerkin solution of a SLOD space. With
            no ``coarse_space`` or ``coarse_mesh``, one is then built, with a warning: that takes
            far longer than a solve.
        max_iterations: The CG steps after which :class:`ConvergenceError` is raised.
        P: It only fills ``P_mat``. It has no effect on the solve, which has its own preconditioner.
        kind: The PETSc type of ``A`` and ``P_mat``.
        petsc_options: The options of :attr:`solver`. A ``ksp_rtol`` under ``rtol`` replaces it.
        petsc_options_prefix: The options prefix of that solver.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.

    Attributes:
        u: The solution.
        bcs: The Dirichlet conditions.
        a: The compiled bilinear form.
        L: The compiled linear form; for other loads, a list of the forms and vectors.
        preconditioner: The compiled form ``P``, or ``None``.
        route: The preconditioner of the last solve: ``"half_mesh"``, ``"degree_1"``, ``"gamg"``,
            ``"factorisation"``, ``"petsc"`` for another that the options name, or
            ``"coarse_space"``. It is empty before the first solve.
        iterations: The CG steps that went into the last solution.
        estimation_steps: Further CG steps, which served only to estimate the error. Some are spent
            on the first estimate, and on a Galerkin solution when its error is asked for.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: Load | Sequence[Load],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        free: bool = False,
        periodic: Axes = None,
        coarse_space: CoarseSpace | None = None,
        coarse_mesh: CoarseMesh | None = None,
        rtol: float | None = 1e-3,
        max_iterations: int = 1000,
        P: ufl.Form | None = None,
        kind: str | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        self._V, self.bcs = check_problem(a, bcs, compiler)
        V, self._comm = self._V, self._V.mesh.comm
        self._solver_options = SolverOptions(petsc_options, petsc_options_prefix)
        with collective(self._comm):
            _check_arguments(L, rtol, max_iterations)
            self._solver_options.check()
            axes = parse_axes(periodic, V.mesh.geometry.dim)
            # A few CG steps cost less than any larger patch.
            options = Options(oversampling="auto" if rtol is None else 1, free=free, periodic=axes)
            self._aim = self._solver_options.ksp_rtol
            if coarse_mesh is not None:
                check_coarse_mesh(coarse_mesh, V.mesh)
                if coarse_space is not None:
                    raise SLODError("Give either coarse_space or coarse_mesh, not both.")
        require_same(
            self._comm, "the options of the problem", (rtol, max_iterations, options.described)
        )
        if u is not None and not is_function_in(u, V):
            raise SLODError("u must be a Function in the space of the form.")
        require_unknowns(V, free_dofs(V, self.bcs))
        if P is not None:
            check_form(P, 2, "P", V, mapped=bool(entity_maps))
        self._load = LoadSum(L, V, compiler)

        self.u = fem.Function(V, name="u") if u is None else u
        self.a, loads = compiler.compile(a), self._load.loads
        parts = [*self._load.forms, *self._load.vectors]
        self.L: Any = parts[0] if isinstance(L, ufl.Form) and parts else parts
        self.preconditioner = None if P is None else compiler.compile(P)
        forms = {"A": self.a, "P": self.preconditioner}
        self._assembled = Assembled(V, {k: f for k, f in forms.items() if f is not None}, kind)
        self.route, self.iterations, self.estimation_steps = "", 0, 0

        self._ufl, self._rtol, self._max_iterations = a, rtol, max_iterations
        self._compiler, self._balance, self._subdomains = compiler, Balance(), Subdomains([a])
        self._own = OwnSpace(a, loads, coarse_mesh, options, compiler, self._solver_options)
        self._source: NoSpace | OwnSpace | GivenSpace = self._own
        if coarse_mesh is None and rtol is not None:
            self._source = NoSpace(a, options, compiler, self._solver_options)
        self._has_no_cells = coarse_mesh is None
        self._axes = None if periodic is None else axes
        if coarse_space is not None:
            self.coarse_space = coarse_space
        used = (
            f for form in (a, *loads) if isinstance(form, ufl.Form) for f in form.coefficients()
        )
        self._functions = [f for f in used if is_function_in(f, V)]
        self._past: deque[NDArray] = deque(maxlen=_PAST_SOLUTIONS)
        # The solvers of the last solve, and its load and Dirichlet values.
        self._last: tuple[Stage, NDArray] | None = None
        self._error: float | None = None
        # Its supports and its sign, which may be replaced before its reactions are asked for.
        self._held: tuple[list[fem.DirichletBC], float] = [], 1.0
        self._reactions: Reactions | None = None

    def solve(self, *, reactions: bool = False) -> fem.Function:
        """Solve with the present values of the load and of the Dirichlet conditions.

        Args:
            reactions: Whether :meth:`reactions` will be called. Its work then shares the steps of
                this solve, which is faster on a large mesh.

        Raises:
            ConvergenceError: If ``rtol`` is not reached. ``u`` is then unchanged.
            StaleSpaceError: If the coefficients of ``a`` have changed, and a space that was
                passed in has not been updated.
        """
        bcs, load, prescribed = self._data()
        if isinstance(self._source, NoSpace) and self._own.space is not None:
            self._own.stage(bcs, load, prescribed)  # Whoever has asked for it may still hold it.
        if self._source is self._own and self._own.space is None and self._has_no_cells:
            warnings.warn(_UNASKED_BUILD, stacklevel=2)
        stage = self._source.stage(bcs, load, prescribed)
        terms = partial(size_of_terms, stage.system.body, self._load.loads, self._compiler)
        self._balance.require(stage.system.body, stage.system.null, load[:, None], terms)
        data = np.array([self._source.sign * load, stage.system.body.on_all_copies(prescribed)])
        repeated = self._last and self._last[0] == stage and np.array_equal(self._last[1], data)
        if self._rtol is None or any_rank(self._comm, not repeated):
            with computing():
                helped = Reactions(stage.cg, bcs) if reactions and self._rtol else None
                self._past.append(self._solution(stage, data[0], data[1], helped))
                self._reactions = helped
            self._last, self.route = (stage, data), stage.cg.route
        else:
            self.iterations = self.estimation_steps = 0
            self._reactions = None
        set_owned(self.u, self._past[-1])
        self._held = bcs, self._source.sign
        self._assembled.fill(bcs, load, self._past[-1])
        if self._rtol is not None:
            self._warn_of_shortfalls(self._rtol)
        return self.u

    @property
    def factorised(self) -> bool:
        """Whether the last solve used a factorisation of the fine matrix."""
        return self.route == "factorisation"

    def reactions(self) -> NDArray[np.float64]:
        """Return the force, or the inflow, that each condition of the last solve exerts.

        It takes a few CG steps for each, and is then about as accurate as the solution.

        Returns:
            A row of components for each condition, or a number for a scalar problem, the same on
            all ranks. A dof that several conditions hold counts for the last.
        """
        stage, b = self._solved()
        with computing():
            u = stage.system.motions.split_offset(self._past[-1])[1]
            cg = stage.cg.checker if self._rtol is None else stage.cg
            forces = self._held[1] * (self._reactions or Reactions(cg, self._held[0])).forces(b, u)
        return forces.reshape(len(forces), *self._V.value_shape)

    @property
    def error_estimate(self) -> float:
        """The energy error of the last solution, relative to the whole fine solution.

        With ``rtol`` it tends to be too high. For a Galerkin solution it is a close estimate, which
        is computed, collectively, when first asked for.
        """
        if self._error is None:
            stage, b = self._solved()
            with computing():
                u, cg = stage.system.motions.split_offset(self._past[-1])[1], stage.cg.checker
                if witness := self._source.witness:
                    b = b + cg.fine.apply(u) - witness.forces(u)
                spent, estimate = cg.calibration_steps, cg.estimate(b, u, self._max_iterations)
            self._error = estimate.error
            self.estimation_steps = estimate.steps + cg.calibration_steps - spent
        return self._error

    @property
    def coarse_space(self) -> CoarseSpace:
        """The coarse space. If there is none yet, one is built: that is collective and slow.

        A problem that solves by multigrid warns: it keeps that space up to date, but never uses it.
        """
        source = self._own if isinstance(self._source, NoSpace) else self._source
        if source.space is None:
            if source is not self._source:
                warnings.warn(_UNUSED_SPACE, stacklevel=2)
            source.stage(*self._data())
        return cast(CoarseSpace, source.space)

    @coarse_space.setter
    def coarse_space(self, W: CoarseSpace) -> None:
        source = GivenSpace(W, self._ufl, self.a, self.bcs, self._solver_options)
        if self._axes not in (None, W.periodic):
            raise SLODError(
                f"The problem has periodic={self._axes!r}, but its coarse space {W.periodic!r}. "
                "Pass the same to both."
            )
        self._source = source

    @property
    def solver(self) -> PETSc.KSP:
        """PETSc's solver on the next coarser level, or on the fine level if there is no other."""
        if self._last is not None and self._last[0].is_current:
            return self._last[0].cg.solver.ksp
        return self._source.stage(*self._data()).cg.solver.ksp

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix, as dolfinx assembles it. The first request is collective."""
        return self._fine("A")

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The fine matrix of ``P``, or ``None``. The first request is collective."""
        return None if self.preconditioner is None else self._fine("P")

    @property
    def b(self) -> PETSc.Vec:
        """The lifted fine right-hand side of the last solve. The first request is collective."""
        return self._fine("b")

    @property
    def x(self) -> PETSc.Vec:
        """The last solution as a fine vector. The first request is collective."""
        return self._fine("x")

    def _data(self) -> tuple[list[fem.DirichletBC], NDArray, NDArray]:
        """The present supports, load and Dirichlet values."""
        with collective(self._comm):
            bcs = check_bcs(self.bcs, self._V)
        # A compiled form holds its own copy of the subdomains.
        if any_rank(self._comm, self._subdomains.changed()):
            self.a, self._subdomains = self._compiler.compile(self._ufl), Subdomains([self._ufl])
            self._assembled.replace("A", self.a)
        return bcs, self._load.assemble(), dirichlet_data(self._V, bcs)

    def _solved(self) -> tuple[Stage, NDArray]:
        """The solvers and the load of the last solve, if they still hold."""
        if self._last is None or not self._last[0].is_current:
            raise SLODError("There is no solution for the present space. Call solve() first.")
        if (stage := self._last[0]).space:
            stage.space.check_current()
        return stage, self._last[1][0]

    def _fine(self, name: str) -> Any:
        if not self._past and name not in self._assembled:
            self._assembled.fill(*self._data()[:2], np.zeros(num_owned_dofs(self._V)))
        return self._assembled.get(name)

    def _solution(
        self, stage: Stage, b: NDArray, prescribed: NDArray, reactions: Reactions | None
    ) -> NDArray:
        if self._rtol is None:
            self._error, self.iterations, self.estimation_steps = None, 0, 0
            sign = self._source.sign
            return stage.first_solution(
                b, prescribed, lambda v: sign * apply_form(self.a, self._V, v)
            )
        goal = Goal(self._rtol, self._max_iterations, self._known_fields(stage), aim=self._aim)
        spent = stage.cg.calibration_steps
        u, estimate = stage.solution(b, prescribed, goal, self._source.witness, reactions)
        self._error, self.iterations = estimate.error, estimate.steps
        self.estimation_steps = stage.cg.calibration_steps - spent
        stage.cg.solver.report_cycles(estimate.steps + 1)
        return u

    def _warn_of_shortfalls(self, rtol: float) -> None:
        message, digits = "", -np.log10(min(self._aim, rtol) or _ROUND_OFF)
        if self.error_estimate > _LEEWAY * self._aim:
            message = (
                f"ksp_rtol={self._aim:g} was not reached: the error may be "
                f"{self.error_estimate:.0e}. That is within rtol={rtol:g}, which decides."
            )
        elif self.route == "coarse_space" and self.iterations > _MANY_ITERATIONS * (
            digits / 3 if self._aim < rtol else 1
        ):
            message = (
                f"The solve took {self.iterations} CG iterations, so the coarse space does not "
                f"suit this problem. {BETTER_SPACE}"
            )
        if message:
            warnings.warn(message, SLODWarning, stacklevel=3)

    def _known_fields(self, stage: Stage) -> list[NDArray]:
        arrays = (f.x.array[: len(stage.system.free)] for f in (*self._functions, self.u))
        fields = map(stage.system.body.periodic.average, arrays)
        sound = [
            field
            for field in (*reversed(self._past), *fields)
            if 0 < self._comm.allreduce(float(field @ field)) < np.inf
        ]
        return [
            *stage.system.motions.offsets(),
            *(stage.system.motions.split_offset(field)[1] for field in sound),
        ]


def _check_arguments(L: object, rtol: object, max_iterations: Any) -> None:
    if L is None:
        raise SLODError("L is None. Give a linear form, or [] for no load.")
    if rtol is not None:
        check_between("rtol", rtol, 0, 1)
    if not is_whole(max_iterations) or max_iterations < 0:
        raise SLODError(f"max_iterations must be a whole number, not {max_iterations!r}.")
