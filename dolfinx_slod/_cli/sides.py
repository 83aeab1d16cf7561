"""The names of the sides of a box, and the voxels that they cannot reach."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._io.names import fold

_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_ALIASES = ("left", "right", "bottom", "top")


def side_word(name: str) -> str:
    """A name as :func:`box_sides` spells it."""
    return fold(name).replace("_", "")


def box_sides(dim: int) -> dict[str, tuple[int, int]]:
    """The axis and the end for each name."""
    lists = _ALIASES[: 4 if dim == 2 else 2], _SIDES[: 2 * dim]
    return {name: divmod(k, 2) for names in lists for k, name in enumerate(names)}


def out_of_reach(solid: NDArray, case: Case) -> NDArray:
    """Marks the pieces that touch no support and no load, if some piece touches a support.

    They would be dropped from the mesh, which takes far longer than leaving them out of it.
    """
    pieces, sides = ndimage.label(solid)[0], box_sides(solid.ndim)

    def touching(names: list[str]) -> NDArray:
        words = set(map(side_word, names))
        faces = [side for word, side in sides.items() if words & {word, "all"}]
        found = [pieces.take(-end, axis).ravel() for axis, end in faces]
        return np.setdiff1d(np.concatenate([[0], *found]), 0)

    if case.problem.analysis == "effective_stiffness" or not len(touching([*case.supports])):
        return np.zeros_like(solid)
    return solid & ~np.isin(pieces, touching([*case.supports, *case.loads]))
