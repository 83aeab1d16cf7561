"""What a coarse space offers to solvers. Nothing else outside this folder sees its insides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.null_space import OpenMotions, create_solver
from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.calibration import Cycle
from dolfinx_slod._fine.cg import Vectors
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.multigrid import VCycle, in_enough_precision
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._parallel.petsc import combination
from dolfinx_slod._parallel.solver import MULTIGRID, CheckedSolver, SolverOptions
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.fine_level import FineLevel
from dolfinx_slod._space.tabulated import TabulatedBasis

# GAMG would square a graph that has hundreds of entries in a row, at many times its memory.
_WIDE_STENCIL = {"pc_gamg_aggressive_coarsening": 0}
# Jacobi gives way to Schwarz in cells of more nodes per edge, or after this many steps.
_JACOBI_NODES, _JACOBI_STEPS = 17, 30
# Schwarz is the last resort, so its calibration may take far more steps.
_MOST_STEPS = 2000
# The Chebyshev smoother's degree is the nodes along a coarse cell's edge, but at least this.
_MIN_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Levels:
    """A fine system, a basis, and the solver of their Galerkin matrix. Vectors are owned entries.

    Attributes:
        fine_level: The fine system, with its smoothers.
        basis: The basis.
        stiffness: The coarse matrix.
        coarse_null: Its null space.
        project: Gives the coarse matrix of the element matrices of another form.
        factorise: Whether a factorisation of the coarse matrix fits and pays.
        options: The user's options for its solver.
    """

    fine_level: FineLevel
    basis: Basis
    stiffness: PETSc.Mat
    coarse_null: OpenMotions
    project: Callable[[ElementMatrices], PETSc.Mat]
    factorise: bool
    options: SolverOptions

    @property
    def system(self) -> FineSystem:
        """The fine system."""
        return self.fine_level.system

    @property
    def num_cells(self) -> int:
        """The number of coarse cells."""
        return self.fine_level.layout.coarse.num_cells

    @cached_property
    def solver(self) -> CheckedSolver:
        """The solver of the coarse matrix."""
        options = self.options.over(_WIDE_STENCIL)
        if not options.names_a_method() and not self.factorise:
            options = options.over(MULTIGRID)
        return create_solver(self.stiffness, self.coarse_null, options)

    @cached_property
    def cg(self) -> "TwoLevel":
        """CG on the fine system, preconditioned with the space."""
        return TwoLevel(self.fine_level, self.basis, self.solver)

    @property
    def refiner(self) -> CheckedCG:
        """The CG that solves for many loads fastest."""
        return self.fine_level.multigrid or self.cg

    def plus(self, factor: float, fine: FineOperator, coarse: PETSc.Mat) -> "Levels":
        """The levels of the space's form plus a multiple of a mass, given on both levels."""
        return replace(
            self,
            fine_level=self.fine_level.plus(factor, fine),
            stiffness=combination(1.0, self.stiffness, factor, coarse),
            coarse_null=OpenMotions.none(self.system.comm, coarse.getLocalSize()[0]),
        )

    def tabulated(self, factor: float, dtype: DTypeLike) -> TabulatedBasis:
        """A new copy of a multiple of the basis, for many products."""
        return TabulatedBasis(self.basis, factor, dtype)

    def precondition(self, residual: NDArray) -> NDArray:
        """The cycle with the Schwarz smoother, which needs the fewest steps."""
        return self.fine_level.schwarz.cycle(self.cg.correct, residual)


class TwoLevel(CheckedCG):
    """CG with a coarse correction, and Jacobi's smoother if that is enough, or else Schwarz's."""

    def __init__(self, level: FineLevel, basis: Basis, solver: CheckedSolver) -> None:
        super().__init__()
        self._level, self._solver = level, solver
        self._galerkin = partial(_galerkin, basis, solver)
        self._jacobi = level.layout.nodes_per_edge <= _JACOBI_NODES

    @property
    def fine(self) -> FineOperator:
        """The operator."""
        return self._level.system.operator

    @property
    def route(self) -> str:
        """The name of the preconditioner."""
        return "coarse_space"

    @property
    def solver(self) -> CheckedSolver:
        """The solver of the coarse matrix."""
        return self._solver

    @property
    def checker(self) -> CheckedCG:
        """The CG that measures one error fastest. In 2D that is this one."""
        return (self._level.layout.dim == 3 and self._level.multigrid) or self

    def correct(self, loads: Vectors) -> NDArray:
        """The Galerkin solution for a load, or for each of several."""
        return self._galerkin(loads)

    def _build(self) -> Cycle:
        if not self._jacobi:
            schwarz = self._level.schwarz
            return Cycle(
                self.route, self.solver, partial(schwarz.cycle, self._galerkin), schwarz.gain
            )
        degree = max(round(self._level.layout.nodes_per_edge), _MIN_DEGREE)

        def build(dtype: DTypeLike) -> Cycle:
            cycle = VCycle(self.fine, degree, dtype, self._galerkin)
            return Cycle(self.route, self.solver, cycle, cycle.gain)

        return in_enough_precision(self.fine, build, attrgetter("apply"))

    def _allowance(self) -> tuple[int, bool]:
        return _JACOBI_STEPS if self._jacobi else _MOST_STEPS, False

    def _give_way(self, error: ConvergenceError, max_steps: float) -> bool:
        if not self._jacobi or max_steps < np.inf:
            return False
        self._jacobi, self._cycle, self._calibration = False, None, None
        return True


def _galerkin(basis: Basis, solver: CheckedSolver, loads: Vectors) -> NDArray:
    if isinstance(loads, np.ndarray) and loads.ndim == 1:
        return basis.prolong(solver.solve_array(basis.restrict(loads)))
    return basis.prolong_many(solver.solve_rows(basis.restrict_many(loads)))
