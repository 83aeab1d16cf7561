"""Telling, before any kernel runs, which fine cells have the same element matrix."""

from collections.abc import Mapping, Sequence

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type

from dolfinx_slod._kernels.elements import mix_rows, mix_shapes
from dolfinx_slod._kernels.hashing import scramble


def element_kinds(
    form: ufl.Form,
    mesh: Mesh,
    cells: NDArray,
    domains: Mapping[tuple[str, object], NDArray] | None,
    marks: Sequence[NDArray],
) -> tuple[NDArray, NDArray]:
    """Group cells of equal shape, coefficients, domains of integration and further ``marks``.

    Returns:
        The place in ``cells`` of one cell of each kind, ascending; and the kind of each cell.
    """
    places = np.arange(len(cells))
    if domains is None or not _is_the_same_everywhere(form, mesh) or len(cells) == 0:
        return places, places
    hashes = np.zeros(len(mesh.geometry.dofmaps[0]), dtype=np.uint64)
    for number, entities in enumerate(domains.values(), 1):
        np.add.at(hashes, entities[:, 0], scramble(64 * number + entities[:, 1:].sum(axis=1)))
    hashes = hashes[cells]
    mix_shapes(hashes, mesh.geometry.x, mesh.geometry.dofmaps[0][cells])
    for function in form.coefficients():
        dofmap = function.function_space.dofmap
        mix_rows(
            hashes, function.x.array.view(np.uint64).reshape(-1, dofmap.bs), dofmap.list[cells]
        )
    for mark in marks:
        mix_rows(
            hashes, mark.reshape(len(cells), -1).view(np.uint64), places[:, None].astype(np.int32)
        )
    _, first, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kinds]


def _is_the_same_everywhere(form: ufl.Form, mesh: Mesh) -> bool:
    """Whether the kernels see nothing of a cell but its shape and its coefficients' values."""
    if has_type(form, ufl.SpatialCoordinate):
        return False
    return all(
        f.function_space.mesh is mesh
        and not f.ufl_element().is_mixed
        and (
            f.ufl_element().is_quadrature or f.ufl_element().element_family == basix.ElementFamily.P
        )
        for f in form.coefficients()
    )
