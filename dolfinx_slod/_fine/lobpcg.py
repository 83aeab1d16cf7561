"""Refining vibration modes on the fine mesh, by Knyazev's LOBPCG with the preconditioner of a CG.

SLEPc's LOBPCG preconditions one vector at a time, where a block passes through the basis several
times faster; and it stops on residual norms, which say little about frequencies.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.operator import MatrixOperator

# Directions with less than this share of their energy left add nothing but round-off.
_DEPENDENT = 1e-11
# An error is divided by the relative gap above its eigenvalue, but a cluster has next to none.
_LEAST_GAP = 1 / 100.0
# A 1/λ under this share of the largest is round-off: its mode has no mass. The floor avoids 1 / 0.
MASSLESS, _TINY = 1e-13, 1e-300
# If a squared residual grows by this factor, another mode may have taken the place of its own.
_GROWTH = 1.2


def refine_modes(
    cg: CheckedCG,
    mass: MatrixOperator,
    start: NDArray,
    shift: float,
    allowed: NDArray,
    max_steps: int,
) -> tuple[NDArray, NDArray]:
    """Improve modes until the estimated errors of their frequencies are small enough.

    Args:
        cg: The solver of the stiffness, to which ``shift`` times the mass has been added.
        mass: The mass.
        start: The modes as rows, and some more above them.
        shift: That multiple of the mass.
        allowed: The relative error of each of the lowest frequencies.
        max_steps: The steps after which :class:`ConvergenceError` is raised.

    Returns:
        The ascending eigenvalues, with the shift, and the modes, orthonormal in the mass.
    """
    A, size = cg.fine, len(start)

    # A block is indexed [vectors, their forces or their momenta; row; dof].
    def block(vectors: NDArray) -> NDArray:
        return np.array([vectors, A.apply(vectors) * A.free, mass.apply(vectors) * A.free])

    inverses, X, P = _rayleigh_ritz(A, block(start * A.free), size)
    # Each pair at its last test: its value, and its squared residual by Jacobi and by the cycle.
    record, failed = np.zeros((3, len(allowed))), np.ones(len(allowed), dtype=bool)
    for _ in range(max_steps):
        count = min(len(allowed), int(np.sum(inverses > MASSLESS * inverses[0])))
        values, tested = 1 / np.maximum(inverses, _TINY), record[:, :count]
        residuals = values[:count, None] * X[2, :count] - X[1, :count]
        sizes = A.comm.allreduce(np.einsum("ij,ij,j->i", residuals, residuals, 1 / A.diagonal))
        # A pair that has passed needs no more cycles, unless another has taken its place.
        again = failed[:count] | (sizes > _GROWTH * tested[1])
        again |= values[:count] < tested[0] * (1 - 2 * allowed[:count])
        steps = cg.precondition(residuals := residuals[again])
        squares = A.comm.allreduce(np.einsum("ij,ij->i", residuals, steps))
        tested[:, again] = values[:count][again], sizes[again], squares
        # With unit energy, this is each eigenvalue's relative error, if the gap above it is wide.
        errors = tested[2] / cg.slowest
        errors /= np.maximum(1 - values[:count] / values[-1], _LEAST_GAP)
        noise = np.array([A.noise(x) for x in X[0, :count]]) ** 2
        limits = np.maximum(2 * allowed[:count] * (1 - shift / values[:count]), noise)
        if not (active := again & (errors > limits)).any():
            return values, X[0] * np.sqrt(values)[:, None]
        failed[:count] = active
        parts = [X, block(steps[active[again]]), P[:, :count][:, active]]
        del steps, residuals
        inverses, X, P = _rayleigh_ritz(A, np.concatenate(parts, axis=1), size)
    raise ConvergenceError(
        f"rtol was not reached in {max_steps} steps; a frequency may still be off by "
        f"{errors.max() / 2:.1e}. Raise max_iterations or rtol. Or: {cg.remedy}"
    )


def _rayleigh_ritz(A: MatrixOperator, S: NDArray, size: int) -> tuple[NDArray, NDArray, NDArray]:
    """The largest 1/λ in a block's span, their modes, and the parts from rows after ``size``."""
    energy, inertia = (A.comm.allreduce(S[0] @ images.T) for images in S[1:])
    scale = np.where(energy.diagonal() > 0, energy.diagonal(), np.inf) ** -0.5
    squares, axes = np.linalg.eigh(scale[:, None] * (energy + energy.T) / 2 * scale)
    keep = squares > _DEPENDENT * squares[-1]
    axes = scale[:, None] * axes[:, keep] / np.sqrt(squares[keep])
    inverses, mixtures = np.linalg.eigh(axes.T @ (inertia + inertia.T) / 2 @ axes)
    inverses, weights = A.comm.bcast(
        (inverses[::-1][:size], (axes @ mixtures[:, ::-1][:, :size]).T)
    )
    beyond = weights[:, size:] @ S[:, size:]
    return inverses, weights[:, :size] @ S[:, :size] + beyond, beyond
