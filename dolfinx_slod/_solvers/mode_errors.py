"""How far the frequencies of a SLOD space lie above those of the fine mesh.

Its modes are refined on the fine mesh, just far enough that their change is known.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import StaleSpaceError
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.rows import batches
from dolfinx_slod._solvers.checks import RICHER_SPACE, how_wrong

# An eigenvalue further than this from its mode's Rayleigh quotient belongs to another problem.
_OUTDATED = 1e-5
# The usual round-off in an energy, as a share of the most that it can be.
_ROUND_OFF = 0.1
# A frequency that is too high by this belongs to another mode than that of the fine mesh.
_ANOTHER_MODE = 0.3


def misfits(K: FineOperator, M: FineOperator, values: NDArray, shapes: NDArray) -> NDArray:
    """How far each eigenvalue may be from that of its mode. Stale pairs are refused."""
    found = np.empty(len(values))
    for part in batches(len(values)):
        modes = shapes[part]
        energies, masses = (K.comm.allreduce(np.vecdot(modes, A.apply(modes))) for A in (K, M))
        gaps, noise = np.abs(energies - values[part] * masses), _noise(K, modes)
        if not (gaps <= _OUTDATED * values[part] * masses + noise).all() or not masses.all():
            raise StaleSpaceError(
                "These are not eigenpairs of the present stiffness and mass: the coefficients have "
                "changed since they were computed. Compute them again."
            )
        found[part] = (gaps + _ROUND_OFF * noise) / masses
    return found


def excess(values: NDArray, fine: NDArray) -> NDArray:
    """The relative error of each frequency, given the fine eigenvalues; zero for rigid motions."""
    return np.abs(np.sqrt(values / np.where(fine > 0, fine, np.inf)) - 1) * (fine > 0)


def fault(
    K: FineOperator, values: NDArray, shapes: NDArray, fine: NDArray | None, tolerance: float
) -> str | None:
    """What is wrong with the lowest modes, and the remedy; or None."""
    if fine is None:
        return f"The modes may be all wrong: their errors could not be estimated. {RICHER_SPACE}"
    noise, rigid = _ROUND_OFF * _noise(K, shapes), len(K.null)
    is_blurred = (noise > 2 * tolerance * values) & (np.arange(len(values)) >= rigid)
    errors = np.where(is_blurred, 0.0, excess(values, fine))
    if (lost := errors > max(_ANOTHER_MODE, tolerance)).any():
        return (
            f"The coarse space misses motions from ω = {np.sqrt(fine[lost.argmax()]):.3g} on, so "
            f"all but the first {lost.argmax()} of the {len(values)} modes may be wrong or out of "
            f"order. {RICHER_SPACE}"
        )
    if errors[i := int(errors.argmax())] > tolerance:
        return (
            f"The frequency of mode {i} (counted from 0) {how_wrong(errors[i], 'too high')}, "
            f"against a tolerance of {tolerance:g}. {RICHER_SPACE}"
        )
    if is_blurred.any():
        return (
            f"The springs are so soft that round-off moves {is_blurred.sum()} of the lowest "
            f"frequencies by over {tolerance:g}, relatively. The others are right. Use stiffer "
            "springs."
        )
    return None


def _noise(K: FineOperator, shapes: NDArray) -> NDArray:
    return np.array([K.noise(shape) for shape in shapes]) ** 2
