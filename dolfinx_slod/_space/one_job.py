"""What makes one iterated solve cheapest: the roughest space, or else a fine factorisation."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._fem.coarse_mesh import CoarseMesh
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fem.vectors import Load
from dolfinx_slod._fine.two_level import TwoLevel
from dolfinx_slod._kernels.runtime import building
from dolfinx_slod._space.adaptive import build_system
from dolfinx_slod._space.assembly import Assembly, TooRichError
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import prepare
from dolfinx_slod._space.options import Options
from dolfinx_slod._space.progress import say

#: A few CG steps cost less than any larger patch.
ROUGH = Options(oversampling=1, rough=True)
# A space with more than this share of the fine unknowns costs more than it saves.
_LARGEST_SHARE = 0.2


class FineFactor:
    """Stands in for the levels of a space, with a factorisation as the preconditioner."""

    def __init__(self, assembly: Assembly, options: SolverOptions) -> None:
        self._level, self._options, self.free = assembly.fine, options, assembly.layout.free
        self.offsets, self.split_offset = assembly.offsets, assembly.split_offset
        self.is_stale = assembly.snapshot.is_stale

    @cached_property
    def solver(self) -> CheckedSolver:
        """Of the fine matrix."""
        return CheckedSolver(self._level.operator.held(), self._options, name="fine")

    @cached_property
    def two_level(self) -> TwoLevel:
        """The same checked CG as with a space."""
        return TwoLevel(self._level, partial(_solve, self.solver, self.free), exact=True)


def _solve(solver: CheckedSolver, free: NDArray, load: NDArray) -> NDArray:
    return solver.solve_array(load * free) * free


def build_for_one_job(
    a: ufl.Form,
    coarse: CoarseMesh,
    bcs: Sequence[fem.DirichletBC],
    load: Load,
    options: Options,
    compiler: Compiler,
    solver_options: SolverOptions,
    *,
    may_factorise: bool,
) -> CoarseSpace | FineFactor:
    """A space for one load; or a factorisation, if that is allowed and the space too rich."""
    built = prepare(a, coarse, bcs, [load], [], options, compiler)
    with building():
        try:
            built.assemble_cells(largest_share=_LARGEST_SHARE if may_factorise else np.inf)
        except TooRichError as reason:
            if len(built.layout.free) > 10_000:
                say(built.layout.comm, f"{reason} The fine matrix is factorised in its place.")
            return FineFactor(built, solver_options)
        return CoarseSpace(build_system(built, solver_options))
