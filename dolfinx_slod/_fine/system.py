"""A form on a body, ready to be solved with no coarse space."""

from functools import cached_property

import ufl

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import check_against_dolfinx, check_elements
from dolfinx_slod._body.elements import ElementAssembler
from dolfinx_slod._body.motions import Motions
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.hourglass import refuse_hourglass_modes
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._parallel.petsc import lasting_comm
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions


class FineSide:
    """What a solver needs to know of the body, with or without a coarse space.

    Attributes:
        body: The body.
        comm: The ranks.
        free: Which fine dofs have no Dirichlet condition, not even across a periodic side.
        periodic: The copies of dofs across periodic sides.
        motions: The motions that cost little or nothing.
        null: Those that nothing holds.
        is_stale: Says whether the coefficients have changed since.
        offsets, split_offset: As in :class:`Motions`.
    """

    def __init__(self, body: Body, motions: Motions, snapshot: Snapshot) -> None:
        self.body, self.motions, self.null = body, motions, motions.null
        self.comm, self.free, self.periodic = lasting_comm(body.comm), body.free, body.periodic
        self.is_stale, self.mesh_moved = snapshot.is_stale, snapshot.mesh_moved
        self.offsets, self.split_offset = motions.offsets, motions.split_offset


class FineSystem(FineSide):
    """The checked element matrices of a form, and the checked CG for their sum. Collective.

    Args:
        a: A symmetric positive definite form of dx, ds and dP terms.
        body: The body.
        compiler: The options with which to compile the form.
        may_float: Whether the user has allowed the motions that the supports leave open.
        options: The user's options for PETSc's solver.
        solves: About how many loads will be solved for, or more if many digits are wanted.
        before: An earlier system on the same body, whose assembler and half mesh are reused.
    """

    def __init__(
        self,
        a: ufl.Form,
        body: Body,
        compiler: Compiler = Compiler(),
        may_float: bool = False,
        options: SolverOptions = SolverOptions(),
        *,
        solves: float = 1,
        before: "FineSystem | None" = None,
    ) -> None:
        snapshot, self._settings = Snapshot(body.V.mesh, [a]), (options, solves)
        self._assembler: ElementAssembler
        self._assembler = before._assembler if before else ElementAssembler(body.V, compiler)
        elements = self._assembler.matrices(a, body.fine_cells, scaled=True)
        check_elements(body, elements)
        elements = check_against_dolfinx(a, body, elements, compiler)
        motions = Motions(body, elements, may_float)
        motions.refuse_mechanisms(elements)
        refuse_hourglass_modes(body, elements, motions)
        super().__init__(body, motions, snapshot)
        self.fine = FineOperator(body, elements, self.null)
        self._half: HalfMesh | None = before._half if before else HalfMesh.of(body)

    @cached_property
    def cg(self) -> FineSolver:
        """The checked CG."""
        return FineSolver(self.fine, self._half, self.motions.slow, *self._settings)

    @property
    def solver(self) -> CheckedSolver:
        """PETSc's solver within its preconditioner."""
        return self.cg.cycle.solver

    @property
    def route(self) -> str:
        """The name of that preconditioner."""
        return self.cg.cycle.route
