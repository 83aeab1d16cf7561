"""The space of a problem that was given none: built when first needed, and kept up to date."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import NegativeFormError, StaleSpaceError
from dolfinx_slod._fem.coarse_mesh import CoarseMesh, default_coarse_mesh
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.solver import SolverOptions
from dolfinx_slod._fem.vectors import Load
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels
from dolfinx_slod._space.one_job import FineFactor, build_for_one_job
from dolfinx_slod._space.options import Options


class OwnSpace:
    """Follows the form, the mesh and the supports; and the loads, if no CG step will make up.

    Attributes:
        sign: Negative if the form is negative definite. The space is of ``sign * a``.
    """

    def __init__(
        self,
        a: ufl.Form,
        loads: Sequence[Load],
        coarse: CoarseMesh | None,
        options: Options,
        compiler: Compiler,
        solver_options: SolverOptions,
    ) -> None:
        self._a, self._V, self._coarse = a, a.arguments()[0].ufl_function_space(), coarse
        # A space can follow a form. Anything else stands in it as the assembled sum.
        self._form = loads[0] if len(loads) == 1 and isinstance(loads[0], ufl.Form) else None
        self._options, self._galerkin = options, not options.rough
        self._compiler, self._solver_options = compiler, solver_options
        self.sign = 1.0
        self.space: CoarseSpace | None = None
        self._levels: Levels | FineFactor | None = None
        self._bcs: list[fem.DirichletBC] = []
        self._data = np.zeros(0)

    def levels(
        self, bcs: Sequence[fem.DirichletBC], b: NDArray, prescribed: NDArray
    ) -> Levels | FineFactor:
        """For these supports, this assembled load and these Dirichlet values."""
        data = np.array([b, prescribed] if self._galerkin else [])
        reloaded = any_rank(self._V.mesh.comm, not np.array_equal(data, self._data))
        levels = self._updated(reloaded) if self._bcs == list(bcs) else None
        if levels is None:
            built = self._build(bcs, b, not self._galerkin and self._solver_options.direct)
            self.space = built if isinstance(built, CoarseSpace) else None
            levels = Levels(built) if isinstance(built, CoarseSpace) else built
        self._levels, self._bcs, self._data = levels, list(bcs), data
        return levels

    def build_space(
        self, bcs: Sequence[fem.DirichletBC], b: NDArray, prescribed: NDArray
    ) -> CoarseSpace:
        """The space, even where a factorisation does the work."""
        self.levels(bcs, b, prescribed)
        self.space = self.space or cast(CoarseSpace, self._build(bcs, b, False))
        return self.space

    def _updated(self, reloaded: bool) -> Levels | FineFactor | None:
        """The last levels, brought up to date; None if that cannot be done."""
        levels, W = self._levels, self.space
        if isinstance(levels, FineFactor):
            return None if levels.is_stale() else levels
        if levels is None or W is None or (reloaded and self._form is None):
            return None
        try:
            if reloaded or levels.is_stale():
                W.update()
        except (StaleSpaceError, NegativeFormError):
            return None
        return levels if levels.revision == W.revision else Levels(W)

    def _build(
        self, bcs: Sequence[fem.DirichletBC], b: NDArray, may_factorise: bool
    ) -> CoarseSpace | FineFactor:
        V, options = self._V, self._options
        coarse = self._coarse or default_coarse_mesh(V.mesh, V.dofmap.index_map.size_global)
        load, settings = (
            b if self._form is None else self._form,
            (self._compiler, self._solver_options),
        )

        def build(a: ufl.Form, load: Load) -> CoarseSpace | FineFactor:
            return build_for_one_job(
                a, coarse, bcs, load, options, *settings, may_factorise=may_factorise
            )

        try:
            built, self.sign = build(self._a, load), 1.0
        except NegativeFormError:
            built, self.sign = build(-self._a, -load), -1.0
        return built
