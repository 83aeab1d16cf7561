"""The repair, by which functions from small patches add up to the rigid motions exactly.

A solution is mostly rigid motion locally. The errors of the functions that make it up do not
cancel, so they are multiplied by the ratio of displacement to strain. With R the rigid motions:

1. A R is among the companions, A R = G s, so R lies in the ideal space.
2. Its coefficients t there solve E t = Gᵀ R + s, where function j is (A + G Gᵀ)⁻¹ G E_j.
3. The defect Δ = R − Φ t is shared out node by node: with w_j = |φ_j|² there, λ solves
   (Σ w_j t_jᵀ t_j) λ = Δᵀ for each component, and w_j t_j λ is added to φ_j. No support grows.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._method.cell_problem import CellProblem

# The systems of step 3 can be singular, so this share of their diagonal is added.
_REGULARISATION = 1e-13
# The systems are solved for so many nodes at a time, to limit the memory.
_CHUNK = 2**14


def relaxed_loads(problem: CellProblem, R: NDArray) -> NDArray:
    """Gᵀ R + s on one cell, for R on its free dofs."""
    return problem.companions.T @ (R + problem.matrix.times(R) / problem.matrix.diagonal[:, None])


def multipliers(normal: NDArray, defects: NDArray) -> NDArray:
    """Solve step 3 from the lower triangles of Σ w tᵀ t. Δ and λ are [node, component, motion]."""
    count = defects.shape[2]
    (rows, columns), result = np.tril_indices(count), np.empty_like(defects)
    for start in range(0, len(defects), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        matrices = np.empty((len(defects[chunk]), count, count))
        matrices[:, rows, columns] = matrices[:, columns, rows] = normal[chunk]
        diagonals = np.einsum("nkk->nk", matrices)
        scale = np.where(diagonals > 0, diagonals, np.inf)[..., None] ** -0.5
        matrices *= scale * scale.transpose(0, 2, 1)
        diagonals[:] = 1 + _REGULARISATION
        solved = np.linalg.solve(matrices, scale * defects[chunk].transpose(0, 2, 1))
        result[chunk] = (scale * solved).transpose(0, 2, 1)
    return result
