"""The one rule that picks the preconditioner of the fine system, from what each would cost.

Times are in seconds on one core. They were measured on one machine, but only their ratios decide.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_slod._fem.memory import available_memory
from dolfinx_slod._fem.solver import EXACT_BOTTOM, SolverOptions
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator

# For each unknown, by dimension: what MUMPS takes beside its arithmetic, and GAMG to set itself up.
_ANALYSIS = {1: 2e-6, 2: 6e-6, 3: 12e-6}
_GAMG_SETUP = {1: 3e-6, 2: 5e-6, 3: 20e-6}
# For each unknown, by dimension: one cycle of GAMG, and the smoothings around the half mesh.
_GAMG_CYCLE = {1: 1e-7, 2: 2e-7, 3: 5e-7}
_SMOOTHING = {1: 1e-7, 2: 1e-7, 3: 1.3e-7}
# The rate of MUMPS in flop/s, and the time of a solve for each entry of its factor.
_FLOPS, _SUBSTITUTION = 1.5e10, 2e-9
# The usual CG steps of one solve and its estimate, with an exact level under the fine one.
_STEPS = 15
# How many times more they are with GAMG: under the half mesh of a dense body, and on the fine mesh.
_MORE_WITH_GAMG, _MORE_WITH_GAMG_ALONE = 1.2, 2.5
# GAMG stops at a level whose factorisation takes about this long for each fine unknown, and has a
# number of unknowns within these bounds.
_BOTTOM, _BOTTOM_SIZES = 2e-6, (500, 200_000)
# The half mesh is not factorised if that takes over this many bytes, and these for each unknown.
_SMALL_FACTOR, _FACTOR_BYTES = 2**30, 800
# A jump of the stiffness beyond this slows multigrid down, unless it is told to respect jumps.
_HIGH_CONTRAST, _RESPECT_JUMPS = 200.0, {"pc_gamg_threshold": 0.03}
# In 2D such jumps make a factorisation sooner, which matters from so many unknowns on.
_MANY_IN_2D = 20_000
# A dilation is this many times stiffer than a shear in a usual solid, and at least this in rubber.
_COMPRESSIBLE, _INCOMPRESSIBLE = 5.0, 40.0
# A half mesh with a larger share of the fine unknowns, as of a few cells, is of no use.
_LARGEST_SHARE = 0.6

#: One cycle of GAMG.
GAMG = {"pc_type": "gamg", "pc_gamg_esteig_ksp_type": "cg", **EXACT_BOTTOM}


@dataclass(frozen=True)
class Route:
    """A way to precondition, and what it should cost.

    Attributes:
        half: The level under the fine one; None, if PETSc gets the fine matrix.
        options: For PETSc's solver.
        setup: The seconds until the first step.
        step: The seconds of a step.
        steps: The steps of one solve, with those for its estimate.
        bytes: The memory of its factor on all ranks, if it has one.
    """

    half: HalfMesh | None
    options: SolverOptions
    setup: float
    step: float
    steps: float
    bytes: float = 0.0

    @property
    def seconds(self) -> float:
        """The time of one solve."""
        return self.setup + self.steps * self.step


def choose_routes(
    fine: MatrixOperator, half: HalfMesh | None, user: SolverOptions, solves: float
) -> list[Route]:
    """The route to take, and then those to change to if its steps stall. Collective."""
    body, comm = fine.body, fine.comm
    unknowns = body.V.dofmap.index_map.size_global * body.bs
    if half is not None and half.index_map.size_global * body.bs > _LARGEST_SHARE * unknowns:
        half = None
    # Nested dissection finds cuts that are not quite the narrowest.
    narrowness = 1.0 if half is None else 0.25 + 0.75 * half.narrowness
    across = narrowness * _cross_section(fine)
    contrast, bulk = fine.hardness() if isinstance(fine, FineOperator) else (1.0, 1.0)
    steps = _STEPS * (1 + solves) / 2 * max(bulk / _COMPRESSIBLE, 1) ** 0.5

    def routes(level: HalfMesh | None) -> list[Route]:
        """With GAMG on that level, and with MUMPS."""
        size = unknowns if level is None else level.index_map.size_global * body.bs
        flops, entries = _factor(size, across * (size / unknowns) ** (1 - 1 / body.dim), body.bs)
        around = 0.0 if level is None else _SMOOTHING[body.dim] * unknowns
        cycle, solve = around + _GAMG_CYCLE[body.dim] * size, around + _SUBSTITUTION * entries
        setup = _ANALYSIS[body.dim] * size + flops / _FLOPS
        # GAMG's levels have wider stencils, which make their factors some 15 times dearer.
        bottom = size * min((_BOTTOM * unknowns * _FLOPS / (15 * flops)) ** 0.5, 0.2)
        gamg = GAMG | {"pc_gamg_coarse_eq_limit": round(np.clip(bottom, *_BOTTOM_SIZES))}
        gamg |= _RESPECT_JUMPS if contrast > _HIGH_CONTRAST else {}
        more = _MORE_WITH_GAMG_ALONE if level is None else _MORE_WITH_GAMG / narrowness**1.5
        return [
            Route(level, user.over(gamg), _GAMG_SETUP[body.dim] * size, cycle, more * steps),
            Route(level, user, setup, solve, 2 * solves if level is None else steps, 12 * entries),
        ]

    (multigrid, factor), room = routes(None), comm.size * available_memory(comm)
    first, exact = (multigrid, factor) if half is None else routes(half)
    last = [replace(factor, options=SolverOptions())] if factor.bytes < room else []
    if user.names_a_method():
        chosen = exact if user.direct else first
        is_gamg = user.complete()["pc_type"] == "gamg"
        return [chosen if is_gamg else replace(chosen, options=user), *last]
    order = [exact] if exact.bytes < room else []
    bulky = half is not None and exact.bytes > max(_SMALL_FACTOR, _FACTOR_BYTES * unknowns)
    if not order or bulky or first.seconds < exact.seconds:
        order.insert(0, first)
    if half is None or not last:
        return order
    jumps = body.dim == 2 and contrast > _HIGH_CONTRAST and unknowns > _MANY_IN_2D
    stalls, sooner = bulk > _INCOMPRESSIBLE or jumps, factor.seconds < order[0].seconds
    if (stalls and body.dim == 2) or (sooner and (stalls or solves > 1)):
        return [factor]
    return [*order, factor]


def _cross_section(fine: MatrixOperator) -> float:
    """The mean number of unknowns on a cut across the longest side of the body."""
    body, comm = fine.body, fine.comm
    axis, index_map = int(body.box.size.argmax()), body.V.dofmap.index_map
    along = body.node_coordinates[:, axis][body.cell_nodes[:: 1 + len(body.fine_cells) // 1000]]
    width, count = comm.allreduce(np.array([np.ptp(along, axis=1).sum(), len(along)]), op=MPI.SUM)
    layers = body.V.ufl_element().degree * body.box.size[axis] / (width / count) + 1
    # A periodic body has to be cut twice.
    return index_map.size_global * body.bs / layers * (2 if body.periodic else 1)


def _factor(unknowns: float, across: float, bs: int) -> tuple[float, float]:
    """The flops and the entries of a Cholesky factor, as fitted to those of MUMPS."""
    return 8 * across**3, 10 * across**2 + 4 * bs * unknowns * np.log2(2 + across / bs)
