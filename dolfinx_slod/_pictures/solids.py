"""Surfaces in space as an image, with the hollows darkened so that depth shows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dolfinx_slod._kernels.painting import paint

_PIXELS = 1100
# As shares of the picture's size: how far around a pixel is looked, for what lies in front of it.
_SURROUNDINGS = (0.008, 0.04)


def render(x: NDArray, rgba: NDArray, *, hollows: bool) -> tuple[NDArray, Any]:
    """The image of polygons in view coordinates, from the bottom row up; and its extent."""
    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    pixel = (high - low)[:2].max() / _PIXELS
    columns, rows = np.ceil((high - low)[:2] / pixel).astype(int) + 1
    depths, nearest = np.full((rows, columns), -1.0), np.full((rows, columns), -1)
    paint((x - low) / pixel, depths, nearest)
    image, covered = np.vstack([rgba, [1, 1, 1, 0]])[nearest], 1.0 * (nearest >= 0)
    for width in np.multiply(_SURROUNDINGS, _PIXELS) if hollows else ():
        around, weight = (
            gaussian_filter(a, width, truncate=2) for a in (depths * covered, covered)
        )
        behind = np.maximum(around / np.maximum(weight, 1e-9) - depths, 0) * covered / width
        image[..., :3] *= (1 - 0.35 * np.tanh(behind**2 / 4))[..., None]
    corner = low[:2] - pixel / 2
    return image, (corner[0], corner[0] + columns * pixel, corner[1], corner[1] + rows * pixel)
