"""Preconditioned conjugate gradients, with estimates of the error in the energy norm."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._kernels.products import mix_into

#: A vector; or several, as the rows of an array or in a list.
type Vectors = NDArray | Sequence[NDArray]
type Operator = Callable[[Any], NDArray]
#: Work that yields its CG whenever that should advance, or None to wait for other jobs.
type Job[T] = Generator[ConjugateGradients | None, None, T]

#: A rough load adds about 1 or more to ``rho`` for each mode, so under this CG has met them all.
NOTHING_HIDDEN = 1e-2
# A Ritz value lies above the eigenvalue that it approaches, so it is multiplied by this.
_MARGIN = 0.5


class CurvatureError(ConvergenceError):
    """A field has been met whose energy is not positive."""


class System(Protocol):
    """A symmetric operator that is positive on the fields which a preconditioner returns."""

    def apply(self, u: NDArray) -> NDArray:
        """Its product with a field."""

    def effective(self, load: NDArray) -> NDArray:
        """The part of a load that does work on those fields."""

    def dot(self, u: NDArray, v: NDArray) -> float:
        """The inner product over all ranks."""


@dataclass(frozen=True)
class Equations:
    """A :class:`System` made of three functions."""

    apply: Any
    effective: Any
    dot: Any


class ConjugateGradients:
    """The state of CG on the free dofs, which the caller advances step by step.

    If it is ``deferred``, its first :func:`advance` only finds the residual and the direction.

    Attributes:
        u: The iterate.
        residual: Its residual, by the recurrence.
        direction: The direction of the next step.
        preconditioned: The preconditioned residual.
        rho: The residual times the preconditioned residual.
        gain: The squared energy norm of the error that has been removed so far.
    """

    def __init__(
        self,
        fine: System,
        precondition: Operator,
        b: NDArray,
        u: NDArray | None = None,
        deferred: bool = False,
    ) -> None:
        self._fine, self._precondition = fine, precondition
        self.u = np.zeros(len(b)) if u is None else u.astype(float)
        self.residual = self.preconditioned = b
        self.direction, self._to_multiply = np.zeros(len(b)), None if u is None else self.u
        self.rho, self.gain = np.inf, 0.0
        self._alphas: list[float] = []
        self._betas: list[float] = []
        if not deferred:
            self.step()

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self._alphas)

    def step(self) -> None:
        """Take one step."""
        advance([self])

    def _move(self, image: NDArray | None) -> None:
        if self.rho == np.inf:
            self.residual = self._fine.effective(
                self.residual if image is None else self.residual - image
            )
            return
        assert image is not None
        if not (curvature := self._fine.dot(self.direction, image)) > 0:
            raise _breakdown(CurvatureError)
        self._alphas.append(alpha := self.rho / curvature)
        mix_into(self.u, 1.0, self.direction, alpha)
        mix_into(image, -alpha, self.residual, 1.0)
        self.residual, self.gain = self._fine.effective(image), self.gain + alpha * self.rho

    def _turn(self, z: NDArray) -> None:
        if not 0 <= (rho := self._fine.dot(self.residual, z)) < np.inf:
            raise _breakdown()
        self._betas += [rho / self.rho] * bool(self._alphas)
        mix_into(self.direction, rho / self.rho, z, 1.0)
        self.rho, self.preconditioned, self._to_multiply = rho, z, self.direction

    def ritz_value(self, largest: bool = False) -> float:
        """CG's estimate of the smallest or largest preconditioned eigenvalue; at first 1."""
        if not self.steps:
            return 1.0
        alphas, betas = np.array(self._alphas), np.array(self._betas[:-1])
        diagonal = 1 / alphas + np.append(0.0, betas / alphas[:-1])
        index = (self.steps - 1 if largest else 0,) * 2
        (value,) = eigvalsh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1], "i", index)
        if not value > 0:
            raise _breakdown()
        return float(value)

    def error_bound(self, floor: float) -> float:
        """The Gauss-Radau bound on the error, which holds if no eigenvalue is under ``floor``.

        See Meurant and Tichý, *On computing quadrature-based bounds for the A-norm of the error
        in conjugate gradients*.
        """
        weight = 1 / floor
        for alpha, beta in zip(self._alphas, self._betas, strict=True):
            gap = weight - alpha
            weight = gap / (floor * gap + beta) if gap > 0 else 1 / floor
        return float(np.sqrt(weight * self.rho))

    def likely_bound(self, slowest: float) -> float:
        """:meth:`error_bound`, given an earlier estimate of the smallest eigenvalue."""
        return self.error_bound(_MARGIN * min(slowest, self.ritz_value()))


def advance(states: Sequence[ConjugateGradients]) -> None:
    """Take a step of several CGs, which share their system and their preconditioner."""
    for cg in states:
        del cg.preconditioned  # It need not take up memory beside the products.
    fields = [cg._to_multiply for cg in states if cg._to_multiply is not None]
    images = iter(_on_each(states[0]._fine.apply, fields))
    for cg in states:
        cg._move(None if cg._to_multiply is None else next(images))
    del images, fields
    steps = _on_each(states[0]._precondition, [cg.residual for cg in states])
    for cg, z in zip(states, steps, strict=True):
        cg._turn(z)


def together[T](jobs: Iterable[Job[T]], on_step: Callable[[], object] = int) -> list[T]:
    """Run jobs side by side, as many at a time as make a block, and return their results."""
    waiting = enumerate(jobs)
    results: dict[int, T] = {}
    running: dict[int, Job[T]] = {}
    while True:
        running.update(islice(waiting, BATCH - len(running)))
        if not running:
            return [results[k] for k in range(len(results))]
        states: list[ConjugateGradients] = []
        for k, job in list(running.items()):
            try:
                states += filter(None, [next(job)])
            except StopIteration as end:
                results[k] = end.value
                del running[k]
        if states:
            advance(states)
            on_step()


def _on_each(operator: Operator, vectors: list[NDArray]) -> Vectors:
    return operator(vectors) if len(vectors) > 1 else [*map(operator, vectors)]


def _breakdown(kind: type[ConvergenceError] = ConvergenceError) -> ConvergenceError:
    return kind(
        "CG broke down: the fine system, or the coarse solve, is not positive definite to working "
        "precision. Check the supports, keep the contrast under 1e9, and solve the coarse system "
        "directly."
    )
