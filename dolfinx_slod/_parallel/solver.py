"""The one place that sets up PETSc's linear solvers and MUMPS, and asks whether they worked."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError, TooLargeError
from dolfinx_slod._kernels.hashing import generic_vectors
from dolfinx_slod._parallel.petsc import as_vectors, combination, destroying, multiply, on_rows

_prefixes = count()

# A backward error above this is a failed solve, whatever the solver says.
_BACKWARD_ERROR = 1e-4
# Unless options say otherwise, an iterative solver comes close to the accuracy of a direct one.
_DEFAULT_RTOL = 1e-12
# The values of MUMPS's INFOG(1), by cause.
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_SHORT_OF_MEMORY = (-5, -7, -13, -19, -51)
_SINGULAR = (-6, -10, -40)
# What MUMPS may add to its estimate of the workspace in each retry, in percent.
_MORE_WORKSPACE = (100, 400, 1600, 6400)
_PETSC_ERR_MEM = 55
# MUMPS goes through its factor once for so many right-hand sides.
_COLUMNS_AT_ONCE = "128"

#: CG with algebraic multigrid. Fewer steps to estimate eigenvalues break it at high contrast.
MULTIGRID = {"pc_type": "gamg", "pc_gamg_esteig_ksp_max_it": 30, "ksp_rtol": 1e-10}
#: MUMPS for a matrix that need be neither symmetric nor definite.
ANY_MATRIX = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
#: MUMPS on multigrid's coarsest level. Its LU, unlike its Cholesky, passes over null pivots.
EXACT_BOTTOM = {
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_mat_mumps_icntl_24": 1,
}


class SingularError(ConvergenceError):
    """A factorisation has met a zero pivot."""


@dataclass(frozen=True)
class SolverOptions:
    """A user's PETSc options, named without a prefix, and the prefix. None means a fresh prefix."""

    options: Mapping[str, Any] | None = None
    prefix: str | None = None

    def __bool__(self) -> bool:
        return bool(self.options or self.prefix)

    @property
    def direct(self) -> bool:
        """Whether the matrix is factorised."""
        return self.complete()["pc_type"] in ("cholesky", "lu")

    @property
    def multigrid(self) -> bool:
        """Whether the preconditioner is a cycle of algebraic multigrid."""
        return self.complete()["pc_type"] in ("gamg", "hypre", "ml", "mg")

    @property
    def ksp_rtol(self) -> float:
        """The relative tolerance that the user has given PETSc; 1 if there is none."""
        given = {key.lstrip("-"): value for key, value in (self.options or {}).items()}
        stored = PETSc.Options(self.prefix).getReal("ksp_rtol", 1.0) if self.prefix else 1.0
        try:
            return float(given.get("ksp_rtol", stored))
        except (TypeError, ValueError):
            raise SLODError("ksp_rtol in petsc_options must be a number, such as 1e-8.") from None

    def names_a_method(self) -> bool:
        """Whether the user has chosen a solver or a preconditioner."""
        keys = {"ksp_type", "pc_type", "pc_factor_mat_solver_type"}
        return any(map(self._has, keys))

    @property
    def iterative(self) -> bool:
        """Whether the user has chosen a preconditioner that is no factorisation."""
        return self._has("pc_type") and not self.direct

    @property
    def factorises(self) -> bool:
        """Whether the user has asked for a factorisation."""
        return (self._has("pc_type") or self._has("pc_factor_mat_solver_type")) and self.direct

    def over(self, defaults: Mapping[str, Any]) -> "SolverOptions":
        """Add defaults for what the user has set neither here nor in PETSc's database."""
        missing = {key: value for key, value in defaults.items() if not self._has(key)}
        return SolverOptions({**missing, **(self.options or {})}, self.prefix)

    def complete(self) -> dict[str, Any]:
        """All options. Those given override PETSc's database, which overrides our defaults."""
        chosen = {key.lstrip("-"): value for key, value in (self.options or {}).items()}

        def settle(key: str, default: str) -> str:
            stored = PETSc.Options(self.prefix).getString(key, default) if self.prefix else default
            return chosen.setdefault(key, stored)

        direct = settle("pc_type", "cholesky") in ("cholesky", "lu")
        settle("ksp_type", "preonly" if direct else "cg")
        if direct and settle("pc_factor_mat_solver_type", "mumps") == "mumps":
            _require_mumps()
            settle("mat_mumps_icntl_27", _COLUMNS_AT_ONCE)
        if not PETSc.Sys.hasExternalPackage("mumps"):
            chosen = {k: v for k, v in chosen.items() if EXACT_BOTTOM.get(k, ...) != v}
        # PETSc would raise, where we want to explain.
        return chosen | {"ksp_error_if_not_converged": False}

    def check(self) -> None:
        """Refuse options that no matrix would suit."""
        names = self.options or {}
        if not isinstance(names, Mapping) or not all(isinstance(name, str) for name in names):
            raise SLODError("petsc_options must be a dict, such as {'pc_type': 'cholesky'}.")
        if not isinstance(self.prefix, str | None):
            raise SLODError(f"petsc_options_prefix must be a string, not {self.prefix!r}.")
        types = {k: v for k, v in self.complete().items() if k in ("ksp_type", "pc_type")}
        with destroying(PETSc.KSP().create(MPI.COMM_SELF)) as ksp, configured(ksp, types, None):
            pass

    def _has(self, key: str) -> bool:
        given = any(name.lstrip("-") == key for name in self.options or {})
        return given or bool(self.prefix and PETSc.Options(self.prefix).hasName(key))


class CheckedSolver:
    """A KSP that raises when it fails. MUMPS, unless options say otherwise.

    Args:
        A: The matrix.
        options: How to solve.
        definite: False, if the matrix may not be positive definite.
        symmetric: Whether it is symmetric.
        name: What kind of solve this is, for messages.

    Attributes:
        checks_once: Whether only the first solution is checked.
    """

    checks_once = _checked = False

    def __init__(
        self,
        A: PETSc.Mat,
        options: SolverOptions = SolverOptions(),
        *,
        definite: bool = True,
        symmetric: bool = True,
        name: str = "coarse",
    ) -> None:
        self._A, self._name, self._norm = A, name, A.norm(PETSc.NormType.INFINITY)
        self._comm = A.comm.tompi4py()
        (self._x, self._b), self._direct, self._cycled = A.createVecs(), options.direct, False
        A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        if not definite:
            A.setOption(PETSc.Mat.Option.SPD, False)
        chosen = options.complete()
        workspace = "mat_mumps_icntl_14" if options.direct else "mg_coarse_mat_mumps_icntl_14"
        for extra in ({}, *({workspace: percent} for percent in _MORE_WORKSPACE)):
            if extra:
                self.ksp.destroy()
            self.ksp: PETSc.KSP = PETSc.KSP().create(A.comm)
            self.ksp.setOptionsPrefix(options.prefix or f"dolfinx_slod_{next(_prefixes)}_")
            self.ksp.setOperators(A)
            self.ksp.setTolerances(rtol=_DEFAULT_RTOL, atol=0.0)
            with configured(self.ksp, chosen | extra, self.ksp.getOptionsPrefix()):
                self.ksp.setUp()
                self.ksp.getPC().setUpOnBlocks()
            if self._status() not in _SHORT_OF_WORKSPACE:
                break
        self._check_factorisation()

    @property
    def negative_pivots(self) -> int:
        """The number of negative pivots in MUMPS's factor."""
        return self.ksp.getPC().getFactorMatrix().getMumpsInfog(12)

    def solve_array(self, b: NDArray) -> NDArray:
        """Solve for this rank's entries of a vector, or for each column of a block."""
        if b.ndim == 1:
            self._b.array_w[:] = b
            self.ksp.solve(self._b, self._x)
            x = self._x.array_r.copy()
        elif self._direct:
            x = on_rows(self.ksp.matSolve, self._A.comm, b.T).T
        else:
            # After a block of iterative solves, PETSc keeps only the verdict on the last.
            columns = [CheckedSolver.solve_array(self, column) for column in b.T]
            return np.reshape(columns, b.shape[::-1]).T
        if not (self.checks_once and self._checked):
            self._check(b, x)
        self._checked = True
        return x

    def solve_rows(self, b: NDArray) -> NDArray:
        """Solve for each row."""
        return self.solve_array(b[0])[None] if len(b) == 1 else self.solve_array(b.T).T

    def cycle(self, b: NDArray) -> NDArray:
        """Apply the preconditioner to each row, unchecked, for a CG that checks its own result."""
        return self._unchecked(self.ksp.getPC(), b)

    def levels(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        """Multigrid's interpolations from the top down, and the matrices between them."""
        pc = self.ksp.getPC()
        numbers = range(pc.getMGLevels() - 1, 0, -1)
        matrices = [pc.getMGSmoother(k).getOperators()[0] for k in numbers[1:]]
        return [pc.getMGInterpolation(k) for k in numbers], matrices

    def solve_lowest(self, b: NDArray) -> NDArray:
        """Like :meth:`cycle`, on the level under the last of those interpolations."""
        return self._unchecked(self.ksp.getPC().getMGCoarseSolve().getPC(), b)

    def _unchecked(self, pc: PETSc.PC, b: NDArray) -> NDArray:
        self._cycled = True
        if len(b) > 1 and pc.getType() in ("cholesky", "lu"):
            return on_rows(pc.matApply, self._A.comm, b)
        images = np.empty(b.shape)
        for row, image in zip(b, images, strict=True):
            with as_vectors(self._A.comm, row, image) as vectors:
                pc.apply(*vectors)
        return images

    def report_cycles(self, steps: int) -> None:
        """Record the outer CG's steps and convergence in the KSP, where dolfinx's users look."""
        if self._cycled:
            self.ksp.setIterationNumber(steps)
            self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)

    def destroy(self) -> None:
        """Free the factorisation now."""
        self.ksp.destroy()
        self._x.destroy()
        self._b.destroy()

    def _check(self, b: NDArray, x: NDArray) -> None:
        if b.ndim == 2:
            # One product tests all columns, through a generic combination of them at unit length.
            sizes = np.sqrt(self._comm.allreduce(np.einsum("ij,ij->j", b, b)))
            weights = generic_vectors(len(sizes), 1)[:, 0] / np.where(sizes > 0, sizes, np.inf)
            b, x = b @ weights, x @ weights
        squares = [v @ v for v in (multiply(self._A, x) - b, x, b)]
        residual, size, load = np.sqrt(self._comm.allreduce(np.array(squares)))
        allowed = _BACKWARD_ERROR * (self._norm * size + load)
        if self.ksp.getConvergedReason() < 0 or not residual <= allowed < np.inf:
            self._fail(f"the residual is {residual:.1e} for a right-hand side of {load:.1e}")

    def _status(self) -> int:
        """MUMPS's verdict, if it factorises the matrix or multigrid's coarsest level."""
        pc = self.ksp.getPC()
        pc = pc.getMGCoarseSolve().getPC() if pc.getType() in ("mg", "gamg") else pc
        if pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix().getMumpsInfog(1)
        return 0

    def _check_factorisation(self) -> None:
        causes, status = PETSc.PC.FailedReason, self._status()
        reason = self._comm.allreduce(abs(self.ksp.getPC().getFailedReason()), op=MPI.MAX)
        if status >= 0 and not reason:
            return
        failed = f"The {self._name} solve failed in its factorisation (" + (
            f"MUMPS's INFOG(1) is {status})" if status < 0 else f"PETSc's reason is {reason})"
        )
        if status in _SHORT_OF_WORKSPACE + _SHORT_OF_MEMORY or reason == causes.FACTOR_OUTMEMORY:
            raise TooLargeError(
                f"{failed}, for lack of memory. Use more machines, larger coarse cells, or "
                "iterative petsc_options; and lift any limit set by mat_mumps_icntl_23."
            )
        zero_pivots = causes.FACTOR_STRUCT_ZEROPIVOT, causes.FACTOR_NUMERIC_ZEROPIVOT
        if status in _SINGULAR or (status >= 0 and reason in zero_pivots):
            raise SingularError(
                f"{failed}: the matrix is singular or indefinite to working precision. Check the "
                "supports and the stiffness; if you set petsc_options, try without them."
            )
        raise ConvergenceError(f"{failed}. If you set petsc_options, try without them.")

    def _fail(self, symptom: str) -> None:
        self._check_factorisation()
        raise ConvergenceError(
            f"The {self._name} solve failed: PETSc's reason is {self.ksp.getConvergedReason()}, "
            f"and {symptom}. The matrix may be singular; if you set petsc_options, leave them out."
        )


@contextmanager
def factorised(
    k: float, K: PETSc.Mat, m: float, M: PETSc.Mat, **options: Any
) -> Iterator[CheckedSolver]:
    """A solver for ``k K + m M``."""
    with (
        destroying(combination(k, K, m, M)) as matrix,
        destroying(CheckedSolver(matrix, **options)) as solver,
    ):
        yield solver


def _require_mumps() -> None:
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise SLODError(
            "This PETSc was built without MUMPS, which dolfinx-slod factorises with. Use one that "
            "has it, as the Docker image, conda-forge and the wheel do; or, for LinearProblem, "
            "name another solver in petsc_options."
        )


@contextmanager
def configured(
    ksp: PETSc.KSP | PETSc.SNES, options: Mapping[str, Any], prefix: str | None
) -> Iterator[None]:
    """Hold the options in PETSc's database while ``ksp`` is set up, and leave it as it was."""
    ksp.setOptionsPrefix(prefix or f"dolfinx_slod_{next(_prefixes)}_")
    database = PETSc.Options(ksp.getOptionsPrefix())
    stored = {key: database.getString(key) for key in options if database.hasName(key)}
    try:
        for key, value in options.items():
            database[key] = value
        ksp.setFromOptions()
        yield
    except PETSc.Error as error:
        if error.ierr == _PETSC_ERR_MEM:
            raise TooLargeError("PETSc is out of memory. Use more machines.") from error
        raise SLODError(
            f"PETSc cannot set up a solver with the options {dict(options)} (its error code is "
            f"{error.ierr}). Check petsc_options, or leave them out."
        ) from error
    finally:
        for key in options:
            del database[key]
        for key, value in stored.items():
            database[key] = value or None
