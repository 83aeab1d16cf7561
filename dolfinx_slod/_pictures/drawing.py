"""Draw polygons on plain matplotlib axes; surfaces in space by parallel projection."""

import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from numpy.typing import NDArray

from dolfinx_slod._pictures.polygons import normals

_MANY = 30_000

# Rows: right, up and towards the eye. As in 2D, x runs to the right and y upwards.
_EYE = np.array([0.5, 0.45, 1.0]) / np.linalg.norm([0.5, 0.45, 1.0])
_RIGHT = np.cross([0, 1, 0], _EYE) / np.linalg.norm(np.cross([0, 1, 0], _EYE))
_VIEW = np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])


def axes(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure that needs no display."""
    return ax if ax is not None else Figure((5.6, 4.6), layout="compressed").add_subplot()


def figure_of(ax: Axes) -> Figure:
    """The whole figure that holds the axes."""
    return ax.figure.figure


def save(figure: Figure, path: str | os.PathLike) -> None:
    """Write the figure, and make its folder if need be."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150, bbox_inches="tight")


def flatten(x: NDArray, section: tuple[int, float] | None) -> NDArray:
    """The coordinates of polygons within their section, if any."""
    return x if section is None else np.delete(x, section[0], axis=2)


def fill(
    ax: Axes,
    x: NDArray,
    values: NDArray,
    colors: ScalarMappable,
    section: tuple[int, float] | None,
) -> None:
    """Fill each polygon with the colour of its value."""
    x, rgba = flatten(x, section), np.asarray(colors.to_rgba(values))
    plane = x.shape[2] == 2
    if not plane:
        facing = normals(x) @ _EYE
        x = x @ _VIEW.T
        rgba[:, :3] *= 0.6 + 0.4 * np.clip(facing / _EYE[2], 0, 1)[:, None]
        front = np.flatnonzero(facing > 0)
        far_to_near = front[np.argsort(x[front, :, 2].mean(axis=1))]
        x, rgba = x[far_to_near, :, :2], rgba[far_to_near]
        ax.set_axis_off()
        _triad(ax, x.min(axis=(0, 1)), 0.1 * np.ptp(x, axis=(0, 1)).max())
    else:
        names = [name for k, name in enumerate("xyz") if section is None or k != section[0]]
        where = "" if section is None else f"    (at {'xyz'[section[0]]} = {section[1]:.4g})"
        ax.set(xlabel=names[0] + where, ylabel=names[1])
        ax.ticklabel_format(scilimits=(-3, 4))
    # Smoothed edges would let the background shine through between the polygons.
    shapes = PolyCollection([], linewidths=0, antialiased=False, rasterized=True)
    if plane and len(x) > _MANY:
        outlines, codes, rgba = _merged_by_colour(x, rgba)
        shapes.set_verts_and_codes(outlines, codes)
    else:
        shapes.set_verts(x)  # type: ignore[arg-type]
    shapes.set_facecolor(rgba)  # type: ignore[arg-type]
    ax.add_collection(shapes, autolim=False)
    ax.update_datalim([x.min(axis=(0, 1)), x.max(axis=(0, 1))])
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect("equal")


def _merged_by_colour(x: NDArray, rgba: NDArray) -> tuple[list, list, NDArray]:
    """A few compound paths in place of many polygons, each of which costs a Python object."""
    packed = np.ascontiguousarray(np.rint(255 * rgba), dtype=np.uint8).view(np.uint32).ravel()
    order = np.argsort(packed, kind="stable")
    # In batches, as the renderer limits the size of a path.
    starts = np.union1d(np.flatnonzero(np.diff(packed[order])) + 1, range(0, len(x), _MANY // 10))
    rings = np.concatenate([x, x[:, :1]], axis=1)[order]
    ring = np.array([Outline.MOVETO, *[Outline.LINETO] * (x.shape[1] - 1), Outline.CLOSEPOLY])
    batches = np.split(rings, starts[1:])
    codes = [np.tile(ring, len(batch)) for batch in batches]
    return [batch.reshape(-1, 2) for batch in batches], codes, rgba[order[starts]]


def colorbar(ax: Axes, colors: ScalarMappable, label: str) -> None:
    """Add a colour bar: beside the axes, or below a slender body."""
    location = "bottom" if ax.dataLim.width > 4 * ax.dataLim.height else "right"
    figure_of(ax).colorbar(colors, ax=ax, label=label, location=location, fraction=0.05, aspect=25)


def _triad(ax: Axes, corner: NDArray, length: float) -> None:
    origin = corner - 0.4 * length
    for name, direction in zip("xyz", length * _VIEW[:2].T, strict=True):
        ax.plot(*np.transpose([origin, origin + direction]), color="0.3", linewidth=0.8)
        x, y = origin + direction * (1 + 0.2 * length / np.linalg.norm(direction))
        ax.text(x, y, name, color="0.3", ha="center", va="center", fontsize="small")
