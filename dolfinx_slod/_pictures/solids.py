"""Render a 3D surface as an image, with the hollows darkened so that depth shows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dolfinx_slod._kernels.painting import paint
from dolfinx_slod._pictures.polygons import bounds

# The longer side of the image, which is a little more than a saved figure shows.
_PIXELS = 1100
# A pixel is darkened if it lies behind the mean depth of its surroundings. These are their radii as
# shares of the image, for narrow and for wide hollows.
_SURROUNDINGS = (0.008, 0.04)
# The Gaussian weights of that mean are cut off at this many radii, to save time.
_CUT_OFF = 2
# The darkening levels off at this share of the brightness, so that colours stay readable. It gets
# near that at a depth of _DEEP radii.
_DARKEST, _DEEP = 0.35, 2
# This avoids a division by zero far from the body.
_LEAST_WEIGHT = 1e-9


def render(x: NDArray, rgba: NDArray, *, hollows: bool) -> tuple[NDArray, Any]:
    """The image of polygons in view coordinates, with the bottom row first, and its extent."""
    low, high = bounds(x)
    pixel = (high - low)[:2].max() / _PIXELS
    columns, rows = np.ceil((high - low)[:2] / pixel).astype(int) + 1
    depths, nearest = np.full((rows, columns), -1.0), np.full((rows, columns), -1)
    paint((x - low) / pixel, depths, nearest)
    image, covered = np.vstack([rgba, [1, 1, 1, 0]])[nearest], 1.0 * (nearest >= 0)
    for width in np.multiply(_SURROUNDINGS, _PIXELS) if hollows else ():
        around, weight = (
            gaussian_filter(a, width, truncate=_CUT_OFF) for a in (depths * covered, covered)
        )
        behind = (
            np.maximum(around / np.maximum(weight, _LEAST_WEIGHT) - depths, 0) * covered / width
        )
        image[..., :3] *= (1 - _DARKEST * np.tanh(behind**2 / _DEEP**2))[..., None]
    corner = low[:2] - pixel / 2
    return image, (corner[0], corner[0] + columns * pixel, corner[1], corner[1] + rows * pixel)
