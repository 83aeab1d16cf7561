"""The box of a sample, and the facets on its sides."""

import warnings
from collections import Counter
from itertools import product
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_slod._body.geometry import BoundingBox, bounding_box, num_owned_cells
from dolfinx_slod._errors import SLODError, SLODWarning

#: The axis and the end of each side.
SIDES = {f"{a}{end}": (k, e) for k, a in enumerate("xyz") for e, end in enumerate(("min", "max"))}
#: As a share of the box: loose enough for coordinates that were stored in single precision.
ROUNDING = 1e-6
#: As a share of a cell: an offset that is too small to have been meshed on purpose.
NOISE = 0.03
#: As a share of a cell: an offset that is large enough to be surely intended.
MEANT = 0.3
# Pores and fillets give a side a few facets between NOISE and MEANT. Over this share, it warns.
_FEW = 0.05
# So many nodes per rank show how a mesh was moved. A distorted one strays over this share.
_WITNESSES, _STRAY = 500, 0.02

# The witnesses, and the corners of the sample, both as fractions of the mesh's bounding box.
_samples: WeakKeyDictionary[Mesh, tuple[NDArray, NDArray]] = WeakKeyDictionary()


def set_sample_box(mesh: Mesh, corners: NDArray) -> None:
    """Record the box of a sample, which is larger than its mesh if the outer layers are pores.

    The box follows the mesh when that is moved, stretched or mirrored, or its axes are swapped.
    """
    box = BoundingBox.of(mesh)
    _samples[mesh] = box.fractions(_witnesses(mesh)), box.fractions(corners)


def sample_box(mesh: Mesh) -> NDArray:
    """The corners of the sample: as recorded, or else of the mesh's bounding box. Collective."""
    return _sample(mesh)[0]


def _witnesses(mesh: Mesh) -> NDArray:
    return mesh.geometry.x[:: 1 + len(mesh.geometry.x) // _WITNESSES, : mesh.geometry.dim]


def _sample(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """The corners, and whether each side is known to be flat even if no facet lies on it."""
    corners = bounding_box(mesh)
    known = np.zeros(corners.shape, dtype=bool)
    if mesh not in _samples:
        return corners, known
    box, (before, ends) = BoundingBox(*corners.copy()), _samples[mesh]
    now, count = box.fractions(_witnesses(mesh)), mesh.comm.allreduce(len(before))
    for old, margins in enumerate((ends - [[0], [1]]).T):
        ways = list(product(range(len(box.size)), (1, -1)))
        misses = [now[:, axis] - 0.5 - sign * (before[:, old] - 0.5) for axis, sign in ways]
        strays = np.sqrt(mesh.comm.allreduce(np.square(misses).sum(axis=1)) / count)
        axis, sign = ways[strays.argmin()]
        pores = abs(margins) > ROUNDING
        if strays.min() < _STRAY:
            corners[:, axis] += sign * margins[::sign] * box.size[axis]
            known[:, axis] = pores[::sign] | (strays.min() < ROUNDING)
        elif pores.any():
            warnings.warn(
                f"The mesh was distorted, so the layers of pores at the ends of its {'xyz'[old]} "
                "axis no longer count as part of the sample. To keep them, only move, stretch or "
                "mirror it along the axes.",
                SLODWarning,
                stacklevel=2,
            )
    return corners, known


class Side:
    """The outer facets on a side of the sample, to within a share of their cells. Collective.

    Attributes:
        cells: The owned cell of each facet.
        local: Which facet of that cell it is.
        count: Their number on all ranks.
        position: The side's coordinate.
        slack: How far from it the nodes of the side may lie.
    """

    def __init__(self, mesh: Mesh, axis: int, end: int) -> None:
        (box, known), shape, comm = _sample(mesh), basix.topology(mesh.basix_cell()), mesh.comm
        self._mesh, self._known, self.position = mesh, known[end, axis], float(box[end, axis])
        self._name = f"{'xyz'[axis]} = {self.position:g}"
        vertices = mesh.geometry.dofmaps[0][: num_owned_cells(mesh), : len(shape[0])]
        depths = abs(mesh.geometry.x[:, axis] - self.position).take(vertices.T)
        thickness, rounding = np.ptp(depths, axis=0), ROUNDING * np.ptp(box[:, axis])
        near = np.flatnonzero(depths.min(axis=0) <= MEANT * thickness)
        thickness = thickness[near, None]
        gaps = np.column_stack([depths[np.ix_(facet, near)].max(axis=0) for facet in shape[-2]])
        close = gaps <= MEANT * thickness
        if _has_facets(mesh):
            close &= np.isin(_facets_of(mesh)[near], exterior_facet_indices(mesh.topology))
        else:
            deepest = comm.allreduce(gaps[close].max(initial=0.0), MPI.MAX)
            close &= _unshared(mesh, vertices, deepest >= depths.T)[near]
        on = close & (gaps <= np.maximum(NOISE * thickness, rounding))
        if 2 * comm.allreduce(on.sum()) <= (total := comm.allreduce(close.sum())):
            on &= gaps <= rounding  # A curved surface only grazes the side.
        rows, self.local = on.nonzero()
        self.cells, self.count = near[rows], comm.allreduce(len(rows))
        self.slack = comm.allreduce(gaps[on].max(initial=0.0), MPI.MAX) + rounding
        self._doubtful = total - self.count

    def facets(self) -> NDArray[np.int32]:
        """The facets as the mesh numbers them, in ascending order."""
        if not _has_facets(self._mesh):
            raise SLODError(
                f"dolfinx cannot list the facets on the sides of a {self._mesh.basix_cell().name} "
                "mesh, which this needs. Use tetrahedra or hexahedra."
            )
        return np.sort(_facets_of(self._mesh)[self.cells, self.local])

    def checked(self) -> "Side":
        """Refuse a side with no facets, unless it is known as pores; and warn of a rough one."""
        if not self.count and not self._known:
            raise SLODError(
                f"The sample must be a box along the axes, but no facet lies on the side "
                f"{self._name} of its bounding box. Cut a box out of the mesh."
            )
        if self._doubtful > _FEW * self.count:
            warnings.warn(
                f"{self._doubtful} facets lie just inside the side {self._name}, and do not count "
                f"as part of it; {self.count} do. If they belong to it, move their nodes onto it.",
                SLODWarning,
                stacklevel=2,
            )
        return self


def side_facets(mesh: Mesh, axis: int, end: int) -> NDArray[np.int32]:
    """The owned facets on a side of the sample. Collective."""
    return Side(mesh, axis, end).facets()


def _has_facets(mesh: Mesh) -> bool:
    """Whether dolfinx can list the facets, for which they must all have the same shape."""
    return mesh.topology.cell_name() not in ("prism", "pyramid")


def _unshared(mesh: Mesh, vertices: NDArray, marked: NDArray) -> NDArray:
    """Whether each facet of each owned cell has only marked vertices, and no other cell."""
    numbers = np.asarray(mesh.geometry.input_global_indices)[vertices]
    facets = basix.topology(mesh.basix_cell())[-2]
    result = np.column_stack([marked[:, facet].all(axis=1) for facet in facets])
    names = [frozenset(numbers[cell, facets[k]].tolist()) for cell, k in np.argwhere(result)]
    uses = Counter(mesh.comm.allreduce(names))
    result[result.nonzero()] = [uses[name] == 1 for name in names]
    return result


def _facets_of(mesh: Mesh) -> NDArray:
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    width = len(basix.topology(mesh.basix_cell())[-2])
    return topology.connectivity(dim, dim - 1).array.reshape(-1, width)
