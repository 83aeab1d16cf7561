"""Meshes of the solid of a scan, with its pores left empty."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, create_mesh, meshtags
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.geometry import num_owned_cells
from dolfinx_slod._body.partition import by_position
from dolfinx_slod._body.pieces import Pieces
from dolfinx_slod._body.sides import SIDES, set_sample_box, side_facets
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._physics.images import in_xyz_order

BOUNDARIES = ("kinematic", "mixed", "periodic")
_KEEP = ("largest", "all", *BOUNDARIES)


@dataclass(frozen=True)
class VoxelMesh:
    """This is the result of :func:`voxel_mesh`.

    Attributes:
        mesh: The mesh, with a quadrilateral or hexahedron for each voxel that was kept.
        cell_tags: The label of each cell.
        facet_tags: The facets on the sides of the image. The tags 1 to 6 stand for xmin, xmax,
            ymin, ymax, zmin and zmax.
        dropped: The share of the solid that lay in pieces which were not kept.
    """

    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags
    dropped: float


def voxel_mesh(
    comm: MPI.Comm,
    image: ArrayLike,
    *,
    axes: str,
    void: ArrayLike = (),
    voxel_size: ArrayLike = 1.0,
    keep: str | Sequence[str] = "largest",
) -> VoxelMesh:
    """Mesh the solid of a segmented image, and drop the loose pieces.

    The image's lowest corner lies at the origin. A piece is a set of voxels joined by faces.
    Effective tensors, periodic sides and :func:`image_coefficient` take the whole image as the
    sample, pores included, even after the mesh is moved, stretched or mirrored along the axes.

    Args:
        comm: The communicator. All ranks pass the same image.
        image: An array of whole-numbered labels, with 2 or 3 axes.
        axes: The directions of the array's axes, as for :func:`image_coefficient`.
        void: The label, or labels, of the pores.
        voxel_size: The edge of a voxel, or one for each of x, y and z.
        keep: The pieces to keep: ``"largest"``, ``"all"``, or sides such as ``["zmin"]`` for
            those that touch one of them. A ``boundary`` of :func:`effective_stiffness` keeps the
            pieces that carry load under those conditions.
    """
    with collective(comm):
        labels = in_xyz_order(np.asarray(image), axes, min(max(np.ndim(image), 2), 3))
        edges, sides = np.asarray(voxel_size, dtype=float), list(SIDES)[: 2 * labels.ndim]
        if (labels != labels.astype(np.int32)).any():
            raise SLODError("The labels must be whole numbers. Segment the image first.")
        if edges.shape not in ((), (labels.ndim,)) or not (np.isfinite(edges) & (edges > 0)).all():
            raise SLODError(f"voxel_size must be a length, or one for each axis: {voxel_size!r}.")
        named = [keep] if isinstance(keep, str) else list(keep)
        if keep not in _KEEP and not (named and set(named) <= set(sides)):
            raise SLODError(f"keep must be one of {_KEEP}, or some of {sides}.")
        if not (solid := ~np.isin(labels, void)).any():
            raise SLODError("Every voxel is void. Check the labels.")
    mesh = whole = _mesh_of_voxels(comm, solid, edges * labels.shape)
    dim, parents, dropped = labels.ndim, np.arange(num_owned_cells(whole)), 0.0
    if keep != "all":
        pieces = Pieces(whole)
        sizes = pieces.total(np.ones(len(pieces.labels)))
        if keep == "largest":
            kept = np.arange(pieces.count) == sizes.argmax()
        elif keep in BOUNDARIES:
            kept = pieces.carrying_load(str(keep)).any(axis=1)
        else:
            kept = pieces.on_sides().reshape(pieces.count, -1)[:, np.isin(sides, named)].any(axis=1)
        if not kept.any():
            raise SLODError(f"The solid does not connect the sides that keep={keep!r} asks for.")
        (mesh, parents), dropped = pieces.submesh(kept), float(sizes[~kept].sum() / sizes.sum())
    values = labels[solid][whole.topology.original_cell_index[parents]].astype(np.int32)
    facets = [side_facets(mesh, *SIDES[name]) for name in sides]
    numbers = np.repeat(np.arange(1, 1 + len(sides), dtype=np.int32), list(map(len, facets)))
    order = np.concatenate(facets).argsort()
    return VoxelMesh(
        mesh,
        meshtags(mesh, dim, np.arange(len(parents), dtype=np.int32), values),
        meshtags(mesh, dim - 1, np.concatenate(facets)[order], numbers[order]),
        dropped,
    )


def _mesh_of_voxels(comm: MPI.Comm, solid: NDArray, size: NDArray) -> Mesh:
    """Mesh the voxels marked in ``solid[x, y, z]``. Original cell indices follow the array."""
    dim, nodes = solid.ndim, np.add(solid.shape, 1)
    with collective(comm):
        # Each rank gives a slab of the cells and of the nodes. dolfinx ignores unused nodes.
        first, last = (len(solid) * k // comm.size for k in (comm.rank, comm.rank + 1))
        voxels = np.argwhere(solid[first:last]) + first * np.eye(dim, dtype=int)[0]
        corners = np.ravel_multi_index(np.array(list(product((0, 1), repeat=dim))).T[::-1], nodes)
        cells = np.add.outer(np.ravel_multi_index(voxels.T, nodes), corners)
        slab = last + (comm.rank == comm.size - 1) - first, *nodes[1:]
        x = np.indices(slab, dtype=float).reshape(dim, -1).T + first * np.eye(dim)[0]
    shape = "quadrilateral" if dim == 2 else "hexahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dim,)))
    # A partition into boxes keeps most of the half mesh's 2 × 2 × 2 blocks on one rank, and is
    # found far faster than SCOTCH's.
    partitioner = by_position(comm, voxels // 2 * 2 / max(solid.shape))
    mesh = create_mesh(comm, cells, domain, x / solid.shape * size, partitioner)
    set_sample_box(mesh, np.array([np.zeros(dim), size]))
    return mesh
