"""The linear solver inside SNES: a multigrid that is kept while it serves, or else a factor."""

from collections.abc import Callable
from contextlib import suppress

from petsc4py import PETSc

import numpy as np

from dolfinx_slod._errors import SLODError, TooLargeError
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.krylov import is_symmetric, iterate
from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions
from dolfinx_slod._solvers.preconditioner import Multigrid

_REASONS = PETSc.KSP.ConvergedReason
# A cycle serves while a solve takes under this multiple of its first steps, or under the steps
# that a new one would cost.
_SLOWER, _FEW_STEPS = 3, 80


class TangentSolver:
    """The context of both a KSP and its PC, each of type ``"python"``.

    Args:
        build: Makes the multigrid of the present tangent; given False, of its symmetric part.

    Attributes:
        route: What has preconditioned the last solve.
        error: Why that solve has failed, if it has.
    """

    def __init__(self, build: Callable[[bool], Multigrid]) -> None:
        self._build, self.route = build, ""
        self._multigrid: Multigrid | None = None
        self._first_steps: int | None = None
        self.begin()

    def begin(self) -> None:
        """Start a run of Newton's method, in which multigrid gets another chance."""
        self._factorises = False
        self.error: SLODError | None = None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the present tangent. PETSc calls this."""
        A = ksp.getOperators()[0]
        symmetric, self.error = is_symmetric(A), None
        ksp.setIterationNumber(0)
        try:
            with computing():
                self._factorises = self._factorises or not self._iterate(ksp, b, x, symmetric)
                if self._factorises:
                    self._factorise(A, b, x, symmetric)
                    ksp.setIterationNumber(ksp.getIterationNumber() + 1)
        except SLODError as error:
            self.error = error
        ksp.setConvergedReason(
            _REASONS.DIVERGED_BREAKDOWN if self.error else _REASONS.CONVERGED_RTOL
        )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """One cycle. PETSc calls this."""
        # It is built here only if the user has put a KSP of their own in our place.
        multigrid = self._multigrid = self._multigrid or self._build(False)
        y.array_w[:] = np.where(multigrid.system.free, multigrid.precondition(x.array_r), x.array_r)

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, symmetric: bool) -> bool:
        """Whether a Krylov method has succeeded."""
        if self._multigrid is None:
            with suppress(SLODError):
                self._multigrid = self._build(symmetric)
        if (multigrid := self._multigrid) is None:
            return False
        if b.size != multigrid.system.comm.allreduce(len(multigrid.system.free)):
            return False  # SNES has taken out the dofs that are at their bounds.
        method, held = "cg" if symmetric else "fgmres", ~multigrid.system.free
        patience = max(_SLOWER * (self._first_steps or ksp.max_it), _FEW_STEPS)
        # The supports' rows are the identity's, in other units, so they must not enter the norm.
        with destroying(b.copy()) as load:
            load.array_w[held] = 0.0
            reason = iterate(ksp, method, load, x, min(patience, ksp.max_it))
            if reason == _REASONS.DIVERGED_MAX_IT and multigrid.catch_up():
                spent, reason = ksp.its, iterate(ksp, method, load, x, ksp.max_it)
                self._first_steps = ksp.its - spent
            self._first_steps = self._first_steps or ksp.its
            if reason < 0:
                # The tangent may be indefinite. Go on for as long as a factorisation would take.
                method, steps = "minres" if symmetric else method, _worth(multigrid, ksp.max_it)
                reason = iterate(ksp, method, load, x, steps)
        x.array_w[held], self.route = b.array_r[held], multigrid.cg.route
        return reason > 0

    def _factorise(self, A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, symmetric: bool) -> None:
        if self._multigrid and not _can_factorise(self._multigrid):
            raise TooLargeError(
                "Multigrid cannot solve with the tangent, which may be indefinite, and a "
                "factorisation does not fit in memory. Take smaller load steps, prescribe the "
                "displacement rather than the force, or raise ksp_max_it."
            )
        options = SolverOptions({"pc_type": "cholesky" if symmetric else "lu"})
        solver = CheckedSolver(A, options, definite=False, symmetric=symmetric, name="tangent's")
        with destroying(solver):
            x.array_w[:], self.route = solver.solve_array(b.array_r), "factorisation"


def _can_factorise(multigrid: Multigrid) -> bool:
    assert isinstance(multigrid.cg, FineSolver)
    return multigrid.cg.routes[-1].is_exact


def _worth(multigrid: Multigrid, most: int) -> int:
    """The steps that take as long as a factorisation."""
    assert isinstance(multigrid.cg, FineSolver)
    present, last = multigrid.cg.routes[0], multigrid.cg.routes[-1]
    return min(round(last.setup / present.step(1)), most) if last.is_exact else most
