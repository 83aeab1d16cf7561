"""The box of a sample, and the facets on its sides."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh, locate_entities_boundary
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.geometry import bounding_box

#: The axis and the end of each side.
SIDES = {f"{a}{end}": (k, e) for k, a in enumerate("xyz") for e, end in enumerate(("min", "max"))}
#: As a share of the box: loose enough for coordinates that were stored in single precision.
ON_SIDE = 1e-6

_boxes: WeakKeyDictionary[Mesh, NDArray] = WeakKeyDictionary()


def set_sample_box(mesh: Mesh, corners: NDArray) -> None:
    """Say that a mesh is the solid of this box, which its pores may keep it from spanning."""
    _boxes[mesh] = np.array(corners, dtype=float)


def sample_box(mesh: Mesh) -> NDArray:
    """The two corners of the sample, pores included; mostly those of the mesh. Collective."""
    return _boxes[mesh].copy() if mesh in _boxes else bounding_box(mesh)


def side_facets(mesh: Mesh, axis: int, end: int) -> NDArray[np.int32]:
    """The owned facets on a side of the sample. Collective."""
    ends, dim = sample_box(mesh)[:, axis], mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = locate_entities_boundary(
        mesh, dim - 1, lambda x: abs(x[axis] - ends[end]) <= ON_SIDE * (ends[1] - ends[0])
    )
    return facets[facets < mesh.topology.index_map(dim - 1).size_local]


def opposite_facets(mesh: Mesh, axis: int) -> list[NDArray[np.int32]]:
    """Those of both ends of an axis. A side with none is refused, unless it is known as pores."""
    ends = [side_facets(mesh, axis, end) for end in (0, 1)]
    for facets, position in zip(ends, sample_box(mesh)[:, axis], strict=True):
        if mesh not in _boxes and not mesh.comm.allreduce(len(facets)):
            raise SLODError(
                f"The sample must be a box along the axes, but no facet lies on the side "
                f"{'xyz'[axis]} = {position:g} of its bounding box. Cut a box out of the mesh."
            )
    return ends
