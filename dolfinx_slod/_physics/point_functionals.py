"""Point forces and point values, for many points at once."""

from collections.abc import Sequence
from typing import overload

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem, la
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._body.points import locate_points
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import Route, any_rank, collective
from dolfinx_slod._physics.fields import as_numbers

# Smaller values of a shape function are round-off. Dropping them keeps the columns sparse.
_NEGLIGIBLE = 1e-12


class PointFunctionals(Sequence[la.Vector]):
    """These are the functionals ``v ↦ d · v(x)`` for many points ``x``.

    As loads they are point forces ``d``, and as outputs they are displacements along ``d``. They
    are stored sparsely. Indexing gives an assembled vector, so the object also serves as the
    ``loads`` of :func:`create_coarse_space`.

    Args:
        V: The function space.
        points: One point in each row, the same on every rank.
        direction: The vector ``d``, either one for all points or one for each. By default each
            point gives a functional for each component of ``V``, and components run fastest.

    Attributes:
        columns: This rank's rows of the sparse matrix that has one functional in each column.

    Raises:
        SLODError: If a point lies outside the mesh.
    """

    def __init__(
        self, V: fem.FunctionSpace, points: ArrayLike, direction: ArrayLike | None = None
    ) -> None:
        self.function_space = V
        comm, index_map, bs = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
        with collective(comm):
            x, directions = _checked(V, points, direction)
        if any_rank(comm, not np.array_equal(x, comm.bcast(x))):
            raise SLODError("The points differ between ranks. Give every rank all of them.")
        found, cells, reference, shares = locate_points(V.mesh, x)
        outside = np.flatnonzero(comm.allreduce(np.bincount(found, minlength=len(x))) == 0)
        if outside.size:
            raise SLODError(
                f"{outside.size} of {len(x)} points lie outside the body, first of all number "
                f"{outside[0]} at {x[outside[0]].tolist()}. Its bounding box is "
                f"{bounding_box(V.mesh).tolist()}. Check their units, and the holes."
            )

        # One entry for each (point, functional of the point, node, component).
        shapes = np.asarray(V.element.basix_element.tabulate(0, reference))[0, :, :, 0]
        shapes = np.where(np.abs(shapes) < _NEGLIGIBLE, 0, shapes) * shares[:, None]
        nodes = V.dofmap.list[cells]
        per_point = directions.shape[1]
        owners = np.r_[np.full(index_map.size_local, comm.rank), index_map.owners]
        global_nodes = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
        values, rows, columns, ranks = np.broadcast_arrays(
            shapes[:, None, :, None] * directions[found][:, :, None, :],
            global_nodes[:, None, :, None] * bs + np.arange(bs),
            (found[:, None] * per_point + np.arange(per_point))[:, :, None, None],
            owners[nodes][:, None, :, None],
        )
        keep = values != 0
        route = Route(comm, ranks[keep])
        rows = route.forward(rows[keep]) - index_map.local_range[0] * bs
        self.columns = scipy.sparse.csc_array(
            (route.forward(values[keep]), (rows, route.forward(columns[keep]))),
            shape=(index_map.size_local * bs, len(x) * per_point),
        )

    def __len__(self) -> int:
        return self.columns.shape[1]

    @overload
    def __getitem__(self, i: int) -> la.Vector: ...
    @overload
    def __getitem__(self, i: slice) -> list[la.Vector]: ...
    def __getitem__(self, i: int | slice) -> la.Vector | list[la.Vector]:
        index = range(len(self))[i]
        if isinstance(index, range):
            return [self[j] for j in index]
        dofmap = self.function_space.dofmap
        vector = la.vector(dofmap.index_map, dofmap.index_map_bs)
        vector.array[: self.columns.shape[0]] = self.columns[:, [index]].toarray()[:, 0]
        return vector


def point_load(V: fem.FunctionSpace, point: ArrayLike, force: ArrayLike) -> la.Vector:
    """Assemble the load L(v) = force · v(point). All ranks pass the same arguments.

    Args:
        V: A Lagrange space.
        point: Any point of the body or its surface; it need not be a node.
        force: A vector, or a number for a scalar space.

    Returns:
        The assembled vector, which serves wherever a load is asked for.
    """
    d = V.mesh.geometry.dim
    with collective(V.mesh.comm):
        x, f = as_numbers(point, "point"), as_numbers(force, "force")
        if x is None or x.shape not in ((d,), (3,)) or x[d:].any():
            raise SLODError(f"point must be {d} coordinates, not {point!r}.")
        if f is None or f.size != V.dofmap.bs:
            raise SLODError(f"force must be {V.dofmap.bs} number(s), as V has, not {force!r}.")
    load = PointFunctionals(V, x, f.ravel())[0]
    load.scatter_forward()
    return load


def _checked(
    V: fem.FunctionSpace, points: ArrayLike, direction: ArrayLike | None
) -> tuple[NDArray, NDArray]:
    """Points as (point, axis), and directions as (point, functional of the point, component)."""
    dim, bs = V.mesh.geometry.dim, V.dofmap.index_map_bs
    element = V.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or V.component():
        raise SLODError("Point values need a whole Lagrange space, not a mixed one or a part.")
    x = np.atleast_2d(np.asarray(points, dtype=float))
    if x.ndim != 2 or x.shape[1] not in (dim, 3) or not x.size or not np.isfinite(x).all():
        raise SLODError(f"Give one point of {dim} finite coordinates in each row, not {x.shape}.")
    if x[:, dim:].any():
        raise SLODError(f"The mesh has {dim} coordinates, but a point lies out of its plane.")
    x = x[:, :dim]
    if direction is None:
        return x, np.broadcast_to(np.eye(bs), (len(x), bs, bs))
    d = np.asarray(direction, dtype=float)
    if bs == 1 and d.ndim < 2:
        d = d.reshape(-1, 1)
    if d.shape not in ((bs,), (1, bs), (len(x), bs)) or not np.isfinite(d).all():
        raise SLODError(f"Give one direction of {bs} finite components, or one for each point.")
    return x, np.broadcast_to(d, (len(x), bs))[:, None, :]
