"""Draw polygons on plain matplotlib axes. Surfaces in 3D are drawn by parallel projection."""

import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from numpy.typing import NDArray

from dolfinx_slod._pictures.polygons import bounds, normals
from dolfinx_slod._pictures.solids import render

# More plane polygons than this are merged by colour, as each would cost a Python object.
_MANY = 30_000
# A merged path holds at most this many polygons, as the renderer limits the size of a path.
_BATCH = 3_000
# A 3D surface of more polygons than this is rendered as an image, with a depth buffer.
_FEW = 300
# A body that is this many times wider than high gets its colour bar below it.
_SLENDER = 4

# The rows of _VIEW point right, up and towards the eye. As in 2D, x runs right and y upwards.
_EYE = np.array([0.5, 0.45, 1.0]) / np.linalg.norm([0.5, 0.45, 1.0])
_RIGHT = np.cross([0, 1, 0], _EYE) / np.linalg.norm(np.cross([0, 1, 0], _EYE))
_VIEW = np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])
# The light comes from above and a little from the left, in the coordinates of the view.
_LIGHT = np.array([-0.3, 0.45, 1.0])
# The brightness of a face in the shade, so that its colour stays readable, and what light adds.
_AMBIENT, _DIFFUSE = 0.55, 0.45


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


def project(x: NDArray, section: tuple[int, float] | None) -> NDArray:
    """The picture coordinates of rows of points or directions. In 3D a third points to the eye."""
    x = flatten(x[None], section)[0]
    return x @ _VIEW.T if x.shape[1] == 3 else x


def fill(
    ax: Axes,
    x: NDArray,
    values: NDArray,
    colors: ScalarMappable,
    section: tuple[int, float] | None,
    opacity: float = 1.0,
) -> None:
    """Fill each polygon with the colour of its value. A translucent layer covers earlier ones."""
    x, rgba = flatten(x, section), np.asarray(colors.to_rgba(values))
    plane = x.shape[2] == 2
    if not plane:
        turned, x = normals(x) @ _VIEW.T, (x.reshape(-1, 3) @ _VIEW.T).reshape(x.shape)
        rgba[:, :3] *= (
            _AMBIENT + _DIFFUSE * np.clip(turned @ _LIGHT / (_LIGHT @ _VIEW[:, 2]), 0, 1)[:, None]
        )
        rgba[:, 3], front = opacity, np.flatnonzero(turned[:, 2] > 0)
        if len(x) > _FEW or opacity < 1:
            image, extent = render(x[front], rgba[front], hollows=opacity == 1)
            ax.imshow(image, extent=extent, origin="lower", zorder=1, interpolation="antialiased")
            return _frame(ax, x[..., :2], axis=False)
        far_to_near = front[np.argsort(x[front, :, 2].mean(axis=1))]
        x, rgba = x[far_to_near, :, :2], rgba[far_to_near]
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
    _frame(ax, x, axis=plane)


def _triad(ax: Axes) -> None:
    """Draw the directions of x, y and z beside a 3D body."""
    length = 0.1 * max(ax.dataLim.size)
    origin = np.array(ax.dataLim.min) - 0.4 * length
    for name, direction in zip("xyz", length * _VIEW[:2].T, strict=True):
        ax.plot(*np.transpose([origin, origin + direction]), color="0.3", linewidth=0.8)
        x, y = origin + direction * (1 + 0.2 * length / np.linalg.norm(direction))
        ax.text(x, y, name, color="0.3", ha="center", va="center", fontsize="small")


def _frame(ax: Axes, x: NDArray, *, axis: bool) -> None:
    if not axis:
        ax.set_axis_off()
    ax.use_sticky_edges = False
    ax.set_autoscale_on(True)
    ax.update_datalim(bounds(x))
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect("equal")


def _merged_by_colour(x: NDArray, rgba: NDArray) -> tuple[list, list, NDArray]:
    """A few compound paths in place of many polygons, each of which costs a Python object."""
    packed = np.ascontiguousarray(np.rint(255 * rgba), dtype=np.uint8).view(np.uint32).ravel()
    order = np.argsort(packed, kind="stable")
    starts = np.union1d(np.flatnonzero(np.diff(packed[order])) + 1, range(0, len(x), _BATCH))
    rings = np.concatenate([x, x[:, :1]], axis=1)[order]
    ring = np.array([Outline.MOVETO, *[Outline.LINETO] * (x.shape[1] - 1), Outline.CLOSEPOLY])
    batches = np.split(rings, starts[1:])
    codes = [np.tile(ring, len(batch)) for batch in batches]
    return [batch.reshape(-1, 2) for batch in batches], codes, rgba[order[starts]]


def colorbar(ax: Axes, colors: ScalarMappable, label: str, *, exceeded: bool = False) -> None:
    """Add a colour bar beside the body, or below a slender one. In 3D, also mark x, y and z."""
    if not ax.axison:
        _triad(ax)
    location = "bottom" if ax.dataLim.width > _SLENDER * ax.dataLim.height else "right"
    extend = "max" if exceeded else "neither"
    figure_of(ax).colorbar(
        colors, ax=ax, label=label, location=location, fraction=0.05, aspect=25, extend=extend
    )
