"""A form on a body, ready to be solved. It knows nothing of coarse cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from mpi4py import MPI

import ufl
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import check_against_dolfinx, check_elements
from dolfinx_slod._body.elements import ElementAssembler, ElementMatrices
from dolfinx_slod._body.motions import Motions
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._body.vectors import Action
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.hourglass import refuse_hourglass_modes
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.routes import Work, choose_routes
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.whole import ProvingSolver
from dolfinx_slod._parallel.petsc import lasting_comm
from dolfinx_slod._parallel.solver import SolverOptions


class FineForm:
    """A form with all that outlives a change of its coefficients. All methods are collective.

    Args:
        a: A symmetric positive definite form of dx, ds and dP terms.
        body: The body.
        compiler: The options with which to compile forms.
        may_float: Whether the user has allowed the motions that the supports leave open.
        as_whole: Whether the form need only be definite as a whole, and not in each cell.
    """

    def __init__(
        self,
        a: ufl.Form,
        body: Body,
        compiler: Compiler = Compiler(),
        may_float: bool = False,
        as_whole: bool = False,
    ) -> None:
        self.a, self.body, self.compiler, self._may_float = a, body, compiler, may_float
        self._as_whole, self._action = as_whole, Action(a, compiler)
        self.assembler = ElementAssembler(body.V, compiler)

    @cached_property
    def half(self) -> HalfMesh | None:
        """The level under the fine one, if there is one."""
        return HalfMesh.of(self.body)

    def elements(self, cells: NDArray | None = None, scaled: bool = True) -> ElementMatrices:
        """The checked matrices of some owned cells, or of all; see :class:`ElementAssembler`."""
        cells = self.body.fine_cells if cells is None else cells
        return self.checked(self.assembler.matrices(self.a, cells, scaled=scaled))

    def checked(self, found: ElementMatrices) -> ElementMatrices:
        """Element matrices, once they are shown to be sound, and to be those of the form."""
        found = replace(found, doubt=check_elements(self.body, found, self._as_whole))
        return check_against_dolfinx(self._action, self.body, found)

    def system(self, elements: ElementMatrices | None = None) -> "FineSystem":
        """The system of the present coefficients, whose element matrices may be given."""
        body, elements = self.body, elements or self.elements()
        motions = Motions(body, elements, self._may_float)
        nearly_free = motions.refuse_mechanisms(elements)
        assemble = partial(FineOperator, body, elements, motions.null)
        system = FineSystem(self, Snapshot(body.V.mesh, [self.a]), motions, nearly_free, assemble)
        if elements.doubt:
            return system.proved(elements.doubt)
        refuse_hourglass_modes(body, elements, motions)
        return system


@dataclass(frozen=True, eq=False)
class FineSystem:
    """A form at one state of its coefficients: its operator, its motions, and its solvers.

    Attributes:
        form: The form.
        snapshot: That state.
        motions: The motions that cost little or nothing.
        nearly_free: Whether some motion that is not open has next to no energy.
        assemble: Makes the operator.
        prover: The solver that has shown it to be definite, if its cells did not.
    """

    form: FineForm
    snapshot: Snapshot
    motions: Motions
    nearly_free: bool
    assemble: Callable[[], FineOperator]
    prover: FineSolver | None = None

    @property
    def body(self) -> Body:
        """The body."""
        return self.form.body

    @property
    def free(self) -> NDArray:
        """Which owned dofs have no Dirichlet condition, not even across a periodic side."""
        return self.body.free

    @property
    def null(self) -> OpenMotions:
        """The motions that nothing holds."""
        return self.motions.null

    @cached_property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return lasting_comm(self.body.comm)

    @cached_property
    def operator(self) -> FineOperator:
        """The operator, which is made when it is first needed."""
        return self.assemble()

    def solver(self, work: Work = Work(), options: SolverOptions = SolverOptions()) -> FineSolver:
        """A checked CG, on the route that is soonest for this work."""
        if self.prover and work == Work() and not options:
            return self.prover
        routes = choose_routes(self.operator, self.form.half, options, work)
        return FineSolver(self.operator, self.motions.slow, routes)

    def proved(self, refusal: str) -> "FineSystem":
        """This system, once it is shown to be definite; or else an error with this message."""
        operator = self.operator
        routes = choose_routes(operator, self.form.half, SolverOptions(), Work())
        (prover := ProvingSolver(operator, self.motions.slow, routes)).prove(refusal)
        return replace(self.of_operator(operator), prover=prover)

    def of_operator(self, operator: FineOperator) -> "FineSystem":
        """The system of another operator with the same motions."""
        return replace(self, assemble=lambda: operator, prover=None)

    def plus(self, factor: float, mass: FineOperator) -> "FineSystem":
        """The system whose operator has a multiple of a mass added. It has the same motions."""
        return replace(self, assemble=lambda: self.operator.plus(factor, mass), prover=None)

    def afresh(self) -> "FineSystem":
        """The system of the present coefficients, if they have left the motions as they were.

        It holds no element matrices until its operator is needed.
        """
        form, null = self.form, self.null
        snapshot = Snapshot(form.body.V.mesh, [form.a])
        return replace(
            self, snapshot=snapshot, assemble=lambda: FineOperator(form.body, form.elements(), null)
        )
