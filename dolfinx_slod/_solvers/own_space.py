"""The space or fine system that a problem builds for itself, on first use, and keeps up to date."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import space_of
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import Load, free_dofs
from dolfinx_slod._errors import NegativeFormError, StaleSpaceError
from dolfinx_slod._fine.system import FineForm, FineSystem
from dolfinx_slod._kernels.runtime import building
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, default_coarse_mesh
from dolfinx_slod._solvers.stage import Stage
from dolfinx_slod._space.coarse_space import CoarseSpace, levels_of
from dolfinx_slod._space.create import build_space
from dolfinx_slod._space.levels import Levels
from dolfinx_slod._space.options import Options


class OwnSpace:
    """A space that follows the form, mesh and supports, and with ``rtol=None`` the loads too.

    Attributes:
        sign: Negative if the form is negative definite. The space is of ``sign * a``.
    """

    witness = None

    def __init__(
        self,
        a: ufl.Form,
        loads: Sequence[Load],
        coarse: CoarseMesh | None,
        options: Options,
        compiler: Compiler,
        solver_options: SolverOptions,
    ) -> None:
        self._a, self._V, self._coarse = a, space_of(a), coarse
        # A space can reassemble a single form on update. Other loads enter as their assembled sum.
        self._form = loads[0] if len(loads) == 1 and isinstance(loads[0], ufl.Form) else None
        self._options, self._compiler, self._solver_options = options, compiler, solver_options
        self.sign = 1.0
        self.space: CoarseSpace | None = None
        self._levels: Levels | None = None
        self._bcs: list[fem.DirichletBC] = []
        self._data = np.zeros(0)

    def stage(self, bcs: Sequence[fem.DirichletBC], b: NDArray, prescribed: NDArray) -> Stage:
        """The solvers for these supports, this assembled load and these Dirichlet values."""
        data = np.array([b, prescribed] if self._options.adaptive else [])
        reloaded = any_rank(self._V.mesh.comm, not np.array_equal(data, self._data))
        levels = self._updated(reloaded) if self._bcs == list(bcs) else None
        if levels is None:
            V, load = self._V, b if self._form is None else self._form
            coarse = self._coarse or default_coarse_mesh(V.mesh, V.dofmap.index_map.size_global)
            settings = self._options, self._compiler, self._solver_options
            self.space, self.sign = _of_either_sign(
                lambda a: build_space(a, coarse, bcs, [load], [], *settings), self._a
            )
            levels = levels_of(self.space)
        self._levels, self._bcs, self._data = levels, list(bcs), data
        return Stage.of(self.space, levels)

    def _updated(self, reloaded: bool) -> Levels | None:
        """The last levels, brought up to date; None if that cannot be done."""
        levels, W = self._levels, self.space
        if levels is None or W is None or (reloaded and self._form is None):
            return None
        try:
            if reloaded or levels.system.snapshot.is_stale():
                W.update()
        except (StaleSpaceError, NegativeFormError):
            return None
        return levels_of(W)


class NoSpace:
    """The fine system alone. If coefficients change, only what depends on them is rebuilt.

    Attributes:
        sign: Negative if the form is negative definite. The system is of ``sign * a``.
    """

    witness = None

    def __init__(
        self, a: ufl.Form, options: Options, compiler: Compiler, solver_options: SolverOptions
    ) -> None:
        self._a, self._V, self._options = a, space_of(a), options
        self._compiler, self._solver_options, self.sign = compiler, solver_options, 1.0
        self._stage: Stage | None = None

    def stage(self, bcs: Sequence[fem.DirichletBC], *_: object) -> Stage:
        """The solvers for these supports."""
        last, free, form = self._stage, free_dofs(self._V, bcs), None
        if last and not (
            last.system.snapshot.mesh_moved()
            or any_rank(last.system.comm, (free != last.system.body.unheld).any())
        ):
            if not last.system.snapshot.is_stale():
                return last
            form = last.system.form
        with building():
            body = form.body if form else Body(self._V, free, self._options.periodic)

            def build(a: ufl.Form) -> FineSystem:
                known = form if form and form.a.equals(a) else None
                free = self._options.free
                return (known or FineForm(a, body, self._compiler, free, as_whole=True)).system()

            system, self.sign = _of_either_sign(build, self._a)
            self._stage = Stage(system, system.solver(options=self._solver_options))
        return self._stage


def _of_either_sign[T](build: Callable[[ufl.Form], T], a: ufl.Form) -> tuple[T, float]:
    try:
        return build(a), 1.0
    except NegativeFormError:
        return build(-a), -1.0
