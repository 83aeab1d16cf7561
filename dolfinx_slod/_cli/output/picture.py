"""The picture of a run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dolfinx_slod import plot
from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._cli.domain import cell_counts, cell_values
from dolfinx_slod._cli.model import Model, Outcome
from dolfinx_slod._cli.output.marks import mark_conditions
from dolfinx_slod._parallel.comm import collective

# With the material, these modes fill two rows of three panels.
_MOST_MODES = 5
# A material counts as uniform if it varies by less than this share, which is round-off.
_UNIFORM = 1e-9
# A stress does if it varies by less than this multiple of the estimated error, within these bounds.
_NOISE_FACTOR, _LEAST_NOISE, _MOST_NOISE = 10, 1e-6, 0.02


def draw(
    path: Path,
    model: Model,
    outcome: Outcome,
    fields: dict[str, fem.Function],
    filler: NDArray | None,
) -> None:
    """Material, deformed shape and stress of the first load case; or of modes, or of peaks."""
    output, mesh = model.case.output, model.domain.mesh
    extent, section, plane = np.ptp(bounding_box(mesh), axis=0), None, None
    if output.section and len(extent) == 3:
        section, plane = (output.section, output.section_at), ("xyz".index(output.section), 0.0)
        extent = np.delete(extent, plane[0])
    panels = _panels(model, outcome, fields, filler if len(extent) == 3 else None)
    slender = extent[0] > 2 * extent[1]
    columns = (1 if len(panels) <= 3 else 2) if slender else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = (8 * columns, 3.4 * rows) if slender else (5.4 * columns, 4.6 * rows)
    figure = Figure(size, layout="compressed")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    for (panel, _), ax in zip(panels, axes, strict=True):
        panel(section=section, ax=ax)
    at_rest = [ax for (_, deformed), ax in zip(panels, axes, strict=True) if not deformed]
    mark_conditions([*at_rest, *axes][0], model, plane)
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            figure.savefig(path, dpi=150, bbox_inches="tight")


def _panels(
    model: Model, outcome: Outcome, fields: dict[str, fem.Function], pores: NDArray | None
) -> list[tuple[Callable[..., object], bool]]:
    """A function that draws each panel, and whether it is deformed. Uniform fields get no panel."""
    (material, material_label), (_, label), (derived, derived_label) = (
        model.physics.pictured.items()
    )
    modal = model.case.problem.analysis == "modes"
    panels: list[tuple[Callable[..., object], bool]] = []
    solutions = list(outcome.solutions.items())
    if modal:
        rigid = min(outcome.results["eigenvalues"].count(0.0), len(solutions) - 1)
        solutions = solutions[rigid : rigid + _MOST_MODES]
    if _varies(fields[material], pores, _UNIFORM):
        hidden = _matrix_cells(model) if pores is None else pores
        show = partial(plot.material, fields[material], label=material_label, see_through=hidden)
        panels.append((show, False))
    for suffix, u in solutions[: None if model.case.problem.has_inertia else 1]:
        which = suffix.replace("_", ", ", 1).replace("_", " ")
        show = partial(plot.solution, u, see_through=pores)
        deformed = partial(show, scale=model.case.output.displacement_scale)
        if model.case.problem.analysis == "harmonic":
            stress = fields[derived + suffix]
            panels.append((partial(deformed, color=stress, label=derived_label + which), True))
            continue
        panels.append((partial(deformed, label=label + which), True))
        noise = min(max(_NOISE_FACTOR * outcome.error_estimate, _LEAST_NOISE), _MOST_NOISE)
        if not modal and _varies(fields[derived + suffix], pores, noise):
            panels.append(
                (partial(show, color=fields[derived + suffix], scale=0, label=derived_label), False)
            )
    return panels


def _varies(field: fem.Function, pores: NDArray | None, noise: float) -> bool:
    values = np.linalg.norm(cell_values(field), axis=1)[slice(None) if pores is None else ~pores]
    comm = field.function_space.mesh.comm
    largest = comm.allreduce(values.max(initial=0.0), MPI.MAX)
    return comm.allreduce(values.min(initial=np.inf), MPI.MIN) < (1 - noise) * largest


def _matrix_cells(model: Model) -> NDArray | None:
    """Mark the cells of the material that fills over half of a body with no pores, if one does."""
    counts = np.array([*cell_counts(model.domain, model.case).values(), 0])
    if model.domain.pores is not None or 2 * counts.max() <= counts.sum():
        return None
    return model.domain.labels == counts.argmax()
