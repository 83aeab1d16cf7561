"""The space of whole-body vectors, as users see it."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import check_further_form, require_same
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import checked_matrices
from dolfinx_slod._body.periodic import Axes, parse_axes
from dolfinx_slod._body.vectors import Load, LoadSum, free_dofs, require_unknowns
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._kernels.runtime import building, computing
from dolfinx_slod._parallel.comm import collective, count_before
from dolfinx_slod._parallel.petsc import even_share
from dolfinx_slod._reduced.model import Model
from dolfinx_slod._space.coarse_space import CoarseSpace, as_prolonged, levels_of, own_coefficients
from dolfinx_slod._space.create import check_problem
from dolfinx_slod._space.options import Options


class ReducedSpace:
    """A reduced space holds vectors that span the whole body, and has no patches.

    It starts empty. :func:`eigenmodes`, :func:`transient_response`, :func:`harmonic_response` and
    :class:`LoadCases` add vectors to it until their answers meet ``rtol``, and later calls use
    those again. Vectors are only ever appended, so earlier results stay valid. They vanish on the
    Dirichlet dofs. This is a reduced basis, and not SLOD. Every method is collective.

    Args:
        a: A symmetric positive definite bilinear form on a Lagrange space, of dx, ds and dP terms.
            It need only be definite as a whole, as a prestressed stiffness is.
        bcs: The Dirichlet conditions.
        free: Allow the rigid motions that the supports leave open. They become the first vectors.
        periodic: The axes along which the box repeats, as in ``"xy"`` or ``(0, 1)``.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.

    Attributes:
        a: The bilinear form.
        bcs: The Dirichlet conditions.
        function_space: The fine space.
        free: Whether rigid motions may be left open.
        periodic: The letters of the periodic axes.
        revision: The number of calls to :meth:`update` that have found a change.
    """

    def __init__(
        self,
        a: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        free: bool = False,
        periodic: Axes = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        V, self.bcs = check_problem(a, bcs, compiler)
        with collective(V.mesh.comm):
            options = Options(free=free, periodic=parse_axes(periodic, V.mesh.geometry.dim))
        require_same(V.mesh.comm, "the options of the space", options.described)
        self.a, self.function_space, self.revision = a, V, 0
        self.free, self.periodic = options.free, options.periodic
        with building():
            body = Body(V, free_dofs(V, self.bcs), self.periodic)
            require_unknowns(V, body.free)
            self._model = Model(FineForm(a, body, compiler, self.free, as_whole=True).system())
        self._stiffness: PETSc.Mat | None = None

    @property
    def dim(self) -> int:
        """The number of vectors so far."""
        return len(self._model.table)

    @property
    def stiffness(self) -> PETSc.Mat:
        """The Galerkin matrix of the form, as AIJ. Ask for it again once the space has grown."""
        if self._stiffness is None or self._stiffness.size[0] != self.dim:
            self._stiffness = self._as_matrix(self._model.table.stiffness)
        return self._stiffness

    def project(self, form: ufl.Form) -> PETSc.Mat:
        """Assemble a bilinear form, such as a mass, as a new matrix on the space."""
        self.check_current()
        table, of = self._model.table, self._model.system.form
        check_further_form(form, "The form", self.function_space, of.compiler)
        with computing():
            operator = FineOperator(of.body, checked_matrices(form, of.body, of.compiler))
            columns = [table.restrict(operator.multiply(rows)) for rows in table.vectors()]
        return self._as_matrix(np.vstack([np.zeros((0, self.dim)), *columns]).T)

    def restrict(self, L: Load | list[Load]) -> PETSc.Vec:
        """Restrict a linear form, an assembled vector or a sum of them to the space."""
        self.check_current()
        load = LoadSum(L, self.function_space, self._model.system.form.compiler).assemble()
        vector = self.stiffness.createVecLeft()
        vector.array_w[:] = self._model.table.restrict([load])[0, slice(*vector.owner_range)]
        return vector

    def prolong(self, x: PETSc.Vec | NDArray, u: fem.Function | None = None) -> fem.Function:
        """Return the fine function that has the given coefficients in the basis.

        Args:
            x: A vector like those of :meth:`restrict`, or an array of all ``dim`` coefficients.
            u: The function to fill; a new one by default.
        """
        self.check_current()
        whole = np.concatenate(
            self._model.system.comm.allgather(own_coefficients(self.stiffness, x))
        )
        return as_prolonged(self.function_space, self._model.table.prolong(whole[None])[0], u)

    def check_current(self) -> None:
        """Raise :class:`StaleSpaceError` if the form's data has changed since it was read."""
        if self._model.system.snapshot.is_stale():
            self._refuse_moved_mesh()
            raise StaleSpaceError(
                "The coefficients of the form have changed, so the reduced space is stale. Call "
                "its update(), which empties it."
            )

    def update(self) -> None:
        """Start again from no vectors, if coefficients have changed in place."""
        self._refuse_moved_mesh()
        if self._model.system.snapshot.is_stale():
            with building():
                self._model, self._stiffness = Model(self._model.system.form.system()), None
            self.revision += 1

    def _refuse_moved_mesh(self) -> None:
        if self._model.system.snapshot.mesh_moved():
            raise StaleSpaceError("The mesh has moved, so the space is stale. Create a new one.")

    def _as_matrix(self, dense: NDArray) -> PETSc.Mat:
        comm, size = self._model.system.comm, len(dense)
        own = even_share(comm, size)
        rows = dense[count_before(comm, own) :][:own]
        pattern = csr_array(np.ones(rows.shape))
        arrays = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
        return PETSc.Mat().createAIJ(((own, size),) * 2, csr=(*arrays, rows.flatten()), comm=comm)


#: What modes, dynamics and load cases take.
type Space = CoarseSpace | ReducedSpace


def model_of(W: Space) -> Model:
    """The reduced model of a space, which must be up to date."""
    if isinstance(W, ReducedSpace):
        W.check_current()
        return W._model
    if not isinstance(W, CoarseSpace):
        raise SLODError(f"Expected a coarse space or a ReducedSpace, not {type(W).__name__}.")
    levels = levels_of(W)
    # The model must not keep its levels alive, so the space holds it.
    if W._reduced is None:
        W._reduced = Model(levels.system, levels)
    assert isinstance(W._reduced, Model)
    return W._reduced
