"""What makes one iterated solve cheapest: the roughest space, or else a fine factorisation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_slod._fem.coarse_mesh import CoarseMesh
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fem.vectors import Load
from dolfinx_slod._fine.plain import Factorised
from dolfinx_slod._kernels.runtime import building
from dolfinx_slod._space.adaptive import build_system
from dolfinx_slod._space.assembly import Assembly, TooRichError
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import prepare
from dolfinx_slod._space.levels import FineSide
from dolfinx_slod._space.options import Options
from dolfinx_slod._space.progress import say

#: A few CG steps cost less than any larger patch.
ROUGH = Options(oversampling=1, rough=True)
# A space with more than this share of the fine unknowns costs more than it saves.
_LARGEST_SHARE = 0.2
# A load on no more cells than this always gets its companions.
_FEW = 100


class FineFactor(FineSide):
    """Stands in for the levels of a space, with a factorisation as the preconditioner."""

    def __init__(self, assembly: Assembly, options: SolverOptions) -> None:
        super().__init__(assembly)
        self._level, self._options = assembly.fine, options

    @cached_property
    def two_level(self) -> Factorised:
        """The same checked CG as with a space."""
        return Factorised(self._level.operator, self._options)

    @property
    def solver(self) -> CheckedSolver:
        """Of the fine matrix."""
        return self.two_level.solver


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
    layout = built.layout
    loaded = layout.cells_where_unequal(built.loads.forces, 0 * built.loads.forces)
    if options.rough and layout.comm.allreduce(len(loaded)) > max(
        layout.coarse.num_cells / 4, _FEW
    ):
        # It would add a function to most cells, and nearly dependent ones, to save one CG step.
        built.loads = replace(built.loads, forces=built.loads.forces[..., :0], forms={})
    with building():
        try:
            built.assemble_cells(largest_share=_LARGEST_SHARE if may_factorise else np.inf)
        except TooRichError as reason:
            if len(built.layout.free) > 10_000:
                say(built.layout.comm, f"{reason} The fine matrix is factorised in its place.")
            return FineFactor(built, solver_options)
        return CoarseSpace(build_system(built, solver_options))
