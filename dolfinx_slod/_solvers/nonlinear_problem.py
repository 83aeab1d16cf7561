"""dolfinx's NonlinearProblem, with our multigrid inside its SNES."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import EntityMap
from ufl.algorithms import expand_derivatives

from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._errors import ConvergenceError, SLODError, SLODWarning
from dolfinx_slod._parallel.solver import ANY_MATRIX, SolverOptions, configured
from dolfinx_slod._solvers.own_space import NoSpace
from dolfinx_slod._solvers.preconditioner import Multigrid
from dolfinx_slod._solvers.tangent_solver import TangentSolver
from dolfinx_slod._space.create import check_problem
from dolfinx_slod._space.options import Options

_prefixes = count()
# The linear tolerance, if later Newton steps correct its error; and if there are none.
_KSP_RTOL, _OF_SINGLE_STEP, _KSP_MAX_IT = 1e-5, 1e-10, 1000
# PETSc would raise, where we want to explain.
_QUIET = {"snes_error_if_not_converged": False, "ksp_error_if_not_converged": False}
_OF_PRECONDITIONER = ("pc_", "mg_", "mat_")
_REASONS = {v: k for k, v in vars(PETSc.SNES.ConvergedReason).items() if k.startswith("DIVERGED")}


class NonlinearProblem(petsc.NonlinearProblem):
    """Find u with F(u; v) = 0 for all v, as :class:`dolfinx.fem.petsc.NonlinearProblem` does.

    PETSc's SNES takes the Newton steps. Each is solved by CG with our multigrid, or by GMRES if the
    tangent is not symmetric. The multigrid is kept, over steps and solves, until it needs three
    times its first number of iterations. Past a limit point, MINRES is tried for as long as a
    factorisation would take, and then the tangent is factorised, if that fits in memory.

    Multigrid needs one Lagrange space, and dx, ds and dP terms. Any other problem draws a warning,
    and is solved as the options say, or by MUMPS.

    Args:
        F: The residual.
        u: The function that holds the first guess, and then the solution.
        petsc_options_prefix: As in dolfinx, but it may be left out.
        bcs: The Dirichlet conditions.
        J: The tangent; by default the derivative of ``F``.
        P: A form to build the multigrid from, in place of ``J``.
        kind: As in dolfinx.
        petsc_options: Those of SNES and of its KSP. The tangent decides the ``ksp_type``, so that
            option has no effect. As in :class:`LinearProblem`, a ``pc_type`` and its options belong
            to PETSc's solver inside the multigrid.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.
    """

    # dolfinx destroys these, even if it has not got as far as making them.
    _snes = _A = _b = _x = _P_mat = None

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        petsc_options_prefix: str | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        prefix = petsc_options_prefix or f"dolfinx_slod_snes_{next(_prefixes)}_"
        given = PETSc.Options(prefix).getAll()
        given |= {key.lstrip("-"): value for key, value in (petsc_options or {}).items()}
        J = fem.forms.derivative_block(F, u) if J is None else J
        self._tangent: TangentSolver | None = None
        try:
            supports = check_problem(J if P is None else P, bcs, compiler)[1]
        except SLODError as error:
            warnings.warn(f"Multigrid is not used. {error}", SLODWarning, stacklevel=2)
            options = (given if "pc_type" in given else ANY_MATRIX | given) | _QUIET
        else:
            inner = {k: v for k, v in given.items() if k.startswith(_OF_PRECONDITIONER)}
            SolverOptions(inner).check()
            build = partial(_multigrid, J if P is None else P, supports, compiler, inner)
            self._tangent = TangentSolver(build)
            is_single = given.get("snes_type") == "ksponly" or str(given.get("snes_max_it")) == "1"
            options = {"ksp_rtol": _OF_SINGLE_STEP if is_single else _KSP_RTOL}
            options |= {"ksp_max_it": _KSP_MAX_IT} | {
                k: v for k, v in given.items() if k not in inner
            }
            options |= _QUIET | {"ksp_type": "python", "pc_type": "python"}
        super().__init__(
            F,
            u,
            petsc_options_prefix=prefix,
            bcs=bcs,
            J=J,
            P=P,
            kind=kind,
            petsc_options=None if self._tangent else options,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        if self._tangent:
            for part in (ksp := self.solver.getKSP(), ksp.getPC()):
                part.setType("python")
                part.setPythonContext(self._tangent)
            # dolfinx would leave them in PETSc's database, for the next solver with this prefix.
            with configured(self.solver, options, prefix):
                pass

    @property
    def route(self) -> str:
        """What has preconditioned the last Newton step, as in :attr:`LinearProblem.route`."""
        return self._tangent.route if self._tangent else "petsc"

    def solve(self) -> Any:
        """Solve, and return ``u``.

        Raises:
            ConvergenceError: If SNES does not converge. ``u`` is then unchanged, so that a smaller
                load step can be tried.
        """
        functions = self.u if isinstance(self.u, Sequence) else [self.u]
        starts = [f.x.array.copy() for f in functions]
        if self._tangent:
            self._tangent.begin()
        super().solve()
        if (reason := self.solver.getConvergedReason()) > 0:
            return self.u
        for f, start in zip(functions, starts, strict=True):
            f.x.array[:] = start
        cause = self._tangent and self._tangent.error
        remedy = "Take a smaller load step, check the supports, or raise snes_max_it."
        raise ConvergenceError(
            f"Newton's method stopped after {self.solver.getIterationNumber()} steps with "
            f"{_REASONS.get(reason, reason)}, at a residual of {self.solver.getFunctionNorm():.1e}."
            f" {cause or remedy}"
        )


def _multigrid(
    J: ufl.Form, bcs: Sequence[fem.DirichletBC], compiler: Compiler, options: dict, symmetric: bool
) -> Multigrid:
    J = expand_derivatives(J)
    a = J if symmetric else 0.5 * (J + ufl.adjoint(J))
    return Multigrid(NoSpace(a, Options(), compiler, SolverOptions(options)), bcs)
