"""Marking the supports and the loads in a picture."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx.mesh import compute_midpoints
from matplotlib.axes import Axes
from numpy.typing import NDArray

from dolfinx_slod._cli.boundary import locate_surface
from dolfinx_slod._cli.model import Model
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._pictures.drawing import project

_SUPPORT, _LOAD = "#d62728", "#ff7f0e"
# The number of marks on each condition, by dimension, and of places that each rank offers for them.
_COUNT, _OFFERED = {2: 7, 3: 12}, 50
# The length of an arrow, and the gap between the body and other marks, as shares of its size.
_ARROW, _GAP = 0.1, 0.015
# Marks centred nearer than this share to the body's middle, as on "all", have no outward side.
_CENTRAL = 0.25
# A side is at the back if its outward direction has less than this component towards the eye.
_BACK = -0.1
# Longer names would leave no room for the body.
_LONGEST = 60


def mark_conditions(ax: Axes, model: Model, section: tuple[int, float] | None) -> None:
    """Triangles on supports, and arrows for loads and for supports that move. Collective."""
    mesh, box = model.domain.mesh, model.domain.box
    places = [
        (key, np.concatenate(mesh.comm.allgather(_spread(points, _OFFERED))), direction)
        for key, points, direction in _conditions(model)
    ]
    with collective(mesh.comm):
        if mesh.comm.rank == 0 and places:
            _mark(ax, places, box, section)


def _mark(
    ax: Axes,
    conditions: list[tuple[str, NDArray, NDArray | None]],
    box: NDArray,
    section: tuple[int, float] | None,
) -> None:
    centre, size = box.mean(axis=0), box[1] - box[0]
    for key, offered, direction in conditions:
        x = _spread(offered, _COUNT[len(size)])
        label = key if len(key) <= _LONGEST else f"{key[:_LONGEST]}..."
        outward = (x.mean(axis=0) - centre) / size
        outward /= max(np.linalg.norm(outward), _CENTRAL)
        held = key.startswith("supports")
        away, *places = project(np.vstack([outward, x]), section)
        # The body hides what is on its far sides.
        style: dict[str, Any] = {
            "color": _SUPPORT if held else _LOAD,
            "zorder": 0.5 if away[2:].sum() < _BACK else 3,
        }
        spots = np.array(places)[:, :2]
        if direction is None or not np.any(direction):
            spots += _GAP * size.max() * away[:2]
            ax.plot(
                *spots.T, "^" if held else "o", markersize=7, label=label, linestyle="", **style
            )
            continue
        direction = -direction * outward if np.ndim(direction) == 0 else direction
        arrow = project(direction[None], section)[0, :2]
        arrow *= _ARROW * size.max() / (np.linalg.norm(direction) or 1)
        tails = spots - arrow * (direction @ outward < 0)
        lengths = np.tile(arrow, (len(tails), 1)).T
        ax.quiver(*tails.T, *lengths, angles="xy", scale_units="xy", scale=1, width=0.007, **style)
        ax.plot([], [], marker=r"$\rightarrow$", markersize=11, label=label, linestyle="", **style)
        ax.update_datalim([*tails, *(tails + arrow)])
    ax.autoscale_view()
    legend = ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize="small", frameon=False
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)  # Dollar signs in a name start no formula.


def _conditions(model: Model) -> Iterator[tuple[str, NDArray, NDArray | None]]:
    """Each condition's key, local points and direction, which is a scalar for pressure or flux."""
    V, domain, static = model.physics.V, model.domain, model.case.problem.analysis == "static"
    x = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]
    for name in dict.fromkeys(held.name for held in model.supports):
        parts, motion = [held for held in model.supports if held.name == name], np.zeros(domain.dim)
        motion[[held.axis for held in parts]] = [held.value for held in parts]
        yield f"supports.{name}", x[parts[0].nodes], motion if static and V.value_shape else None
    for name, load in model.case.loads.items() if model.case.problem.takes_loads else ():
        facets = locate_surface(domain, name, f"loads.{name}").astype(np.int32)
        middles = compute_midpoints(domain.mesh, domain.dim - 1, facets)[:, : domain.dim]
        yield (
            f"loads.{name}",
            middles,
            np.array(load.traction or load.force or load.pressure or load.flux or 0.0),
        )


def _spread(x: NDArray, count: int) -> NDArray:
    """Some of the points, each as far from the ones before as can be."""
    if len(x) <= count:
        return x
    chosen, distances = [], np.linalg.norm(x - x.mean(axis=0), axis=1)
    for k in range(count):
        chosen.append(x[distances.argmax()])
        new = np.linalg.norm(x - chosen[-1], axis=1)
        distances = np.minimum(distances, new) if k else new
    return np.array(chosen)
