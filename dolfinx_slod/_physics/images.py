"""Images and voxel data as coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.points import cell_midpoints
from dolfinx_slod._body.sides import sample_box
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._physics.fields import as_numbers

# Midpoints are shifted by this share of a pixel, so that round-off does not decide the pixel of a
# midpoint that lies on an edge.
_EDGE_TOLERANCE = 1e-6
# An error message lists at most this many labels, as a grey image has hundreds.
_LISTED = 8


def image_coefficient(
    mesh: Mesh,
    image: ArrayLike,
    *,
    axes: str,
    values: Mapping[Any, ArrayLike] | None = None,
    name: str = "coefficient",
) -> fem.Function:
    """Stretch an image over the mesh's bounding box, and give each cell the pixel at its midpoint.

    A midpoint on the edge between two pixels takes the one with the higher coordinate. Nothing is
    averaged, so use at least one cell for each pixel. All ranks pass the same image.

    Args:
        mesh: Any mesh. For one from :func:`voxel_mesh`, the box includes the pores.
        image: An array with as many axes as the mesh.
        axes: The direction of each axis of the array, such as ``"xy"`` or ``"zyx"``, with indices
            that grow with the coordinate. Or ``"image"`` for ``[row, column]`` or
            ``[slice, row, column]`` as in a picture file, where the first row is at the top.
        values: The value for each label in the image: numbers, or arrays of one shape. By default
            the image holds the values themselves.
        name: The name of the result, as in a file.

    Returns:
        A piecewise constant Function.
    """
    if not isinstance(mesh, Mesh):
        raise SLODError(f"mesh must be a dolfinx mesh, not a {type(mesh).__name__}.")
    low, high = sample_box(mesh)
    with collective(mesh.comm):
        pixels = in_xyz_order(np.asarray(image), axes, mesh.geometry.dim)
        if (high == low).any():
            raise SLODError("The mesh is flat along one axis. Create it without that coordinate.")
        position = (cell_midpoints(mesh) - low) / (high - low) * pixels.shape
        index = np.minimum((position + _EDGE_TOLERANCE).astype(int), np.subtract(pixels.shape, 1))
        sampled = pixels[tuple(index.T)]
        if values is not None:
            labels = np.unique(pixels)
            sampled = _table(labels, values)[np.searchsorted(labels, sampled)]
    coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0, sampled.shape[1:])), name=name)
    dofmap = coefficient.function_space.dofmap
    coefficient.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]] = sampled.reshape(-1, dofmap.bs)
    return coefficient


def in_xyz_order(image: NDArray, axes: str, d: int) -> NDArray:
    """Check an image, and reorder its axes so that it is indexed [x, y, z]."""
    if image.dtype.kind not in "biuf":
        raise SLODError(f"image must be an array of real numbers, not of type {image.dtype}.")
    if image.ndim != d or not image.size:
        raise SLODError(
            f"A {d}D mesh needs a {d}D image with one number a pixel, not the shape {image.shape}."
        )
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        where = np.argwhere(~np.isfinite(image))[0].tolist()
        raise SLODError(f"image must be finite, but is {image[tuple(where)]} at {where}.")
    names = "xyz"[:d]
    if axes == "image" and d > 1:
        return np.flip(image.T, axis=1)
    if not isinstance(axes, str) or sorted(axes) != list(names):
        raise SLODError(f"axes must be 'image', or the letters {names!r} in any order: {axes!r}.")
    return image.transpose([axes.index(name) for name in names])


def _table(labels: NDArray, values: Mapping[Any, ArrayLike]) -> NDArray:
    if not isinstance(values, Mapping):
        raise SLODError("values must be a dict from label to value, such as {0: 3.5, 1: 230}.")
    if missing := [label for label in labels.tolist() if label not in values]:
        listed = ", ".join(map(str, missing[:_LISTED]))
        if len(missing) > _LISTED:
            more = len(missing) - _LISTED
            listed += f" and {more} more. If it is a grey image, segment it first"
        raise SLODError(f"values has no entry for the image's label(s) {listed}.")
    table = as_numbers([values[label] for label in labels.tolist()], "values")
    if table is None:
        raise SLODError("values must hold numbers or arrays, not Constants, Functions or UFL.")
    return table
