"""The space of a problem that was given none: built when first needed, and kept up to date."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import NegativeFormError, StaleSpaceError
from dolfinx_slod._fem.coarse_mesh import default_coarse_mesh
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.solver import SolverOptions
from dolfinx_slod._fem.vectors import Load
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import build_space
from dolfinx_slod._space.options import Options

# For a single solve, a few CG steps cost less than larger patches.
_ROUGH_SPACE = Options(tolerance=3e-2)


class OwnSpace:
    """Follows the form, the mesh and the supports; and the loads, if no CG step will make up.

    Attributes:
        space: The last space, of ``sign * a``.
        sign: Negative if the form is negative definite.
    """

    def __init__(
        self,
        a: ufl.Form,
        loads: Sequence[Load],
        galerkin: bool,
        compiler: Compiler,
        solver_options: SolverOptions,
    ) -> None:
        self._a, self._V = a, a.arguments()[0].ufl_function_space()
        # A space can follow a form. Anything else stands in it as the assembled sum.
        self._form = loads[0] if len(loads) == 1 and isinstance(loads[0], ufl.Form) else None
        self._galerkin, self._settings = galerkin, (compiler, solver_options)
        self.space: CoarseSpace | None = None
        self.sign = 1.0
        self._data = np.zeros(0)

    def current(
        self, bcs: Sequence[fem.DirichletBC], b: NDArray, prescribed: NDArray
    ) -> CoarseSpace:
        """The space for these supports, this assembled load and these Dirichlet values."""
        data = np.array([b, prescribed] if self._galerkin else [])
        reloaded = any_rank(self._V.mesh.comm, not np.array_equal(data, self._data))
        W = self.space
        if W is None or W.bcs != list(bcs) or not self._update(W, reloaded):
            try:
                W, self.sign = self._build(1.0, bcs, b), 1.0
            except NegativeFormError:
                W, self.sign = self._build(-1.0, bcs, b), -1.0
        self.space, self._data = W, data
        return W

    def _update(self, W: CoarseSpace, reloaded: bool) -> bool:
        """Whether the space could be brought up to date."""
        if reloaded and self._form is None:
            return False
        try:
            W.check_current()
        except StaleSpaceError:
            reloaded = True
        try:
            if reloaded:
                W.update()
        except (StaleSpaceError, NegativeFormError):
            return False
        return True

    def _build(self, sign: float, bcs: Sequence[fem.DirichletBC], b: NDArray) -> CoarseSpace:
        a, load = self._a, b if self._form is None else self._form
        if sign < 0:
            a, load = -a, -load
        coarse = default_coarse_mesh(self._V.mesh, self._V.dofmap.index_map.size_global)
        options = Options() if self._galerkin else _ROUGH_SPACE
        return build_space(a, coarse, bcs, [load], [], options, *self._settings)
