"""Our multigrid, or a coarse space, as a preconditioner for a user's own PETSc solver."""

from collections.abc import Sequence
from contextlib import suppress

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import NDArray

from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._solvers.own_space import NoSpace
from dolfinx_slod._space.coarse_space import CoarseSpace, levels_of
from dolfinx_slod._space.create import check_problem
from dolfinx_slod._space.options import Options


class Preconditioner:
    """This is a context for a PETSc PC of type ``"python"``.

    Given a form, it is one cycle of our multigrid. Given a coarse space, it is additive Schwarz
    between coarse corrections. Either is symmetric and definite, and suits the matrix that dolfinx
    assembles from the form and its Dirichlet conditions::

        ksp.setType("cg")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(slod.Preconditioner(a, bcs=bcs))

    It may lag behind the matrix, which costs steps and no accuracy. That of a space changes only
    when the space is updated. That of a form is built anew when PETSc sets it up for a new matrix,
    if the coefficients have changed and the form is still definite.

    Args:
        W: A symmetric definite bilinear form, or a coarse space, which needs no other argument.
        bcs: The Dirichlet conditions of the form.
        free: Allow the rigid motions that these leave open.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.
    """

    def __init__(
        self,
        W: ufl.Form | CoarseSpace,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        free: bool = False,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        self._inner: _OfSpace | Multigrid
        self._on_supports: NDArray | float = 1.0
        if isinstance(W, CoarseSpace):
            if bcs is not None or free or form_compiler_options or jit_options or entity_maps:
                raise SLODError("A coarse space has its own supports and options. Pass it alone.")
            self._inner = _OfSpace(W)
            return
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        V, bcs = check_problem(W, bcs, compiler)
        with collective(V.mesh.comm):
            options = Options(free=free)
        self._inner = Multigrid(NoSpace(W, options, compiler, SolverOptions()), bcs)

    def setUp(self, pc: PETSc.PC) -> None:
        """Prepare for a new operator. PETSc calls this."""
        self._inner.catch_up()
        matrix, system = pc.getOperators()[1], self._inner.system
        if any_rank(system.comm, matrix.getLocalSize()[0] != len(system.free)):
            raise SLODError("The matrix is not on the fine space of the preconditioner.")
        if matrix.getType() not in ("python", "shell"):
            diagonal = matrix.getDiagonal()
            self._on_supports = diagonal.array_r[~system.free]
            diagonal.destroy()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner to ``x``, and put the result in ``y``. PETSc calls this."""
        held = ~self._inner.system.free
        with computing():
            result = self._inner.sign * self._inner.precondition(x.array_r)
        result[held] = x.array_r[held] / self._on_supports
        y.array_w[:] = result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Do the same as :meth:`apply`, since the preconditioner is symmetric."""
        self.apply(pc, x, y)


class Multigrid:
    """The cycle of a form, as its coefficients were when it last caught up. Collective.

    Attributes:
        system: The fine system of ``sign`` times the form.
        cg: Its solver.
    """

    def __init__(self, source: NoSpace, bcs: Sequence[fem.DirichletBC]) -> None:
        self._source, self._bcs = source, bcs
        self._build()

    def catch_up(self) -> bool:
        """Whether it has been built anew: the form has changed, and is still definite."""
        before = self.system
        with suppress(SLODError):
            self._build()
        return self.system is not before

    def precondition(self, load: NDArray) -> NDArray:
        """One cycle, which is zero on the supports."""
        return self.system.null.centred(self.cg.precondition(self.cg.fine.effective(load)))

    def _build(self) -> None:
        stage = self._source.stage(self._bcs)
        with computing():
            _ = stage.cg.calibration  # It passes over a cycle that stalls.
        self.system, self.cg, self.sign = stage.system, stage.cg, self._source.sign


class _OfSpace:
    """The cycle of a space, as of its last update."""

    sign = 1.0

    def __init__(self, W: CoarseSpace) -> None:
        if W.periodic:
            raise SLODError("dolfinx's matrix is not periodic. Use LinearProblem with this space.")
        self._W, self._revision = W, W.revision
        self._build()

    def catch_up(self) -> None:
        if self._revision != self._W.revision:
            self._revision = self._W.revision
            with suppress(StaleSpaceError):
                self._build()

    def precondition(self, load: NDArray) -> NDArray:
        self.catch_up()
        return self._levels.precondition(load * self.system.free)

    def _build(self) -> None:
        self._levels = levels_of(self._W)
        self.system = self._levels.system
        with computing():
            # The smoother reads the coefficients when it is first used, and they may soon change.
            self._levels.precondition(np.zeros(len(self.system.free)))
