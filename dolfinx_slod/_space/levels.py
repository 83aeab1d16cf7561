"""What a coarse space offers to solvers. Nothing else outside this folder sees its insides."""

from copy import copy

from petsc4py import PETSc

import ufl
from numpy.typing import NDArray

from dolfinx_slod._body.checks import check_further_form
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.cg import Operator
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.mass import checked_mass
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.system import FineSide
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import combination
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.complement import Complement
from dolfinx_slod._space.system import galerkin_solution
from dolfinx_slod._space.two_level import TwoLevel

# Where multigrid takes more steps than this, as on thin walls, the coarse space refines many modes
# faster, because it is cheap to apply to a block of vectors.
_SLOW_MULTIGRID = 25


class Levels(FineSide):
    """The fine and the coarse level of an up-to-date space, on arrays of the owned entries.

    Args:
        W: The space.
        options: The options for a separate coarse solver. By default the space's own is shared.

    Attributes:
        revision: The revision of the space when this was made.
        compiler: The compiler for further forms.
        restrict, prolong, prolong_many: Pᵀ b; P x; and P x for each row of an array.
        kept: A cache for the solvers, which lasts until the space changes.
    """

    route = "coarse_space"

    def __init__(self, W: CoarseSpace, options: SolverOptions | None = None) -> None:
        if not isinstance(W, CoarseSpace):
            raise SLODError(f"Expected a coarse space, not {type(W).__name__}.")
        W.check_current()
        self._built = W._system.construction
        self._system = W._system.variant(options) if options else W._system
        super().__init__(self._built.layout, self._built.body_motions, self._built.snapshot)
        self.revision, self.kept = W.revision, self._system.kept_for_solvers
        self.compiler, basis = self._built.compiler, self._system.basis
        self.restrict, self.prolong = basis.restrict, basis.prolong
        self.prolong_many = basis.prolong_many

    @property
    def stiffness(self) -> PETSc.Mat:
        """The coarse matrix."""
        return self._system.stiffness

    @property
    def coarse_null(self) -> OpenMotions:
        """The null space of the coarse matrix."""
        return self._system.null

    @property
    def solver(self) -> CheckedSolver:
        """The solver of the coarse matrix."""
        return self._system.solver

    @property
    def fine(self) -> FineOperator:
        """The fine matrix, which is assembled when first needed."""
        return self._system.fine.operator

    @property
    def cg(self) -> TwoLevel:
        """CG on the fine system, preconditioned with the space."""
        return self._system.two_level

    @property
    def checker(self) -> CheckedCG:
        """The CG that measures errors fastest."""
        return self._system.checker

    @property
    def refiner(self) -> CheckedCG:
        """The CG whose preconditioner refines a block of modes fastest."""
        cg = self.checker
        return cg if cg.slowest and cg.calibration_steps <= _SLOW_MULTIGRID else self.cg

    @property
    def complement(self) -> Complement:
        """What the space misses."""
        return Complement(self.checker, self.galerkin)

    def precondition(self, residual: NDArray) -> NDArray:
        """The cycle with the Schwarz smoother, which needs the fewest steps."""
        return self._system.fine.schwarz.cycle(self.galerkin, residual)

    def plus(self, factor: float, fine: FineOperator, coarse: PETSc.Mat) -> "Levels":
        """The levels of the space's form plus a multiple of another, given on both levels."""
        total, parts = copy(self), self._system.fine
        total._system = system = self._system.variant(self._system.solver_options)
        system.stiffness = combination(1.0, self.stiffness, factor, coarse)
        system.null = OpenMotions.none(self.comm, coarse.getLocalSize()[0])
        system.fine = parts.plus(factor, fine)
        return total

    def assemble_mass(self, form: ufl.Form) -> tuple[FineOperator, PETSc.Mat]:
        """A checked mass form, on the fine level and on the coarse one."""
        check_further_form(form, "mass", self.body.V, self.compiler)
        fine = checked_mass(form, self.body, self.compiler)
        return fine, self._system.project(fine.elements)

    def galerkin(self, load: NDArray) -> NDArray:
        """The Galerkin solution for a fine load."""
        return galerkin_solution(self._system.basis, self.solver, load)

    def lifted_galerkin(self, load: NDArray, lifting: NDArray, forces: Operator) -> NDArray:
        """The Galerkin solution with the Dirichlet values in ``lifting``, which is zero elsewhere.

        ``forces`` applies the form, so that the fine operator need not be made.
        """
        if any_rank(self.comm, lifting.any()):
            load = load - forces(lifting)
        return lifting + self.galerkin(load) if any_rank(self.comm, load.any()) else lifting
