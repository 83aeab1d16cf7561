"""Waves at eight frequencies at a time, by COCG with a SLOD space taken out of the problem.

On what the space leaves out, K − ω² M is still nearly K, which multigrid inverts. So a step is a
cycle, and then a coarse solve for what that has left. Among deflations, this is known as A-DEF2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.phasors import Phasors
from dolfinx_slod._kernels.lanes import LANES
from dolfinx_slod._kernels.scratch import borrowed
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._reduced.bases import Terms
from dolfinx_slod._reduced.coarse_waves import as_complex, as_real
from dolfinx_slod._space.levels import Levels

_NOISE = 30 * np.finfo(float).eps  # That of a true residual, relative to the solution's entries.
# COCG starts again this often, if its residual has drifted by the second share from the true one.
_RESTARTS, _DRIFT = 3, 1e-2
# A residual whose square is under this share of its squared size would break COCG down.
_ISOTROPIC = 1e-2
# So many steps show how large an error is for its residual; but in a run of the second length, a
# resonance may have stalled the last ones.
_RECENT, _LONG = 3, 40
_AHEAD = 1.3  # An error is about this multiple of the step that follows it.
_BYTES = 9 * 16 * LANES  # For each dof: about nine panels, with those of the cycle.


class Batch(NamedTuple):
    """Eight frequencies. Their fields are rows: the real parts, and then the imaginary parts.

    Attributes:
        weights: Those of the stiffness, the damping and the mass, as a row for each.
        coarse: Solves with their Galerkin matrices, for a complex row each.
        loads: Makes their loads.
        gains: The most by which an error can exceed the cycle's response to its residual.
        rtol: The relative error that they may have even then.
    """

    weights: NDArray
    coarse: Callable[[NDArray], NDArray]
    loads: Callable[[], NDArray]
    gains: NDArray
    rtol: float


class Solved(NamedTuple):
    """The waves of a batch.

    Attributes:
        fields: Their rows.
        errors: Their estimated relative errors, in the energy norm.
        gains: How far a resonance has amplified each.
    """

    fields: NDArray
    errors: NDArray
    gains: NDArray


class Waves:
    """The iteration, and the memory in which it works. All methods are collective.

    Args:
        terms: The operators.
        levels: The space.
        cg: Has the cycle of the stiffness.
        rough: The precision of the coarse correction.
    """

    def __init__(self, terms: Terms, levels: Levels, cg: CheckedCG, rough: DTypeLike) -> None:
        self._K = K = terms.stiffness
        self._cg, self._basis = cg, levels.tabulated(K.unit**0.5, rough)
        require_memory(K.comm, _BYTES * len(K.free), "Solving for waves", "Use a coarser mesh")
        others = [A for A in (terms.damping, terms.mass) if A is not None]
        self._on = Phasors(K, others, rough, self._basis.room)
        self._u, self._r, self._p, self._q = (self._on.zeros() for _ in range(4))
        self._z, self._others = self._on.zeros(rough), slice(-len(others), None)

    def solve(self, batch: Batch, starts: NDArray | None, on_step: Callable[[], object]) -> Solved:
        """Iterate until the true residuals are small enough. ``on_step`` may raise."""
        K, on, u, r, p, z = self._K, self._on, self._u, self._r, self._p, self._z
        # Each equation is divided by the weight of its stiffness and by the size of its load, as
        # single precision has a narrow range.
        self._batch, self._weights = batch, batch.weights[:, self._others] / batch.weights[:, :1]
        self._load(r, 1.0)
        sizes = on.lengths(r)
        sizes[sizes == 0] = 1.0
        scales, u[:] = sizes / (K.unit * batch.weights[:, 0]), 0.0
        on.mix(r, 1 / sizes, r, 0)
        if starts is not None:
            on.fill(u, starts)
            on.mix(u, 1 / scales, u, 0)
            self._take_off(u)
        for _ in range(1 + _RESTARTS):
            z[:] = 0.0
            with on.spare(z.dtype) as left:
                on.mix(left, 0, r, 1)
                self._correct(z, left)
            on.mix(p, 0, z, 1)
            on.mix(u, 1, p, 1)
            self._take_off(p)
            errors = self._iterate(on_step)
            on.mix(p, 0, r, 1)
            self._load(r, 1 / sizes)
            works, energies = np.abs(on.products(u, r)[1]), self._take_off(u)
            on.mix(p, 1, r, -1)
            noise = _NOISE * on.lengths(u)
            if (on.lengths(p) <= np.maximum(_DRIFT * on.lengths(r), noise)).all():
                on.mix(u, scales, u, 0)
                fields = on.rows(u, np.empty((2 * LANES, len(K.free))))
                for row in fields if K.periodic else ():
                    row[:] = K.periodic.unfold(row)
                return Solved(fields, _over(errors + noise, energies**0.5), _over(energies, works))
        raise ConvergenceError("The true residual does not fall as COCG's own does.")

    def _iterate(self, on_step: Callable[[], object]) -> NDArray:
        """Run COCG, and return the energy norms of the errors that it leaves."""
        on, u, r, p, q, z = self._on, self._u, self._r, self._p, self._q, self._z
        on.stiffness(q, u)
        energies, noise = on.products(u, q)[1].real, _NOISE * on.lengths(u)
        curvatures, history = np.zeros(LANES), []
        sizes, aims = self._cycle(), self._batch.rtol / self._batch.gains
        # A load that rotates on a symmetric body is such. Its other part is left to a restart.
        if (isotropic := np.abs(on.products(r, z)[0]) < _ISOTROPIC * sizes**2).any():
            r[:, LANES + np.flatnonzero(isotropic)] = 0.0
            sizes = self._cycle()
        while (active := sizes > np.maximum(aims * abs(energies) ** 0.5, noise)).any():
            with on.spare(z.dtype) as left:
                on.stiffness(left, z)
                on.add_others(left, z, self._weights)
                on.mix(left, -1, r, 1)
                self._correct(z, left)
            on.mix(p, -_over(on.products(q, z)[0], curvatures) * active, z, active)
            on.stiffness(q, p)
            along, squares = on.products(u, q)[1], np.abs(on.products(p, q)[1])
            on.add_others(q, p, self._weights)
            alphas = _over(on.products(p, r)[0], curvatures := on.products(p, q)[0])
            on.mix(u, 1, p, alphas)
            on.mix(r, 1, q, -alphas)
            steps = np.abs(alphas) * squares**0.5
            energies += 2 * (alphas * along).real + steps**2
            history.append(np.array([steps, sizes]))
            on_step()
            sizes = self._cycle()
        if not np.isfinite(sizes).all():
            raise ConvergenceError("COCG broke down.")
        ratios = [_error_over_residual(*run) for run in np.reshape(history, (-1, 2, LANES)).T]
        return sizes * np.minimum(ratios, self._batch.gains)

    def _cycle(self) -> NDArray:
        """Make z the static response to the residual, roughly, and return its energy norms."""
        with borrowed((2 * LANES, len(self._K.free)), float) as rows:
            responses = self._cg.precondition(self._on.rows(self._r, rows))
        self._on.fill(self._z, responses, self._K.unit)
        return np.sqrt(np.abs(self._on.products(self._r, self._z)[1]))

    def _correct(self, fields: NDArray, loads: NDArray) -> None:
        """Add the Galerkin solutions."""
        x = self._batch.coarse(as_complex(self._basis.restrict(loads).T.astype(float)))
        self._basis.add_to(fields, as_real(self._batch.weights[:, :1] * x).T)

    def _take_off(self, fields: NDArray) -> NDArray:
        """Take the forces of some fields off the residual, and return their energies."""
        self._on.stiffness(self._q, fields)
        energies = np.abs(self._on.products(fields, self._q)[1])
        self._on.add_others(self._q, fields, self._weights)
        self._on.mix(self._r, 1, self._q, -1)
        return energies

    def _load(self, panel: NDArray, factors: NDArray | float) -> None:
        rows = self._batch.loads()
        for row in rows:
            row[:] = self._K.periodic.fold(row) * self._K.free
        self._on.fill(panel, rows)
        self._on.mix(panel, factors, panel, 0)


def _error_over_residual(steps: NDArray, residuals: NDArray) -> float:
    """How far the error of one wave exceeds its residual, from the norms of its steps."""
    count = np.count_nonzero(steps)
    steps, residuals = steps[:count][::-1], residuals[:count][::-1]
    if count >= _LONG:
        return (np.cumsum(steps**2) ** 0.5 / residuals).max()
    # Near a breakdown, one step is far too long and the next takes it back.
    return _AHEAD * max(np.median((steps / residuals)[:_RECENT]) if count else 1.0, 1.0)


def _over(top: NDArray, bottom: NDArray) -> NDArray:
    return top / np.where(bottom == 0, np.inf, bottom)
