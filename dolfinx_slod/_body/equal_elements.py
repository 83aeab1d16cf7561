"""Telling, before any kernel runs, which fine cells have the same element matrix.

Cells share one up to a factor only if the factors of all terms of the form keep their ratios, so a
faint spring is never scaled with a modulus.
"""

from collections.abc import Mapping, Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfinx_slod._body.cell_factors import is_constant_in_cells
from dolfinx_slod._kernels.elements import mix_rows, mix_shapes, number_hashes
from dolfinx_slod._kernels.hashing import scramble

# The geometric quantities that tell where a cell is, or how its neighbours number its facets.
_PLACES = (
    *(classes.SpatialCoordinate, classes.CellVertices, classes.CellOrigin, classes.FacetOrigin),
    *(classes.CellOrientation, classes.FacetOrientation),
)


def element_names(
    form: ufl.Form,
    mesh: Mesh,
    cells: NDArray,
    domains: Mapping[tuple[str, object], NDArray] | None,
    marks: Sequence[NDArray],
) -> tuple[NDArray, NDArray]:
    """Two hashes for each cell, which cells with equal matrices share.

    Returns:
        A hash of the cell's shape, its domains of integration and the coefficients that vary within
        it; and one that also covers its other coefficients and ``marks``.
    """
    places = np.arange(len(cells))
    if domains is None or not _is_the_same_everywhere(form, mesh) or len(cells) == 0:
        return scramble(places), scramble(places)
    hashes = np.zeros(len(mesh.geometry.dofmaps[0]), dtype=np.uint64)
    for number, entities in enumerate(domains.values(), 1):
        np.add.at(hashes, entities[:, 0], scramble(64 * number + entities[:, 1:].sum(axis=1)))
    hashes = hashes[cells]
    mix_shapes(hashes, mesh.geometry.x, mesh.geometry.dofmaps[0][cells])
    for function in form.coefficients():
        if not is_constant_in_cells(function):
            _mix_values(hashes, function, cells)
    shapes = hashes.copy()
    for function in filter(is_constant_in_cells, form.coefficients()):
        _mix_values(hashes, function, cells)
    for mark in marks:
        mix_rows(
            hashes, mark.reshape(len(cells), -1).view(np.uint64), places[:, None].astype(np.int32)
        )
    return shapes, hashes


def distinct(names: NDArray) -> tuple[NDArray, NDArray]:
    """The first index of each distinct 64-bit hash, ascending; and which hash each entry has."""
    kinds = number_hashes(names)
    return np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1)), kinds


def _mix_values(hashes: NDArray, function: fem.Function, cells: NDArray) -> None:
    dofmap = function.function_space.dofmap
    mix_rows(hashes, function.x.array.view(np.uint64).reshape(-1, dofmap.bs), dofmap.list[cells])


def _is_the_same_everywhere(form: ufl.Form, mesh: Mesh) -> bool:
    """Whether the kernels see nothing of a cell but its shape and its coefficients' values."""
    if extract_type(form, _PLACES):
        return False
    return all(
        f.function_space.mesh is mesh
        and not f.ufl_element().is_mixed
        and (
            f.ufl_element().is_quadrature or f.ufl_element().element_family == basix.ElementFamily.P
        )
        for f in form.coefficients()
    )
