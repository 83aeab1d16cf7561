"""The basis of a SLOD space for a dynamic problem, and why its own answer is off."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, TooLargeError
from dolfinx_slod._reduced.bases import SLODBasis, Sum, Terms
from dolfinx_slod._reduced.coarse_mass import CoarseMass, CoarseModes
from dolfinx_slod._reduced.growth import Answer, Measured, Question, measure
from dolfinx_slod._reduced.pencils import Sparse
from dolfinx_slod._solvers.checks import RICHER_SPACE
from dolfinx_slod._space.levels import Levels

# A motion is too fast from this share of the frequency of the slowest one that the space misses.
_FAST = 0.2


def slod_basis(
    levels: Levels, mass: CoarseMass, terms: Terms, modes: CoarseModes | None
) -> SLODBasis:
    """Some modes of the space; or without them, its functions."""
    if modes is not None:
        return SLODBasis(levels, modes, *terms.diagonal(modes.stiffnesses, modes.masses))
    C = None if terms.damping is None else levels.project(terms.damping.elements)
    pencil = Sparse((levels.stiffness, C, mass.matrix))
    return SLODBasis(levels, None, pencil, np.zeros(pencil.size))


def measured[A: Answer](question: Question[A], answer: A, levels: Levels) -> Measured[A]:
    """The error of the space's answer; infinite, if it cannot be found."""
    try:
        return measure(question, answer, levels.refiner)
    except (ConvergenceError, TooLargeError):
        return Measured(answer, answer, np.inf)


def missed_loads(question: Question, basis: Sum, factors: NDArray) -> NDArray:
    """The energy norm of what the space misses of the static response to each row of factors."""
    stiffnesses = np.maximum(basis.tail.undamped.entries[0], np.finfo(float).eps)
    return np.linalg.norm(factors @ basis.tail.weigh(question.loads) / stiffnesses**0.5, axis=1)


def too_fast(basis: Sum, omega: float) -> str | None:
    """The words for a motion that comes near to those which the space misses."""
    stiffness, _, mass = basis.tail.undamped.entries[:, 0]
    if mass * omega**2 <= _FAST**2 * stiffness:
        return None
    return (
        f"The excitation is too fast for the coarse space: the motion is at ω = {omega:.3g}, and "
        f"must stay well below {np.sqrt(stiffness / mass):.3g}. {RICHER_SPACE}"
    )
