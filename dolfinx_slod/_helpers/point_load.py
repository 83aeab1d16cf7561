"""Loads that act at a point, which UFL cannot express."""

import basix
import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.comm import any_rank, collective
from dolfinx_slod._helpers.fields import as_numbers
from dolfinx_slod._helpers.geometry import bounding_box, locate_points


def point_load(V: fem.FunctionSpace, point: ArrayLike, force: ArrayLike) -> la.Vector:
    """Assemble the load L(v) = force · v(point). All ranks pass the same arguments.

    Args:
        V: A Lagrange space.
        point: Any point of the body or its surface; it need not be a node.
        force: A vector, or a number for a scalar space.

    Returns:
        The assembled vector, which serves wherever a load is asked for.
    """
    mesh, d = V.mesh, V.mesh.geometry.dim
    with collective(mesh.comm):
        element = V.ufl_element()
        if element.is_mixed or element.element_family != basix.ElementFamily.P or V.component():
            raise SLODError("point_load needs a whole Lagrange space, not a mixed one or a part.")
        x, f = as_numbers(point, "point"), as_numbers(force, "force")
        if x is None or x.shape not in ((d,), (3,)) or x[d:].any():
            raise SLODError(f"point must be {d} coordinates, not {point!r}.")
        if f is None or f.size != V.dofmap.bs:
            raise SLODError(f"force must be {V.dofmap.bs} number(s), as V has, not {force!r}.")

    _, cells, reference, shares = locate_points(mesh, x[None, :d])
    if not any_rank(mesh.comm, cells.size):
        low, high = bounding_box(mesh)
        raise SLODError(
            f"The point {x.tolist()} lies outside the body, "
            f"whose bounding box runs from {low.tolist()} to {high.tolist()}."
        )
    load = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    nodal = load.array.reshape(-1, f.size)
    for cell, X, share in zip(cells, reference, shares, strict=True):
        values = np.asarray(V.element.basix_element.tabulate(0, X[None]))[0, 0, :, 0]
        # Round-off must not spread the load to nodes that it does not touch.
        values[np.abs(values) < 1e-12] = 0
        nodal[V.dofmap.cell_dofs(cell)] += share * np.outer(values, f)
    load.scatter_reverse(la.InsertMode.add)
    load.scatter_forward()
    return load
