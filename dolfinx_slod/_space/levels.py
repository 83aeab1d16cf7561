"""What a coarse space offers to solvers. Nothing else outside this folder sees its insides."""

from copy import copy
from functools import partial

from petsc4py import PETSc

import ufl
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.element_checks import checked_matrices
from dolfinx_slod._fem.open_motions import OpenMotions, require_balance
from dolfinx_slod._fem.petsc import combination, lasting_comm
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fine.level import FineLevel
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.two_level import TwoLevel
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.system import galerkin_solution


class FineSide:
    """What a solver needs to know of the body, with or without a space.

    Attributes:
        comm: The ranks.
        free: Which fine dofs have no Dirichlet condition, not even across a periodic side.
        unheld: Which have none of their own.
        periodic: The copies of dofs across periodic sides.
        null: The rigid motions that nothing holds.
        is_stale: Says whether the coefficients have changed since.
        offsets: Gives the rigid motions as rows, if they cost energy and so can hide an error.
        split_offset: Splits a field into a translation that costs no energy, and the rest.
        on_all_copies: Passes Dirichlet values on across periodic sides.
        require_balance: Refuses static loads, given as columns, that would accelerate the body.
    """

    def __init__(self, built: Assembly) -> None:
        layout, self.null, self.is_stale = built.layout, built.null, built.snapshot.is_stale
        self.comm, self.free, self.unheld = lasting_comm(layout.comm), layout.free, layout.unheld
        self.periodic, self.on_all_copies = layout.periodic, layout.on_all_copies
        self.offsets, self.split_offset = built.offsets, built.split_offset
        self.require_balance = partial(require_balance, layout, built.null)


class Levels(FineSide):
    """The fine and the coarse level of an up-to-date space, on arrays of the owned entries.

    Args:
        W: The space.
        options: For a coarse solver of one's own. By default that of the space is shared.

    Attributes:
        revision: That of the space.
        compiler: For further forms.
        restrict, prolong, prolong_many: Pᵀ b; P x; and P x for each row of an array.
    """

    def __init__(self, W: CoarseSpace, options: SolverOptions | None = None) -> None:
        if not isinstance(W, CoarseSpace):
            raise SLODError(f"Expected a coarse space, not {type(W).__name__}.")
        W.check_current()
        self._built = W._system.construction
        self._system = W._system.variant(options) if options else W._system
        super().__init__(self._built)
        self.revision = W.revision
        self.compiler, basis = self._built.compiler, self._system.basis
        self.restrict, self.prolong = basis.restrict, basis.prolong
        self.prolong_many = basis.prolong_many

    @property
    def stiffness(self) -> PETSc.Mat:
        """The coarse matrix."""
        return self._system.stiffness

    @property
    def coarse_null(self) -> OpenMotions:
        """Its null space."""
        return self._system.null

    @property
    def solver(self) -> CheckedSolver:
        """Of the coarse matrix."""
        return self._system.solver

    @property
    def fine(self) -> FineOperator:
        """The fine matrix, which is assembled when first needed."""
        return self._system.fine.operator

    @property
    def two_level(self) -> TwoLevel:
        """CG on the fine system, preconditioned with the space."""
        return self._system.two_level

    def precondition(self, residual: NDArray) -> NDArray:
        """The cycle with the Schwarz smoother, which needs the fewest steps."""
        return self._system.fine.schwarz.cycle(self.galerkin, residual)

    def plus(self, factor: float, fine: FineOperator, coarse: PETSc.Mat) -> "Levels":
        """The levels of the space's form plus a multiple of another, given on both levels."""
        total, parts = copy(self), self._system.fine
        total._system = system = self._system.variant(self._system.solver_options)
        system.stiffness = combination(1.0, self.stiffness, factor, coarse)
        system.null = OpenMotions.none(self.comm, coarse.getLocalSize()[0])
        system.fine = FineLevel(lambda: parts.operator.plus(factor, fine))
        return total

    def assemble(self, form: ufl.Form) -> FineOperator:
        """Another bilinear form on the fine level."""
        layout = self._built.layout
        return FineOperator(layout, checked_matrices(form, layout, self.compiler))

    def galerkin(self, load: NDArray) -> NDArray:
        """The Galerkin solution for a fine load."""
        return galerkin_solution(self._system.basis, self.solver, load)
