"""SLOD: c minimises the traction by a truncated SVD, so that it decays super-exponentially."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.secular import (
    SINGULAR_VALUE_CUTOFF,
    truncated_corrections,
    untruncated_corrections,
)
from dolfinx_slod._method.choice import (
    Choice,
    can_correct,
    pseudo_inverse,
    traction_matrix,
    unit_functions,
)
from dolfinx_slod._method.responses import Responses


def choose_slod(responses: Responses, own: slice, delta: float) -> Choice:
    """φ = X D⁻¹ (e + c), with c as in :func:`plain_corrections`."""
    D, corrections = responses.energies, None
    inverse, dependent = pseudo_inverse(D)
    Q, R = traction_matrix(responses.tractions, inverse)
    if can_correct(Q, own):
        if R is not None and not dependent:
            corrections = untruncated_corrections(Q, R, D, own, delta)
        corrections = corrections or truncated_corrections(Q, own, delta)
    return unit_functions(inverse, Q, own, corrections, dependent)


def plain_corrections(Q: NDArray, own: slice, delta: float) -> tuple[NDArray, NDArray]:
    """Minimise ‖Q (e + c)‖ with c ⟂ e, on the most singular values for which ‖c‖∞ ≤ delta.

    Returns:
        Each c as a row, and the number of singular values kept.
    """
    corrections, ranks = [], []
    for o in range(own.start, own.stop):
        U, sigma, Vt = np.linalg.svd(np.delete(Q, o, axis=1), full_matrices=False)
        for rank in range(np.sum(sigma > SINGULAR_VALUE_CUTOFF * sigma[0]), -1, -1):
            c = -Vt[:rank].T @ (Q[:, o] @ U[:, :rank] / sigma[:rank])
            if np.abs(c).max() <= delta:
                break
        corrections.append(np.insert(c, o, 0.0))
        ranks.append(rank)
    return np.array(corrections), np.array(ranks)
