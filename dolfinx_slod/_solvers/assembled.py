"""The fine matrices and vectors of dolfinx's ``LinearProblem``, made only on request."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray

from dolfinx_slod._body.vectors import right_hand_side, with_ghosts
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.petsc import destroying


class Assembled:
    """Each object is made on first use. From then on every solve refills it, as in dolfinx."""

    def __init__(self, V: fem.FunctionSpace, forms: dict[str, fem.Form], kind: object) -> None:
        self._V, self._forms = V, forms
        self._kind = _matrix_type(kind)
        self._made: dict[str, PETSc.Mat | PETSc.Vec] = {}
        self._state: tuple[Sequence[fem.DirichletBC], NDArray, NDArray] | None = None

    def __contains__(self, name: str) -> bool:
        return name in self._made

    def fill(self, bcs: Sequence[fem.DirichletBC], load: NDArray, u: NDArray) -> None:
        """Record the data of a solve, on the owned dofs, and refill the objects made so far."""
        self._state = (bcs, load, u)
        for name in self._made:
            self._fill(name)

    def replace(self, name: str, form: fem.Form) -> None:
        """Use another form from now on. Its matrix may have another pattern, so it is made anew."""
        self._forms[name] = form
        self._made.pop(name, None)

    def get(self, name: str) -> PETSc.Mat | PETSc.Vec:
        """The matrix of one of the forms, or the vector ``"b"`` or ``"x"``."""
        if name not in self._made:
            if name in self._forms:
                self._made[name] = petsc.create_matrix(self._forms[name], kind=self._kind)
            else:
                self._made[name] = petsc.create_vector(self._V)
            self._fill(name)
        return self._made[name]

    def _fill(self, name: str) -> None:
        assert self._state is not None
        (bcs, load, values), target = self._state, self._made[name]
        if name in self._forms:
            target.zeroEntries()
            petsc.assemble_matrix(target, self._forms[name], bcs=bcs)  # type: ignore[arg-type, misc]
            target.assemble()
            return
        if name == "b":
            values = right_hand_side(self._forms["A"], self._V, bcs, load)
        with target.localForm() as local:
            local.array_w[:] = with_ghosts(self._V, values)


def _matrix_type(kind: object) -> str | None:
    if kind is None or kind == "mpi":
        return None
    try:
        if isinstance(kind, str) and kind != "nest":
            with destroying(PETSc.Mat().create(MPI.COMM_SELF)) as trial:
                trial.setSizes((1, 1))
                trial.setType(kind.replace("mpi", "seq"))
            return kind
    except PETSc.Error:
        pass
    raise SLODError(
        f"kind must be None, 'mpi' or a PETSc matrix type such as 'aij', not {kind!r}. Block and "
        "nested problems are not supported."
    )
