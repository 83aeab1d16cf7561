"""The one rule that picks the preconditioner of the fine system, from what each would cost.

Times are in seconds on one core. They were measured on one machine, but only their ratios decide.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._parallel.factor_cost import FactorCost
from dolfinx_slod._parallel.memory import available_memory
from dolfinx_slod._parallel.solver import EXACT_BOTTOM, MULTIGRID, SolverOptions

# Seconds per unknown, by dimension: GAMG's setup, its cycle, and the smoothings on one level.
_GAMG_SETUP = {1: 3e-6, 2: 5e-6, 3: 20e-6}
_CYCLE = {1: 1e-7, 2: 2e-7, 3: 3e-7}
_SMOOTHING = {1: 5e-8, 2: 5e-8, 3: 6e-8}
# In a block, each further column takes this share of the first one's smoothing.
_FURTHER_COLUMN = 0.2
# Fitted to MUMPS: the entries and flops of a factor per square and cube of the unknowns on a cut,
# and the weight of its n log n entries.
_CUT_ENTRIES, _CUT_FLOPS, _FILL = 10, 10, 4
# Nested dissection misses the narrowest cut, by this share of the way to a plane cut.
_MISSED_CUT = 0.25
_SAMPLED_CELLS = 1000  # So many on each rank are enough for the mean width of a cell.
# The usual CG steps of one solve and its estimate, with an exact level under the fine one.
_STEPS = 15
# The factors on those steps with GAMG alone, and with each further halving of a dense body.
_MORE_WITH_GAMG, _MORE_WITH_HALVING = 2.5, 1.1
_NARROWNESS_POWER = 0.7  # Halving suits struts less, so its factor is over narrowness to this.
# The time of a further halving, for each fine unknown; and the most of them.
_HALVING, _MOST_HALVINGS = 6e-7, 6
# A route that takes less than this is not traded for a less exact one.
_INSTANT = 0.3
# GAMG stops at a level whose factorisation takes about this long for each fine unknown, and has a
# number of unknowns within these bounds.
_BOTTOM, _BOTTOM_SIZES = 2e-6, (500, 200_000)
# Wide stencils make that factor some 15 times dearer. The level keeps at most a fifth of the size.
_WIDE_STENCILS, _BOTTOM_SHARE = 15, 0.2
# A coarse factor is avoided if its bytes exceed both the first, and the second per fine unknown.
_SMALL_FACTOR, _FACTOR_BYTES = 2**30, 400
# A jump of the stiffness beyond this slows multigrid down, unless it is told to respect jumps.
_HIGH_CONTRAST, _RESPECT_JUMPS = 200.0, {"pc_gamg_threshold": 0.03}
# In 2D such jumps make a factorisation faster, which matters from so many unknowns on.
_MANY_IN_2D = 20_000
# A dilation is this many times stiffer than a shear in a usual solid, and at least this in rubber.
_COMPRESSIBLE, _INCOMPRESSIBLE = 5.0, 40.0
# A half mesh is of no use under fewer fine unknowns, or with a larger share of them.
_FEWEST, _LARGEST_SHARE = 50, 0.6

#: One cycle of GAMG. Its coarsest level is singular where an aggregate has too few nodes.
GAMG = {"pc_gamg_esteig_ksp_type": "cg", **MULTIGRID, **EXACT_BOTTOM}
# Under so many unknowns GAMG has few levels, and is faster if it does not smooth its aggregates.
_FEW_LEVELS = 300_000
_UNSMOOTHED = {"pc_gamg_agg_nsmooths": 0, "mg_levels_esteig_ksp_max_it": 20}
# It then takes this share of the time to set itself up.
_UNSMOOTHED_SETUP = 1 / 3
_NO_FACTOR = FactorCost(0, 0, 0, 0)


@dataclass(frozen=True)
class Work:
    """What a solver will be asked for.

    Attributes:
        solves: About how many loads it will solve for to three digits.
        columns: How many of them at a time.
        passes: How often each would pass through a factorisation.
        beside: The seconds of other work, for each unknown, that come with each step of a column.
    """

    solves: float = 1
    columns: int = 1
    passes: float = 2
    beside: float = 0.0


@dataclass(frozen=True)
class Route:
    """A way to precondition, and what it should cost.

    Attributes:
        half: The level under the fine one; None, if PETSc gets the fine matrix.
        options: The options of PETSc's solver.
        setup: The seconds until the first step.
        smoothing: The seconds of a step for one column, without its factor.
        steps: The steps of all the work, with those for its estimate.
        factor: Its factor, if it has one.
        halvings: The further half meshes under the first.
        columns: Those that a step takes together.
        beside: The seconds of other work with each step of a column.
        by_hand: Whether the user has chosen PETSc's preconditioner, which is then used as it is.
        contrast: The largest jump of the stiffness.
    """

    half: HalfMesh | None
    options: SolverOptions
    setup: float = 0.0
    smoothing: float = 1.0
    steps: float = 1.0
    factor: FactorCost = _NO_FACTOR
    halvings: int = 0
    columns: int = 1
    beside: float = 0.0
    by_hand: bool = False
    contrast: float = 1.0

    @property
    def is_exact(self) -> bool:
        """Whether it factorises the fine matrix."""
        return self.half is None and self.options.direct

    @property
    def exactness(self) -> tuple[bool, bool, int]:
        """Orders routes by how near their preconditioners are to the inverse."""
        return self.is_exact, self.options.direct, -self.halvings

    @property
    def bytes(self) -> float:
        """The memory of its factor on all ranks."""
        return self.factor.bytes

    @property
    def seconds(self) -> float:
        """The time of all the work."""
        return self.setup + self.steps * (self.step(self.columns) / self.columns + self.beside)

    def step(self, columns: int) -> float:
        """The time of a step for so many columns."""
        return self.smoothing * (1 + _FURTHER_COLUMN * (columns - 1)) + self.factor.solving(columns)


def choose_routes(
    fine: MatrixOperator, half: HalfMesh | None, user: SolverOptions, work: Work
) -> list[Route]:
    """The route to take, and then those to change to if its steps stall. Collective."""
    costs, room = _Costs(fine, half, user, work), fine.comm.size * available_memory(fine.comm)
    half, factor = costs.half, costs.direct(None)
    last = [replace(factor, options=SolverOptions())] if factor.bytes < room else []
    if user.iterative:
        chosen = replace(costs.algebraic(half), by_hand=True)
        is_gamg = user.complete()["pc_type"] == "gamg"
        return [chosen if is_gamg else replace(chosen, options=user), *last]

    order = _from_the_soonest_on(costs, _candidates(costs, user, room), room)
    if half is None or not last:
        return order
    jumps = fine.body.dim == 2 and costs.contrast > _HIGH_CONTRAST and costs.unknowns > _MANY_IN_2D
    stalls = costs.bulk > _INCOMPRESSIBLE or jumps
    sooner = factor.seconds < order[0].seconds
    if (stalls and fine.body.dim == 2) or (sooner and (stalls or work.solves > 1)):
        return [factor]
    return [*order, factor]


def _candidates(costs: "_Costs", user: SolverOptions, room: float) -> list[Route]:
    """The routes that the mesh and the options allow, from the lightest to the most exact."""
    half, direct = costs.half, costs.direct(costs.half)
    if user.factorises:
        return [direct]
    if half is not None and half.lattice is not None:
        routes = [costs.geometric(half, k) for k in range(_MOST_HALVINGS, 0, -1)]
    else:
        routes = [gamg := costs.algebraic(half)]
        if half is None and costs.unknowns < _FEW_LEVELS:
            light = gamg.options.over(_UNSMOOTHED)
            routes.insert(0, replace(gamg, options=light, setup=gamg.setup * _UNSMOOTHED_SETUP))
    return [*routes, direct] if direct.bytes < room else routes


def _from_the_soonest_on(costs: "_Costs", routes: list[Route], room: float) -> list[Route]:
    """The fastest route with a small enough factor, then the more exact ones that fit in memory."""
    lean = max(_SMALL_FACTOR, _FACTOR_BYTES * costs.unknowns) if costs.half else np.inf
    seconds = [r.seconds if k == 0 or r.bytes < lean else np.inf for k, r in enumerate(routes)]
    best = len(routes) - 1 if seconds[-1] < _INSTANT else int(np.argmin(seconds))
    return [routes[best], *(route for route in routes[best + 1 :] if route.bytes < room)]


class _Costs:
    """The routes of one problem, each with what it should cost."""

    def __init__(
        self, fine: MatrixOperator, half: HalfMesh | None, user: SolverOptions, work: Work
    ) -> None:
        self._dim, self._bs, self._user, self._work = fine.body.dim, fine.body.bs, user, work
        self.unknowns = fine.body.V.dofmap.index_map.size_global * self._bs
        useful = self.unknowns >= _FEWEST and self._size(half) <= _LARGEST_SHARE * self.unknowns
        self.half = half if useful else None
        narrowest = 1.0 if self.half is None else self.half.narrowness
        self._narrowness = _MISSED_CUT + (1 - _MISSED_CUT) * narrowest
        self._across = self._narrowness * _cross_section(fine)
        self.contrast, self.bulk = fine.hardness() if isinstance(fine, FineOperator) else (1.0, 1.0)
        self._steps = _STEPS * (1 + work.solves) / 2 * max(self.bulk / _COMPRESSIBLE, 1) ** 0.5

    def direct(self, half: HalfMesh | None) -> Route:
        """MUMPS on the half mesh, or on the fine one."""
        factor, steps = (
            self._factor(self._size(half)),
            self._steps if half else self._work.passes * self._work.solves,
        )
        return self._route(half, self._user, factor.making(), 0.0, steps, factor)

    def algebraic(self, half: HalfMesh | None) -> Route:
        """GAMG on the half mesh, or on the fine one."""
        size, dim = self._size(half), self._dim
        affordable = _BOTTOM * self.unknowns / (_WIDE_STENCILS * self._factor(size).making())
        bottom = size * min(affordable**0.5, _BOTTOM_SHARE)
        options = GAMG | {"pc_gamg_coarse_eq_limit": round(np.clip(bottom, *_BOTTOM_SIZES))}
        options |= _RESPECT_JUMPS if self.contrast > _HIGH_CONTRAST else {}
        steps = self._steps * (_MORE_WITH_GAMG if half is None else _MORE_WITH_GAMG / 2)
        setup, cycle = _GAMG_SETUP[dim] * size, _CYCLE[dim] * size
        return self._route(half, self._user.over(options), setup, cycle, steps)

    def geometric(self, half: HalfMesh, halvings: int) -> Route:
        """So many further half meshes, and MUMPS on the last."""
        size = self._size(half)
        factor = self._factor(size * (size / self.unknowns) ** halvings)
        setup = factor.making() + _HALVING * self.unknowns * halvings
        steps = self._steps * (_MORE_WITH_HALVING / self._narrowness**_NARROWNESS_POWER) ** halvings
        route = self._route(
            half, self._user, setup, _SMOOTHING[self._dim] * size * 2, steps, factor
        )
        return replace(route, halvings=halvings)

    def _route(
        self,
        half: HalfMesh | None,
        options: SolverOptions,
        setup: float,
        below: float,
        steps: float,
        factor: FactorCost = _NO_FACTOR,
    ) -> Route:
        smoothing = below + (0.0 if half is None else _SMOOTHING[self._dim] * self.unknowns)
        work = self._work
        beside = work.beside * self.unknowns
        route = Route(half, options, setup, smoothing, steps, factor, columns=work.columns)
        return replace(route, beside=beside, contrast=self.contrast)

    def _size(self, half: HalfMesh | None) -> float:
        return self.unknowns if half is None else half.index_map.size_global * self._bs

    def _factor(self, size: float) -> FactorCost:
        """The Cholesky factor of a level with so many unknowns."""
        across = self._across * (size / self.unknowns) ** (1 - 1 / self._dim)
        entries = _CUT_ENTRIES * across**2 + _FILL * self._bs * size * np.log2(
            2 + across / self._bs
        )
        return FactorCost(size, size * self._bs * 3**self._dim, entries, _CUT_FLOPS * across**3)


def _cross_section(fine: MatrixOperator) -> float:
    """The mean number of unknowns on a cut across the longest side of the body."""
    body, comm = fine.body, fine.comm
    axis, index_map = int(body.box.size.argmax()), body.V.dofmap.index_map
    sample = body.cell_nodes[:: 1 + len(body.fine_cells) // _SAMPLED_CELLS]
    along = body.node_coordinates[:, axis][sample]
    width, count = comm.allreduce(np.array([np.ptp(along, axis=1).sum(), len(along)]), op=MPI.SUM)
    layers = body.V.ufl_element().degree * body.box.size[axis] / (width / count) + 1
    # A periodic body has to be cut twice.
    return index_map.size_global * body.bs / layers * (2 if body.periodic else 1)
