"""Builds the problem on one coarse cell from its element data."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.affine import affine_fields
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.companions import (
    enriched_companions,
    paper_companions,
    polynomial_loads,
)
from dolfinx_slod._method.method import Method, require_function
from dolfinx_slod._method.own_companions import own_companions
from dolfinx_slod._patches.repeats import Catalogue


def create_problem(
    cell: Cell,
    elements: NDArray,
    moments: NDArray,
    method: Method,
    loads: tuple[NDArray, NDArray],
    motions: NDArray,
    catalogue: Catalogue,
    companions: NDArray | None = None,
) -> CellProblem:
    """The problem on a cell. If the catalogue has an equal one, that is returned.

    Args:
        cell: The cell.
        elements: Its element matrices.
        moments: The integral of each node's shape function against each monomial.
        method: The method, which says what the companions are.
        loads: The forces and the Dirichlet values on its nodes.
        motions: The affine weights of the motions that the space must hold.
        catalogue: The known problems.
        companions: The companions from a saved space, to be used rather than computed.
    """
    matrix = cell.assemble_matrix(elements)
    if callable(method.companions):
        # A user's companions may depend on anything, so cells are compared by the result.
        if companions is None:
            require_function(method)
            companions = own_companions(method.companions, cell, elements, moments[:, 0])
        sources = companions
    elif not method.enriches:
        sources = paper_companions(cell, moments)
    else:
        forces, prescribed = loads
        polynomials = _unit_columns(polynomial_loads(cell, moments))
        columns = [polynomials, _unit_columns(forces[cell.free])]
        if prescribed.any():
            lifted = np.einsum("eijkl,ejln->eikn", elements, prescribed[cell.connectivity])
            columns.append(_unit_columns(cell.assemble_vectors(lifted)[cell.free]))
        sources = np.hstack(columns)

    def affine(weights: NDArray) -> NDArray:
        x = cell.coordinates - cell.coordinates.mean(axis=0)
        return affine_fields(x / np.abs(x).max(), weights)[cell.free.ravel()]

    every_affine = partial(affine, np.eye(len(motions)))
    key, known = catalogue.find(matrix, cell.sizes, sources, cell.half, every_affine)
    if known is not None and (companions is None or known.companions.shape == companions.shape):
        return known
    if companions is None and method.enriches:
        given = sources[:, polynomials.shape[1] :]
        companions = enriched_companions(cell, matrix, polynomials, given, affine(motions))
    problem = CellProblem(
        matrix, cell.sizes, sources, sources if companions is None else companions, cell.half
    )
    return catalogue.add(key, problem)


def _unit_columns(vectors: NDArray) -> NDArray:
    largest = np.abs(vectors).max(axis=0, initial=0.0)
    return vectors[:, largest > 0] / largest[largest > 0]
