"""Where cells and patches lie, which only a user's method asks for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Of two images that are equally near, round-off must not choose. This bias takes the lower.
_LOWER = 1e-6


@dataclass(frozen=True, eq=False)
class Extent:
    """The box around a coarse cell.

    Attributes:
        centre: The middle of the box.
        boundary: Whether it reaches the lower and the upper side of the body's box: [axis, end].
        periods: The period along each axis, or zero.
    """

    centre: NDArray
    boundary: NDArray
    periods: NDArray

    def nearest(self, points: NDArray) -> NDArray:
        """The periodic images of the points that are nearest to the centre."""
        turns = (self.centre - points) / np.where(self.periods > 0, self.periods, np.inf)
        return points + self.periods * np.round(turns - _LOWER)


@dataclass(eq=False)
class Place:
    """The extents of a patch's cells. Equal patches lie apart, so it notes whether it was read."""

    own: Extent
    extents: Sequence[Extent]
    counts: Sequence[int]
    was_read: bool = False

    def centres(self) -> NDArray:
        """The centre of each companion's cell."""
        self.was_read = True
        centres = np.array([extent.centre for extent in self.extents])
        return self.own.nearest(centres).repeat(self.counts, axis=0)

    def boundary(self) -> NDArray:
        """The sides of the body's box that the patch reaches."""
        self.was_read = True
        return np.array([extent.boundary for extent in self.extents]).any(axis=0)

    def __getstate__(self) -> dict:
        # A copy could be read unnoticed.
        self.was_read = True
        return vars(self)
