"""The companions of a coarse cell: the load vectors that make up the columns of G.

The paper's take the average of each component, and with a degree its moments too. The enriched ones
span polynomials, cheap motions, the user's loads, and the forces A R of the rigid motions. With w
the diagonal of the cell's matrix, they are orthonormal in ‖g / √w‖.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, lapack
from scipy.sparse import csr_array, diags_array

from dolfinx_slod._kernels.factors import Solve, factorize
from dolfinx_slod._kernels.hashing import generic_vectors
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.cell import Cell, HalfCell

# A motion is cheap if its eigenvalue is under this / r², for a cell with r + 1 nodes along an edge.
# With less in 3D, the bending of a foam's thin necks is missed.
_CHEAP, _CHEAP_3D = 0.5, 0.6
# A unit vector becomes a companion if its part outside the earlier ones is longer than this.
_KEEP_POLYNOMIAL, _KEEP_MOTION, _KEEP_LOAD = 1e-8, 0.3, 1e-6
# The forces of a rigid motion are round-off if they are under this share of its size.
_NO_FORCE = 1e-8
# The search for cheap motions starts with so many vectors in 2D, and twice as many in 3D. A dense
# eigensolver takes over if the cell has no more than so many dofs for each vector.
_FIRST_VECTORS, _DOFS_PER_VECTOR = 12, 4
# In multiples of the threshold for cheap motions: the shift that makes the matrix definite, and
# the eigenvalue that the vectors must reach for the cheap ones to have converged.
_SHIFT, _WELL_PAST = 0.2, 6


def polynomial_loads(cell: Cell, moments: NDArray) -> NDArray:
    """A load for each monomial and component. ``moments`` is indexed [node, monomial]."""
    bs = cell.free.shape[1]
    loads = moments[:, None, :, None] * np.eye(bs)[:, None, :]
    return loads[cell.free].reshape(cell.num_dofs, moments.shape[1] * bs)


def paper_companions(cell: Cell, moments: NDArray) -> NDArray:
    """The functionals that average each component over the cell, or take its moments."""
    loads, volumes = polynomial_loads(cell, moments), moments[:, 0]
    if moments.shape[1] == 1:
        return loads[:, loads.any(axis=0)] / moments.sum()
    # One bound holds for all entries of c, so the moments are orthogonal and of an average's size.
    return _extend(loads[:, :0], loads, _KEEP_POLYNOMIAL) * np.linalg.norm(volumes) / volumes.sum()


def independent_columns(columns: NDArray) -> NDArray:
    """Marks the columns that the earlier ones do not span."""
    basis, counts = columns[:, :0], [0]
    for column in columns.T:
        basis = _extend(basis, column[:, None], _KEEP_POLYNOMIAL)
        counts.append(basis.shape[1])
    return np.diff(counts) > 0


def enriched_companions(
    cell: Cell, matrix: SparseMatrix, polynomials: NDArray, loads: NDArray, R: NDArray
) -> NDArray:
    """Load vectors, orthonormal in the weight 1/w, that span what the cell must respond to."""
    if cell.num_dofs == 0:
        return np.zeros((0, 0))
    root = np.sqrt(matrix.diagonal)[:, None]
    basis = _extend(polynomials[:, :0], polynomials / root, _KEEP_POLYNOMIAL)
    basis = np.hstack([basis, _new_directions(basis, _cheap_motions(cell, matrix))])
    basis = _extend(basis, loads / root, _KEEP_LOAD)
    # Away from supports, springs and mass terms, the forces of a rigid motion are round-off.
    forces, sizes = matrix.times(R) / root, np.linalg.norm(root * R, axis=0)
    rest = np.linalg.norm(forces - basis @ (basis.T @ forces), axis=0)
    return root * _extend(
        basis, forces[:, rest > _NO_FORCE * sizes], _KEEP_LOAD, _NO_FORCE * sizes.max(initial=0)
    )


def _extend(basis: NDArray, candidates: NDArray, keep: float, floor: float = 0.0) -> NDArray:
    """Add candidates to an orthonormal basis by Gram-Schmidt, unless they add next to nothing."""
    for vector in candidates.T:
        square = vector @ vector
        for _ in range(2):
            vector = vector - basis @ (vector @ basis)
        if (remainder := vector @ vector) > max(keep**2 * square, floor**2):
            basis = np.concatenate([basis, vector[:, None] / remainder**0.5], axis=1)
    return basis


def _new_directions(basis: NDArray, motions: NDArray) -> NDArray:
    """The part of the motions' span that ``basis`` misses.

    Round-off decides the eigenvectors of a repeated eigenvalue, so the result is made to depend
    on the span alone.
    """
    rest = motions - basis @ (basis.T @ motions)
    squares, directions = np.linalg.eigh(rest.T @ rest)
    keep = squares > _KEEP_MOTION**2
    rest = rest @ (directions[:, keep] / np.sqrt(squares[keep]))
    weight, sign = generic_vectors(len(rest), 2).T
    rest = rest @ np.linalg.eigh((rest.T * weight) @ rest)[1]
    return np.where(sign @ rest < 0, -rest, rest)


def _cheap_motions(cell: Cell, matrix: SparseMatrix) -> NDArray:
    """The eigenvectors of the scaled matrix under the threshold, by subspace iteration."""
    size, dim = len(matrix), cell.coordinates.shape[1]
    cheap = _CHEAP_3D if dim == 3 else _CHEAP
    threshold = cheap / max(len(cell.nodes) ** (1 / dim) - 1, 1) ** 2
    order = _by_position(cell)
    shift, count, solve = _SHIFT * threshold, _FIRST_VECTORS * max(dim - 1, 1), None
    while _DOFS_PER_VECTOR * count < size:
        if solve is None and cell.half and not cell.half.keeps_interior:
            solve = _inverse_on_half_mesh(cell.half, matrix, shift, order)
        elif solve is None:
            entries = _scaled(matrix) + shift * (matrix.rows == matrix.indices)
            shifted = SparseMatrix(matrix.indptr, matrix.indices, entries, np.full(size, 1 + shift))
            solve = factorize(shifted, order)
        vectors = _orthonormal(solve(solve(solve(generic_vectors(size, count).copy()))))
        images = solve(vectors.copy())
        inverses, directions = np.linalg.eigh(vectors.T @ images)
        values = 1 / np.maximum(inverses, 1e-100) - shift
        if values.max() > _WELL_PAST * threshold:
            wanted = values < threshold
            return _orthonormal(images @ directions[:, wanted])[np.argsort(order)]
        count *= 2
    dense = np.zeros((size, size))
    dense[matrix.rows, matrix.indices] = _scaled(matrix)
    return eigh(dense, subset_by_value=(-np.inf, threshold), check_finite=False)[1]


def _inverse_on_half_mesh(half: HalfCell, A: SparseMatrix, shift: float, dofs: NDArray) -> Solve:
    """The inverse of the scaled, shifted and coarsened matrix, for vectors on ``dofs``."""
    P = csr_array(diags_array(np.sqrt(A.diagonal)) @ half.interpolation)
    order = _by_position(half.twin)
    solve = factorize(SparseMatrix.from_scipy(half.restricted(A) + shift * (P.T @ P)), order)
    P = P[dofs][:, order]
    return lambda vectors: P @ solve(P.T @ vectors)


def _by_position(cell: Cell) -> NDArray:
    """The free dofs in an order that gives a narrow band."""
    return cell.node_keys[cell.free.nonzero()[0]].argsort(kind="stable")


def _scaled(matrix: SparseMatrix) -> NDArray:
    root = np.sqrt(matrix.diagonal)
    return matrix.data / (root[matrix.rows] * root[matrix.indices])


def _orthonormal(vectors: NDArray) -> NDArray:
    if vectors.shape[1] == 0:
        return vectors
    reflectors, scales, *_ = lapack.dgeqrf(vectors)
    return lapack.dorgqr(reflectors, scales, overwrite_a=True)[0]
