"""From element data to the problem on one coarse cell."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from dolfinx_slod._body.affine import affine_fields
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem, HalfProblem
from dolfinx_slod._method.companions import (
    enriched_companions,
    paper_companions,
    polynomial_loads,
)
from dolfinx_slod._patches.repeats import Catalogue, half_key

# The columns of P can be dependent, so this share of the diagonal is added to Pᵀ A P.
_DEFINITE = 1e-10


def create_problem(
    cell: Cell,
    elements: NDArray,
    moments: NDArray,
    loads: tuple[NDArray, NDArray] | None,
    motions: NDArray,
    catalogue: Catalogue,
    companions: NDArray | None = None,
    weights: csr_array | None = None,
) -> CellProblem:
    """The problem on a cell, which is a known one if the cell repeats.

    Args:
        cell: The cell.
        elements: Its element matrices.
        moments: The integral of each node's shape function against each monomial.
        loads: The forces and the Dirichlet values on its nodes; None for the paper's companions.
        motions: The affine weights of the motions that the space must hold.
        catalogue: The known problems.
        companions: Those of a saved space, which then are not computed again.
        weights: The interpolation from the nodes of ``cell.half``, if there is one.
    """
    matrix = cell.assemble_matrix(elements)
    if loads is None:
        sources = paper_companions(cell, moments)
    else:
        forces, prescribed = loads
        polynomials = _unit_columns(polynomial_loads(cell, moments))
        columns = [polynomials, _unit_columns(forces[cell.free])]
        if prescribed.any():
            lifted = np.einsum("eijkl,ejln->eikn", elements, prescribed[cell.connectivity])
            columns.append(_unit_columns(cell.assemble_vectors(lifted)[cell.free]))
        sources = np.hstack(columns)

    P = None if weights is None else _interpolation(cell, weights)
    half_sizes = cell.half.sizes if cell.half else ()
    key, known = catalogue.find(matrix, cell.sizes, sources, half_key(half_sizes, P))
    if known is not None and (companions is None or known.companions.shape == companions.shape):
        return known
    half = None if P is None else _restricted(matrix, P, half_sizes)
    if companions is None and loads is not None:
        x = cell.coordinates - cell.coordinates.mean(axis=0)
        R = affine_fields(x / np.abs(x).max(), motions)[cell.free.ravel()]
        given = sources[:, polynomials.shape[1] :]
        companions = enriched_companions(cell, matrix, polynomials, given, R, half)
    companions = sources if companions is None else companions
    if half:
        half = replace(half, companions=half.interpolation.T @ companions)
    return catalogue.add(key, CellProblem(matrix, cell.sizes, sources, companions, half=half))


def _interpolation(cell: Cell, weights: csr_array) -> csr_array:
    """P, from the dofs on the half mesh to the free dofs of the cell."""
    nodes, components = cell.free.nonzero()
    rows, bs = weights[nodes], cell.free.shape[1]
    columns = rows.indices * bs + components.repeat(np.diff(rows.indptr))
    arrays = rows.data, columns.astype(np.int32), rows.indptr.astype(np.int32)
    return csr_array(arrays, (len(nodes), weights.shape[1] * bs))


def _restricted(matrix: SparseMatrix, P: csr_array, sizes: tuple[int, ...]) -> HalfProblem:
    """The problem on the half mesh, as yet with no companions."""
    product = SparseMatrix.from_scipy(P.T @ (matrix.to_scipy() @ P))
    # A half dof may move nothing here but supports.
    diagonal = np.where(product.diagonal > 0, product.diagonal, product.diagonal.max())
    product = SparseMatrix.from_scipy(product.to_scipy() + diags_array(_DEFINITE * diagonal))
    none = np.zeros((len(product), 0))
    return HalfProblem(product, sizes, none, none, P)


def _unit_columns(vectors: NDArray) -> NDArray:
    largest = np.abs(vectors).max(axis=0, initial=0.0)
    return vectors[:, largest > 0] / largest[largest > 0]
