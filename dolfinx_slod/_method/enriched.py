"""The enriched choice: SLOD for many companions and any contrast, by Tikhonov's method."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.optimize import brentq

from dolfinx_slod._kernels.bidiagonal import LEAST_DAMPING, damped_corrections
from dolfinx_slod._method.choice import (
    Choice,
    can_correct,
    inverse_root,
    pseudo_inverse,
    traction_matrix,
    unit_functions,
)
from dolfinx_slod._method.responses import Responses

# The bound on ‖c‖₂. Less gives up accuracy; more lets the basis become unstable at high contrast.
_BOUND = 0.6
#: Companions count as dependent if D, for companions of unit size, has an eigenvalue under this.
NEARLY_DEPENDENT = 1e-7


def choose_enriched(responses: Responses, own: slice, digits: int) -> Choice:
    """φ = X (D + I)⁻¹ (e + c), with c as in :func:`plain_corrections`.

    The companions have unit norm, so D has no units. With D + I, a function matches e + c only as
    far as that costs little energy. The ideal space is the same, but nearly dependent companions
    do not force large, slowly decaying functions. The tractions are accurate to ``digits`` digits.
    """
    D, identity = responses.energies, np.eye(len(responses.energies))
    inverse, _ = pseudo_inverse(D + identity)
    dependent = lapack.dpotrf(D - NEARLY_DEPENDENT * identity)[1] != 0
    # With columns of unit energy and weighted tractions, pores count as much as the solid.
    loads = inverse * inverse_root(inverse.diagonal())
    Q, _ = traction_matrix(
        responses.tractions / np.sqrt(responses.rim_diagonal)[:, None], loads, digits
    )
    corrections = damped_corrections(Q, own, _BOUND) if can_correct(Q, own) else None
    choice = unit_functions(loads, Q, own, corrections, dependent, D)
    return replace(choice, relaxed=choice.coefficients + choice.coefficients @ D)


def plain_corrections(Q: NDArray, own: slice, bound: float) -> tuple[NDArray, NDArray]:
    """Minimise ‖Q (e + c)‖² + λ² ‖c‖² with c zero on ``own``, for the least λ with ‖c‖₂ ≤ bound.

    Returns:
        Each c as a row, and the number of singular values above its λ.
    """
    U, sigma, Vt = np.linalg.svd(np.delete(Q, own, axis=1), full_matrices=False)

    def damped(log_damping: float, b: NDArray) -> NDArray:
        return -Vt.T @ (sigma / (sigma**2 + np.exp(2 * log_damping)) * (b @ U))

    def excess(log_damping: float, b: NDArray) -> float:
        return float(np.linalg.norm(damped(log_damping, b)) - bound)

    low, high = np.log(np.linalg.norm(sigma) * np.array([LEAST_DAMPING, 1 / LEAST_DAMPING]))
    logs = [low if excess(low, b) < 0 else brentq(excess, low, high, (b,)) for b in Q.T[own]]
    corrections = np.array(list(map(damped, logs, Q.T[own])))
    ranks = np.sum(sigma > np.exp(logs)[:, None], axis=1)
    return np.insert(corrections, [own.start] * len(logs), 0.0, axis=1), ranks
