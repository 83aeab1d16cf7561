"""Painting polygons into a depth buffer."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel

# A pixel this far outside a triangle still counts, so that round-off leaves no gaps along edges.
_ON_EDGE = 1e-9


@kernel
def paint(x: NDArray, depths: NDArray, nearest: NDArray) -> None:
    """Keep in each pixel the polygon that is nearest to the eye, and its depth.

    ``x`` is indexed [polygon, corner, (column, row, towards the eye)].
    """
    rows, columns = depths.shape
    for k in range(len(x)):
        for corner in range(1, x.shape[1] - 1):
            a, b, c = x[k, 0], x[k, corner], x[k, corner + 1]
            area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
            if area == 0:
                continue
            left, right = int(np.ceil(min(a[0], b[0], c[0]))), int(max(a[0], b[0], c[0]))
            low, high = int(np.ceil(min(a[1], b[1], c[1]))), int(max(a[1], b[1], c[1]))
            for i in range(max(low, 0), min(high + 1, rows)):
                for j in range(max(left, 0), min(right + 1, columns)):
                    s = ((j - a[0]) * (c[1] - a[1]) - (i - a[1]) * (c[0] - a[0])) / area
                    t = ((i - a[1]) * (b[0] - a[0]) - (j - a[0]) * (b[1] - a[1])) / area
                    depth = a[2] + s * (b[2] - a[2]) + t * (c[2] - a[2])
                    if min(s, t, 1 - s - t) >= -_ON_EDGE and depth > depths[i, j]:
                        depths[i, j], nearest[i, j] = depth, k
