"""This module draws materials, solutions, patches and basis functions with matplotlib.

Every function is collective, needs no display, and returns the figure, on which only rank 0 has
drawn. They share these options:

- ``ax`` gives ordinary (not 3D) axes to draw on. By default a new figure is made.
- ``path`` names a file to save the figure to. With several axes, give it to the last call.
- ``section`` picks a plane to show in 3D, such as ``("z", 0.5)``, or ``"z"`` for the middle one.
- ``see_through`` has a boolean for each owned cell. In 3D the marked cells are transparent, so
  that inclusions show through their matrix, for example.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._pictures import drawing, polygons

if TYPE_CHECKING:
    from dolfinx_slod._space.coarse_space import CoarseSpace

__all__ = ["basis_function", "decay", "material", "patch", "solution"]

type _Section = str | tuple[str, float | None] | None
type _Path = str | os.PathLike | None

# Basis functions are shown down to this fraction of their peak.
_FLOOR = 1e-8
# The opacity of a surface that is seen through.
_VEIL = 0.16
# A coefficient of higher contrast gets a logarithmic scale, as a linear one would hide its lows.
_LOG_CONTRAST = 100
# The largest displacement is drawn at this share of the body's size, which is easy to see.
_DEFORMATION = 0.1
# So that a few peaks do not leave the rest dark, the colour scale ends at this percentile. It does
# so if the maximum is over _PEAKED times the percentile, and that over _PEAKED times the minimum.
_PERCENTILE, _PEAKED = 99, 2
# A field that varies by less than this share of its size is uniform but for round-off. Its colour
# scale is widened by _PADDING of that size at each end.
_UNIFORM, _PADDING = 1e-6, 0.1
# A section is moved by this share of the body, so that it does not lie exactly between cells.
_NUDGE = 1e-9
# The number of points on a curve of decay, which is enough for it to look smooth.
_DECAY_POINTS = 100


def material(
    coefficient: fem.Function,
    *,
    label: str = "",
    section: _Section = None,
    see_through: ArrayLike | None = None,
    ax: Axes | None = None,
    path: _Path = None,
) -> Figure:
    """Draw a coefficient, on a logarithmic scale if its contrast exceeds 100.

    Args:
        coefficient: A Function, such as Young's modulus on each cell.
        label: The text beside the colour bar.
        section, see_through, ax, path: See the module. In 3D the surface is shown by default.
    """
    mesh, ax = _mesh_of(coefficient), drawing.axes(ax)
    plane = _plane(mesh, section)
    opaque = _opaque_cells(mesh, see_through, plane)
    data = polygons.polygons(mesh, [coefficient], plane, opaque)
    hull = None if opaque is None else polygons.polygons(mesh, [coefficient], plane)
    with collective(mesh.comm):
        if data is not None:
            layers = [(part[0], _per_polygon(part[1])) for part in (data, hull) if part]
            values = np.concatenate([shown for _, shown in layers])
            steep = 0 < _LOG_CONTRAST * np.nanmin(values) < np.nanmax(values)
            colors = ScalarMappable(_scale(values, LogNorm if steep else Normalize), "cividis")
            for layer, opacity in zip(layers, (1.0, _VEIL), strict=False):
                drawing.fill(ax, *layer, colors, plane, opacity)
            drawing.colorbar(ax, colors, label)
    return _finish(mesh, ax, path)


def solution(
    uh: fem.Function,
    *,
    color: Any = None,
    scale: float | None = None,
    label: str = "",
    section: _Section = None,
    see_through: ArrayLike | None = None,
    ax: Axes | None = None,
    path: _Path = None,
) -> Figure:
    """Draw a solution in colour. A displacement is drawn on the deformed body.

    Args:
        uh: A scalar Function, or a displacement.
        color: A Function or UFL expression to colour by, such as ``material.von_mises(uh)``.
            The default is ``uh``. Vectors and tensors are shown by their magnitude. If a few
            peaks would leave the rest dark, the scale ends at the 99th percentile, and an arrow on
            the colour bar shows this.
        scale: The factor on the displacement; 0 leaves the body as it is. By default the largest
            displacement is drawn at about a tenth of the body's size. The title states it.
        label: The text beside the colour bar.
        section, see_through, ax, path: See the module. In 3D the surface is shown by default.
    """
    mesh, ax = _mesh_of(uh), drawing.axes(ax)
    plane = _plane(mesh, section)
    if isinstance(color, fem.Function) and color.function_space.mesh is not mesh:
        raise SLODError("color is on another mesh than uh. Interpolate it first.")
    fields = [uh] if color is None else [uh, color]
    data = polygons.polygons(mesh, fields, plane, _opaque_cells(mesh, see_through, plane))
    with collective(mesh.comm):
        if data is not None:
            x, values = data[0], _per_polygon(data[-1])
            if uh.ufl_shape == (mesh.geometry.dim,) and scale != 0 and np.any(data[1]):
                if scale is None:
                    largest = polygons.lengths(data[1]).max()
                    size = np.ptp(polygons.bounds(x), axis=0).max()
                    scale = float(f"{_DEFORMATION * size / largest:.1g}")
                x = x + scale * data[1]
                ax.set_title(f"displacement × {scale:g}", loc="right", fontsize="small")
            least, common, most = np.nanpercentile(values, [0, _PERCENTILE, 100])
            peaked = color is not None and 0 <= _PEAKED**2 * least < _PEAKED * common < most
            shown = np.minimum(values, common) if peaked else values
            colors = ScalarMappable(_scale(shown, Normalize), "viridis")
            drawing.fill(ax, x, values, colors, plane)
            drawing.colorbar(ax, colors, label, exceeded=peaked)
    return _finish(mesh, ax, path)


def patch(
    W: CoarseSpace, t: int, *, section: _Section = None, ax: Axes | None = None, path: _Path = None
) -> Figure:
    """Draw the coarse mesh, with one cell and its patch marked.

    Args:
        W: The coarse space.
        t: The global index of the coarse cell.
        section, ax, path: See the module. In 3D the default is the z section through the cell.
    """
    mesh, ax, labels = W.function_space.mesh, drawing.axes(ax), W.coarse_mesh.labels
    members = W.patch(t).coarse_cells
    own = np.flatnonzero(labels == t).astype(np.int32)
    midpoints = np.concatenate(mesh.comm.allgather(compute_midpoints(mesh, mesh.topology.dim, own)))
    centre = midpoints[np.linalg.norm(midpoints - midpoints.mean(axis=0), axis=1).argmin()]
    plane = _plane(mesh, section, through=centre)
    index = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    index.x.array[index.function_space.dofmap.list[: len(labels), 0]] = labels
    data = polygons.polygons(mesh, [index], plane)
    with collective(mesh.comm):
        if data is not None:
            cell = np.rint(_per_polygon(data[1]))
            colors = ScalarMappable(Normalize(0, 2), ListedColormap(["0.95", "#9ecae1", "#d95f02"]))
            drawing.fill(ax, data[0], 1.0 * np.isin(cell, members) + (cell == t), colors, plane)
            edges = polygons.outlines(drawing.flatten(data[0], plane), cell)
            ax.add_collection(LineCollection(list(edges), colors="0.35", linewidths=0.5))
    return _finish(mesh, ax, path)


def basis_function(
    W: CoarseSpace, i: int, *, section: _Section = None, ax: Axes | None = None, path: _Path = None
) -> Figure:
    """Draw the magnitude of a basis function, relative to its peak, on a logarithmic scale.

    The picture is grey where the function is zero.

    Args:
        W: The coarse space.
        i: The global index of the function.
        section, ax, path: See the module. In 3D the default is the z section through the peak.
            Without ``ax``, the function's :func:`decay` is drawn beside it.
    """
    phi = W.basis_function(i)
    mesh = _mesh_of(phi)
    peak, position = _peak(phi)
    plane = _plane(mesh, section, through=position)
    if ax is None:
        ax, beside = Figure((10.5, 4.4), layout="constrained").subplots(1, 2)
        decay(W, i, ax=beside)
    data = polygons.polygons(mesh, [phi], plane)
    with collective(mesh.comm):
        if data is not None:
            values = np.linalg.norm(data[1], axis=2).mean(axis=1) / peak
            colors = ScalarMappable(LogNorm(_FLOOR, 1), "magma_r")
            colors.set_cmap(colors.get_cmap().with_extremes(bad="0.9"))
            drawing.fill(ax, data[0], values, colors, plane)
            drawing.colorbar(ax, colors, "magnitude / peak")
    return _finish(mesh, ax, path)


def decay(
    W: CoarseSpace, i: int, *, label: str | None = None, ax: Axes | None = None, path: _Path = None
) -> Figure:
    """Plot the largest magnitude of a basis function beyond each distance from its peak.

    Args:
        W: The coarse space.
        i: The global index of the function.
        label: The curve's name in the legend. By default it is the name of the method.
        ax, path: See the module. Draw on the same axes again to compare functions.
    """
    phi, ax = W.basis_function(i), drawing.axes(ax)
    mesh = _mesh_of(phi)
    peak, position = _peak(phi)
    x, size = _nodal_magnitudes(phi)
    distance, size = np.linalg.norm(x[size > 0] - position, axis=1), size[size > 0]
    reach = mesh.comm.allreduce(distance.max(initial=0), MPI.MAX)
    radii = np.linspace(0, reach, _DECAY_POINTS)
    beyond = np.array([size[distance >= r].max(initial=0) for r in radii]) / peak
    mesh.comm.Allreduce(MPI.IN_PLACE, beyond, MPI.MAX)
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            ax.semilogy(radii, beyond, label=str(W.method) if label is None else label)
            ax.set(xlabel="distance from the peak", ylabel="largest magnitude beyond / peak")
            ax.grid(True, color="0.9")
            ax.legend()
    return _finish(mesh, ax, path)


def _mesh_of(function: fem.Function) -> Mesh:
    if not isinstance(function, fem.Function):
        raise SLODError(
            f"Expected a dolfinx Function to draw, not {type(function).__name__}. "
            "cell_average makes one from an expression."
        )
    mesh = function.function_space.mesh
    if mesh.topology.dim < 2 or mesh.topology.dim != mesh.geometry.dim:
        raise SLODError("Only plane 2D meshes and solid 3D meshes can be drawn.")
    return mesh


def _plane(mesh: Mesh, section: _Section, through: Any = None) -> tuple[int, float] | None:
    """The axis and position of a section, moved just inside the cells that it touches."""
    if mesh.topology.dim == 2 or (section is None and through is None):
        return None
    name, position = section if isinstance(section, tuple | list) else (section or "z", None)
    if name not in ("x", "y", "z"):
        raise SLODError(f"section must be like 'z' or ('z', 0.5), not {section!r}.")
    axis = "xyz".index(name)
    low, high = (corner[axis] for corner in bounding_box(mesh))
    if position is None:
        position = (low + high) / 2 if through is None else through[axis]
    margin = _NUDGE * (high - low)
    if not low - margin <= position <= high + margin:
        raise SLODError(f"The section misses the mesh: {name} runs from {low:g} to {high:g}.")
    return axis, float(np.clip(position + margin, low + margin, high - margin))


def _opaque_cells(mesh: Mesh, see_through: ArrayLike | None, plane: object) -> NDArray | None:
    if see_through is None or plane is not None or mesh.topology.dim < 3:
        return None
    owned, marks = len(polygons.owned_cells(mesh)), np.asarray(see_through)
    if any_rank(mesh.comm, marks.dtype != bool or marks.ndim != 1 or len(marks) < owned):
        raise SLODError("see_through must be an array with True or False for each cell.")
    return ~marks[:owned] if any_rank(mesh.comm, not marks[:owned].all()) else None


def _per_polygon(values: NDArray) -> NDArray:
    if len(values) == 0:
        raise SLODError("The section cuts no cell. Choose another position.")
    sizes = values if values.shape[2] == 1 else polygons.lengths(values)[..., None]
    return polygons.centroids(sizes)[:, 0]


def _scale(values: NDArray, kind: type[Normalize]) -> Normalize:
    """A colour scale over the values, which does not blow up the round-off in a uniform field."""
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= _UNIFORM * abs(high):
        return Normalize(low - (_PADDING * abs(low) or 1), high + (_PADDING * abs(high) or 1))
    return kind(low, high)


def _nodal_magnitudes(phi: fem.Function) -> tuple[NDArray, NDArray]:
    V = phi.function_space
    owned = V.dofmap.index_map.size_local
    size = np.linalg.norm(phi.x.array.reshape(-1, V.dofmap.bs)[:owned], axis=1)
    return V.tabulate_dof_coordinates()[:owned], size


def _peak(phi: fem.Function) -> tuple[float, NDArray]:
    x, size = _nodal_magnitudes(phi)
    best = (size.max(), tuple(x[size.argmax()])) if len(size) else (-1.0, ())
    peak, position = max(phi.function_space.mesh.comm.allgather(best))
    return peak, np.array(position)


def _finish(mesh: Mesh, ax: Axes, path: _Path) -> Figure:
    figure = drawing.figure_of(ax)
    with collective(mesh.comm):
        if path is not None and mesh.comm.rank == 0:
            drawing.save(figure, path)
    return figure
