"""The boxes around the coarse cells."""

from collections.abc import Iterator

import numpy as np

from dolfinx_slod._body.geometry import cell_points
from dolfinx_slod._body.sides import NOISE
from dolfinx_slod._method.places import Extent
from dolfinx_slod._patches.layout import Layout


def cell_extents(layout: Layout) -> Iterator[tuple[int, Extent]]:
    """The extent of each owned cell. Collective."""
    # The geometry gives them, as a cell knows only one copy of each periodic node.
    points, box = cell_points(layout.V.mesh), layout.box
    ends = np.stack([points.min(axis=0), points.max(axis=0)], axis=2)
    periods = box.size * [name in layout.periodic.axes for name in "xyz"[: layout.dim]]
    at_side = np.abs(ends - np.column_stack([box.low, box.high])) <= NOISE * np.diff(ends)
    sides = layout.by_cell(layout.fine_cells, at_side & (periods == 0)[:, None])
    return (
        (
            t,
            Extent(
                (own.min(axis=(0, 2)) + own.max(axis=(0, 2))) / 2, sides[t].any(axis=0), periods
            ),
        )
        for t, own in layout.by_cell(layout.fine_cells, ends).items()
    )
