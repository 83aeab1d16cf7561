"""Forecasts the size, time and memory of a build before any work is done."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dolfinx_slod._body.checks import check_space
from dolfinx_slod._body.vectors import num_owned_dofs
from dolfinx_slod._method.method import Method
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, check_coarse_mesh
from dolfinx_slod._patches.halo import CoarseGraph
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.reach import fine_cells_per_edge
from dolfinx_slod._space.cost_model import CostModel
from dolfinx_slod._space.options import TOLERANCE, Options

# From this many dofs in a cell, as in 5³ elastic voxels, approximate patches are far faster.
_LARGE_CELL = 600
# Exact patches take a few seconds at most up to the first number of dofs. The second holds for a
# body of up to 2³ coarse cells, where every patch is the whole body.
_FEW_DOFS, _FEW_FOR_ONE_PATCH, _ONE_PATCH = 12_000, 90_000, 8
# Approximate patches leave errors of 0.03 to 0.2, so smaller tolerances skip them.
_OUT_OF_REACH = 0.02
# Cells that fill less than this share of their boxes are porous. They fall into pieces that move
# on their own, and have about this many times the companions.
_POROUS, _POROUS_COMPANIONS = 0.7, 1.6
# One layer leaves about this error, in 3D and in a wide 2D body. Each further one divides it by 20.
_ERROR_3D, _ERROR_2D, _LAYER_GAIN = 0.03, 0.2, 20
# The layers that patches are expected to reach without the repair.
_UNREPAIRED_LAYERS = 3


@dataclass(frozen=True)
class Cost:
    """This roughly forecasts a build and its coarse factorisation, assuming that no cells repeat.

    Attributes:
        dim: The dimension of the space.
        seconds: The time of the build and the factorisation.
        bytes: The memory that they need, on all ranks together.
    """

    dim: int
    seconds: float
    bytes: float


def with_fastest_start(layout: Layout, options: Options) -> Options:
    """The options, with approximate patches if they are allowed and faster. Collective."""
    dofs = layout.V.dofmap.index_map.size_global * layout.bs
    suits = (
        options.patch_solver == "auto"
        and options.method.enriches
        and options.repairs
        and layout.dim == 3
        and options.first_layers(3) == 1
        and not (options.adaptive and options.insist and options.tolerance < _OUT_OF_REACH)
        and dofs > (_FEW_DOFS if layout.coarse.num_cells > _ONE_PATCH else _FEW_FOR_ONE_PATCH)
        and layout.bs * (layout.nodes_per_edge + 1) ** 3 > _LARGE_CELL
        and (layout.V.ufl_element().degree > 1 or layout.lattice is not None)
    )
    return replace(options, half_mesh=suits)


def forecast(layout: Layout, options: Options, *, at_least: bool, layers: float = 0) -> CostModel:
    """The model before any cell is assembled: with the fewest, or the usual, companions."""
    dim, bs = layout.V.mesh.geometry.dim, layout.V.dofmap.index_map_bs
    each = bs * (1, 1 + dim, (1 + dim) * (2 + dim) // 2)[options.degree]
    if options.method.enriches and not at_least:
        each = max(each, bs * (bs + 1) // 2) + 1
        fine = layout.comm.allreduce(len(layout.cell_hashes)) / layout.coarse.num_cells
        if layout.grid is not None and fine < _POROUS * fine_cells_per_edge(layout) ** dim:
            each = round(_POROUS_COMPANIONS * each)
    graph = CoarseGraph(layout.comm, layout.cells)
    return CostModel.measure(
        layout, graph, options, layers or options.first_layers(dim), each * len(layout.cells)
    )


def estimate_cost(
    V: fem.FunctionSpace,
    coarse: CoarseMesh,
    *,
    method: str | Method = "enriched",
    oversampling: int | str = "auto",
    degree: int = 0,
    tolerance: float | None = None,
) -> Cost:
    """Forecast the size, time and memory of :func:`create_coarse_space`, to a factor of a few.

    With ``oversampling="auto"``, patches are assumed to grow as they mostly do for ``tolerance``.
    For a :class:`LinearProblem` that is given a coarse mesh, ask with ``oversampling=1``.
    """
    aim, insist = TOLERANCE if tolerance is None else tolerance, tolerance is not None
    options = Options(Method.of(method), oversampling, degree, tolerance=aim, insist=insist)
    check_space(V)
    check_coarse_mesh(coarse, V.mesh)
    layout = Layout(V, coarse, np.ones(num_owned_dofs(V), dtype=bool))
    seconds = memory = 0.0
    rounds = _rounds(options, V.mesh.geometry.dim)
    first = forecast(layout, with_fastest_start(layout, options), at_least=False)
    for layers in rounds:
        model = forecast(layout, options, at_least=False, layers=layers) if seconds else first
        if seconds and not model.is_affordable():
            break
        solver = model.choose_solver("auto")
        solving, factor, _ = model.coarse_solver()
        seconds += model.seconds(solver) + solving
        shared = model.shared_bytes() if solver == "condensed" else 0.0
        memory = memory / 2 + model.ranks * model.bytes(solver) + max(model.ranks * shared, factor)
        if model.patch == model.all_cells:
            break
    return Cost(round(first.functions * first.all_cells), seconds + first.cell_seconds(), memory)


def _rounds(options: Options, dim: int) -> list[float]:
    """The layers that the patches are expected to have in each round of growth."""
    first = options.first_layers(dim)
    if not options.adaptive:
        return [first]
    start = _ERROR_3D if dim == 3 else _ERROR_2D
    needed = 1 + np.log(start / options.tolerance) / np.log(_LAYER_GAIN)
    needed = needed if options.repairs else _UNREPAIRED_LAYERS
    return np.arange(first, max(needed, first) + 0.8).tolist()
