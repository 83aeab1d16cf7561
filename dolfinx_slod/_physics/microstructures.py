"""Generated microstructures, and the data of the paper's experiments."""

import math
import warnings
from collections.abc import Sequence
from importlib import resources
from numbers import Integral, Real

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from dolfinx_slod._body.periodic import Axes, parse_axes
from dolfinx_slod._errors import SLODError, SLODWarning

# After this many overlapping tries in a row, the packing counts as jammed.
_MAX_MISSES = 20_000
# Balls that overlap by more than a pixel's diagonal both hold the pixel midway between them.
_SURE_OVERLAP = 2


def random_inclusions(
    shape: Sequence[int], *, radius: float, fraction: float, seed: int, periodic: Axes = None
) -> NDArray[np.uint8]:
    """Scatter equal discs or spheres that may touch, but do not overlap.

    Args:
        shape: The number of pixels along each of 2 or 3 axes.
        radius: The radius of an inclusion, in pixels.
        fraction: The share of pixels to cover; the last inclusion may overshoot it. Random packing
            jams at about 0.5 in 2D and 0.35 in 3D.
        seed: The same seed gives the same array, on every rank.
        periodic: The axes of the array along which inclusions wrap around, as in ``(0, 1)``; or
            True for all.

    Returns:
        An array of labels, with 0 for the matrix and 1 for the inclusions.
    """
    if np.shape(shape) not in ((2,), (3,)) or not all(_is_whole(n, 1) for n in shape):
        raise SLODError(f"shape must be 2 or 3 positive integers, not {shape!r}.")
    if not isinstance(radius, Real) or not 1 <= radius < np.inf:
        raise SLODError(f"radius is in pixels and must be at least 1, but is {radius!r}.")
    if not isinstance(fraction, Real) or not 0 <= fraction < 1:
        raise SLODError(f"fraction must be at least 0 and below 1, but is {fraction!r}.")
    if not _is_whole(seed, 0):
        raise SLODError(f"seed must be an integer, at least 0, so that ranks agree: {seed!r}.")

    wraps = [name in parse_axes(periodic, len(shape)) for name in "xyz"[: len(shape)]]
    if any(wrap and n < 2 * radius + 2 for wrap, n in zip(wraps, shape, strict=True)):
        raise SLODError(f"An inclusion of radius {radius:g} would meet itself. Use a larger cell.")

    # Any larger inclusion covers the whole sample too.
    reach = min(radius, math.hypot(*shape))
    rng = np.random.default_rng(seed)
    labels, centres = np.zeros(shape, dtype=np.uint8), list[NDArray]()
    covered = misses = 0
    while covered < fraction * labels.size:
        centre = rng.random(labels.ndim) * shape
        # Large inclusions are few, so their centres show most overlaps sooner than their pixels do.
        few = 0 < len(centres) < reach ** (labels.ndim - 1)
        hopeless = few and _distance(centre, centres, shape, wraps) < 2 * reach - _SURE_OVERLAP
        if not hopeless and not labels[pixels := _ball(centre, reach, shape, wraps)].any():
            labels[pixels] = 1
            centres.append(centre)
            covered, misses = covered + len(pixels[0]), 0
        elif (misses := misses + 1) == _MAX_MISSES:
            raise SLODError(
                f"The inclusions jam at a fraction of {covered / labels.size:.2f}, "
                f"short of {fraction:g}. Ask for less."
            )
    if len(centres) == 1 and labels.all():
        warnings.warn(
            f"One inclusion of radius {radius:g} covers the whole sample, and not a fraction of "
            f"{fraction:g}. The radius is in pixels; use a smaller one.",
            SLODWarning,
            stacklevel=2,
        )
    return labels


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least


def _distance(
    point: NDArray, others: list[NDArray], shape: Sequence[int], wraps: list[bool]
) -> float:
    """From a point to the nearest of the others."""
    gaps = np.abs(np.array(others) - point)
    return np.linalg.norm(np.where(wraps, np.minimum(gaps, shape - gaps), gaps), axis=1).min()


def _ball(centre: NDArray, radius: float, shape: Sequence[int], wraps: list[bool]) -> tuple:
    """The indices of the pixels that have their centres in a ball."""
    around = [np.arange(int(np.floor(c - radius)), int(c + radius) + 1) for c in centre]
    around = [
        i if w else i[(i >= 0) & (i < n)] for i, n, w in zip(around, shape, wraps, strict=True)
    ]
    offsets = [i + 0.5 - c for i, c in zip(around, centre, strict=True)]
    inside = np.nonzero(np.asarray(sum(offset**2 for offset in np.ix_(*offsets))) <= radius**2)
    return tuple(i[chosen] % n for i, chosen, n in zip(around, inside, shape, strict=True))


def paper_lame() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the random material of Belponer, Garay, Munch and Peterseim.

    Returns:
        Their draw of λ and μ from U[1, 100], each 64 × 64, indexed ``[x, y]``.
    """
    path = resources.files("dolfinx_slod._physics") / "data" / "random_lame.npz"
    with path.open("rb") as file, np.load(file) as data:
        return data["lam"], data["mu"]


def paper_smooth_load(mesh: Mesh) -> Expr:
    """Return the smooth body force of Belponer, Garay, Munch and Peterseim on the unit square."""
    if mesh.geometry.dim != 2:
        raise SLODError(f"The paper's smooth load is 2D, but the mesh is {mesh.geometry.dim}D.")
    x, y = ufl.pi * ufl.SpatialCoordinate(mesh)

    def component(s: Expr, t: Expr) -> Expr:
        return 4 * ufl.sin(2 * t) * (2 * ufl.cos(2 * s) - 1) - ufl.cos(s + t)

    return ufl.pi**2 * ufl.as_vector([component(x, y), component(y, x)])
