"""What a coarse space offers to solvers. Nothing else outside this folder sees its insides."""

from copy import copy

from petsc4py import PETSc

import ufl
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.element_checks import checked_matrices
from dolfinx_slod._fem.petsc import combination
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fine.level import FineLevel
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.two_level import TwoLevel
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.system import galerkin_solution


class Levels:
    """The fine and the coarse level of an up-to-date space, on arrays of the owned entries.

    Args:
        W: The space.
        options: For a coarse solver of one's own. By default that of the space is shared.

    Attributes:
        comm: The ranks.
        free: Which fine dofs have no Dirichlet condition.
        revision: That of the space.
        is_stale: Says whether the coefficients have changed since.
        compiler: For further forms.
        restrict, prolong, prolong_many: Pᵀ b; P x; and P x for each row of an array.
        offsets: Gives the rigid motions as rows, if they cost energy and so can hide an error.
        split_offset: Splits a field into a translation that costs no energy, and the rest.
    """

    def __init__(self, W: CoarseSpace, options: SolverOptions | None = None) -> None:
        if not isinstance(W, CoarseSpace):
            raise SLODError(f"Expected a coarse space, not {type(W).__name__}.")
        W.check_current()
        self._built = W._system.construction
        self._system = W._system.variant(options) if options else W._system
        self.comm, self.free = self._system.basis.comm, self._built.layout.free
        self.revision, self.is_stale = W.revision, self._built.snapshot.is_stale
        self.compiler, basis = self._built.compiler, self._system.basis
        self.restrict, self.prolong = basis.restrict, basis.prolong
        self.prolong_many = basis.prolong_many
        self.offsets, self.split_offset = self._built.offsets, self._built.split_offset

    @property
    def stiffness(self) -> PETSc.Mat:
        """The coarse matrix."""
        return self._system.stiffness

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
        system.fine = FineLevel(lambda: parts.operator.plus(factor, fine))
        return total

    def assemble(self, form: ufl.Form) -> FineOperator:
        """Another bilinear form on the fine level."""
        layout = self._built.layout
        return FineOperator(layout, checked_matrices(form, layout, self.compiler))

    def galerkin(self, load: NDArray) -> NDArray:
        """The Galerkin solution for a fine load."""
        return galerkin_solution(self._system.basis, self.solver, load)
