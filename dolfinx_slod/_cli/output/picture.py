"""The picture of a run."""

from pathlib import Path

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from dolfinx_slod import plot
from dolfinx_slod._cli.analyses import Model, Outcome
from dolfinx_slod._fem.geometry import bounding_box

_MOST_MODES = 5


def draw(path: Path, model: Model, outcome: Outcome, fields: dict[str, fem.Function]) -> None:
    """Material, deformed shape and stress of the first load case; or material and first modes."""
    output = model.case.output
    section = (output.section, output.section_at) if output.section else None
    (material, material_label), (_, label), (derived, derived_label) = (
        model.physics.pictured.items()
    )
    modal = model.case.problem.analysis == "modes"
    solutions = list(outcome.solutions.items())[: _MOST_MODES if modal else 1]

    extent = np.ptp(bounding_box(model.physics.V.mesh), axis=0)
    if output.section and len(extent) == 3:
        extent = np.delete(extent, "xyz".index(output.section))
    count = len(solutions) + (1 if modal else 2)
    slender = extent[0] > 2 * extent[1]
    columns = (1 if count <= 3 else 2) if slender else min(count, 3)
    rows = -(-count // columns)
    size = (8 * columns, 3.4 * rows) if slender else (5.4 * columns, 4.4 * rows)
    figure = Figure(size, layout="compressed")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]

    plot.material(fields[material], label=material_label, section=section, ax=axes[0])
    for (suffix, u), ax in zip(solutions, axes[1:], strict=False):
        last = path if ax is axes[-1] else None
        name = label + suffix.replace("_", ", ", 1).replace("_", " ")
        scale = output.displacement_scale
        plot.solution(u, scale=scale, label=name, section=section, ax=ax, path=last)
    if not modal:
        ((suffix, u),) = solutions
        color, ax = fields[derived + suffix], axes[-1]
        plot.solution(
            u, color=color, scale=0, label=derived_label, section=section, ax=ax, path=path
        )
