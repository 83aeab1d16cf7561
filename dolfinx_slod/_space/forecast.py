"""Telling users, before any work is done, what a build will take."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dolfinx_slod._fem.checks import check_space
from dolfinx_slod._fem.coarse_mesh import CoarseMesh, check_coarse_mesh
from dolfinx_slod._fem.halo import CoarseGraph
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.vectors import num_owned_dofs
from dolfinx_slod._space.cost_model import CostModel
from dolfinx_slod._space.options import Options


@dataclass(frozen=True)
class Cost:
    """A rough forecast of a build and its coarse factorisation. It assumes that no cells repeat.

    Attributes:
        dim: The dimension of the space.
        seconds: The time that they take.
        bytes: The memory that they need, on all ranks together.
    """

    dim: int
    seconds: float
    bytes: float


def forecast(layout: Layout, options: Options, *, at_least: bool) -> CostModel:
    """The model before any cell is assembled: with the fewest, or the usual, companions."""
    dim, bs = layout.V.mesh.geometry.dim, layout.V.dofmap.index_map_bs
    each = bs * (1, 1 + dim, (1 + dim) * (2 + dim) // 2)[options.degree]
    if options.method == "enriched" and not at_least:
        each = max(each, bs * (bs + 1) // 2) + 1
    graph = CoarseGraph(layout.comm, layout.cells)
    return CostModel.measure(
        layout, graph, options, options.first_layers(dim), each * len(layout.cells)
    )


def estimate_cost(
    V: fem.FunctionSpace,
    coarse: CoarseMesh,
    *,
    method: str = "enriched",
    oversampling: int | str = "auto",
    degree: int = 0,
) -> Cost:
    """Forecast the size, time and memory of :func:`create_coarse_space`, to a factor of a few.

    With ``oversampling="auto"`` it is assumed that patches grow to three layers.
    """
    options = Options(method, oversampling, degree)
    check_space(V)
    check_coarse_mesh(coarse, V.mesh)
    layout = Layout(V, coarse, np.ones(num_owned_dofs(V), dtype=bool))
    seconds = memory = 0.0
    for layers in (2, 3) if options.adaptive else (int(oversampling),):
        model = forecast(layout, replace(options, oversampling=layers), at_least=False)
        solver = model.choose_solver("auto")
        entries, flops = model.coarse_factor()
        seconds += model.seconds(solver) + model.sparse_seconds(flops)
        memory += model.ranks * model.bytes(solver) + 8 * entries
    return Cost(round(model.functions * model.all_cells), seconds, memory)
