"""Bounds on how much softer, or stiffer, a sample is than a reference."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.definite import largest_quotient
from dolfinx_slod._reduced.affine import AffineProblem

_ROUND_OFF = 8 * np.finfo(float).eps


class Comparison:
    """The range of each term's energy over the reference's, and what follows for their sums.

    For semidefinite terms with positive weights, the ranges from zero to infinity are enough. They
    give the least and the largest ratio of a weight to the reference's.
    """

    def __init__(self, problem: AffineProblem, reference: NDArray) -> None:
        self._problem, self._reference, self._measured = problem, reference[problem.which], False
        self._ranges = np.where(problem.signs, 0.0, [-np.inf, np.inf])

    def bounds(self, weights: NDArray) -> tuple[NDArray, NDArray]:
        """For each sample, the least and the most that its energy can be, over the reference's."""
        weights = weights[:, self._problem.which]
        return self._least(weights), -self._least(-weights)

    def would_gain(self, weights: NDArray) -> bool:
        """Whether :meth:`measure` may give bounds to samples that have none."""
        least, most = self.bounds(weights)
        return not self._measured and bool(((least <= 0) | np.isinf(most)).any())

    def measure(self, cg: CheckedCG) -> None:
        """Find the ends of the ranges that are infinite, with the reference's solver."""
        for q, end in np.argwhere(np.isinf(self._ranges)):
            sign = 2.0 * end - 1
            self._ranges[q, end] = sign * largest_quotient(cg, self._problem.operators[q], sign)
        self._measured = True

    def _least(self, weights: NDArray) -> NDArray:
        """A sample is any multiple of the reference plus a rest, whose terms are bounded singly."""
        used = self._reference != 0
        multiples = weights[:, used] / self._reference[used]
        rests = weights[:, None] - multiples[..., None] * self._reference
        ends = np.where(rests > 0, *self._ranges.T)
        ends[np.abs(rests) <= _ROUND_OFF * np.abs(weights[:, None])] = 0.0
        return (multiples + np.vecdot(rests, ends)).max(axis=1)
