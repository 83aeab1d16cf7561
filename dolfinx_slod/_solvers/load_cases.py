"""Many static load cases, answered without going back to the fine mesh."""

import warnings

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.balance import Balance
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._solvers.checks import check_revision, check_tolerance, has_dirichlet_values
from dolfinx_slod._solvers.functionals import Functionals, FunctionalsLike
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.complement import mixtures
from dolfinx_slod._space.levels import Levels

# Right-hand sides in one block solve: enough for BLAS-3, few enough to bound the memory.
_BLOCK = 128
# The response to the Dirichlet values enters every entry of a table, so it is solved accurately.
_SUPPORTS_RTOL = 1e-6


class LoadCases:
    """Solve ``a(u_i, v) = L_i(v)`` for many loads, with the supports of a coarse space.

    An output is wrong by ``a(u - u_H, z - z_H)``, where ``z`` is the response to the output taken
    as a load. So it is enough that the space resolves either the loads or the outputs: for a
    moving point force, build it with ``loads=outputs``.

    Args:
        W: The coarse space.
        loads: :class:`PointFunctionals`, a PETSc matrix with one load in each column, or a list
            of linear forms and assembled vectors. They are assembled now, once.

    Attributes:
        error_estimate: The largest error in the last table of :meth:`evaluate`, relative to the
            largest response to a load in its column. ``None`` if it was not checked.
    """

    def __init__(self, W: CoarseSpace, loads: FunctionalsLike) -> None:
        self._levels = Levels(W)
        self._W, self._revision = W, W.revision
        self._loads = Functionals(W, loads)
        if not len(self._loads):
            raise SLODError("There are no loads. Give at least one.")
        Balance().require(self._levels.body, self._levels.null, self._loads.fine)
        self.error_estimate: float | None = None

    def __len__(self) -> int:
        return len(self._loads)

    def evaluate(
        self, outputs: FunctionalsLike, *, tolerance: float | None = 1e-2
    ) -> NDArray[np.float64]:
        """Compute each output under each load, by block solves in the coarse space.

        Whichever are fewer, loads or outputs, are solved for. Dirichlet values that are not zero
        act in every case, and cost one more solve for all cases together.

        Args:
            outputs: Linear functionals, given in the same ways as the loads.
            tolerance: Warn if ``error_estimate`` is larger. The estimate takes a few fine
                iterations, however many loads there are. ``None`` skips it.

        Returns:
            A table with a row for each load and a column for each output, the same on all ranks.
        """
        check_revision(self._W, self._revision)
        check_tolerance(tolerance)
        loads, probes = self._loads, Functionals(self._W, outputs)
        if not len(probes):
            raise SLODError("There are no outputs. Give at least one.")
        adjoint = len(probes) <= len(loads)
        table = self._products(loads, probes) if adjoint else self._products(probes, loads).T

        self.error_estimate = None
        if tolerance is not None:
            self.error_estimate = self._estimate(table, probes, adjoint)
            if self.error_estimate > tolerance:
                warnings.warn(
                    f"The outputs are off by up to about {self.error_estimate:.1e} of their "
                    "largest value: the coarse space resolves neither them nor the loads. Build "
                    "it with loads=outputs, or with the loads if those are few.",
                    SLODWarning,
                    stacklevel=2,
                )
        if has_dirichlet_values(self._W):
            unloaded = self._solve(np.zeros(loads.fine.shape[0]), rtol=_SUPPORTS_RTOL)
            table += probes.of_fine(unloaded.x.array[: loads.fine.shape[0]])
        return table

    def solution(self, i: int, *, rtol: float | None = 1e-3) -> fem.Function:
        """Return the whole field of case ``i``, to ``rtol`` as in :class:`LinearProblem`."""
        check_revision(self._W, self._revision)
        u = self._solve(self._loads.fine[:, [i := range(len(self))[i]]].toarray()[:, 0], rtol)
        u.name = f"case_{i}"
        return u

    def _solve(self, load: NDArray, rtol: float | None) -> fem.Function:
        W = self._W
        keywords = vars(self._levels.compiler)
        return LinearProblem(W.a, load, bcs=W.bcs, coarse_space=W, rtol=rtol, **keywords).solve()

    def _products(self, many: Functionals, few: Functionals) -> NDArray:
        blocks = (few.coarse[:, j : j + _BLOCK].toarray() for j in range(0, len(few), _BLOCK))
        return np.hstack(
            [many.of_coarse(self._levels.solver.solve_array(block)) for block in blocks]
        )

    def _estimate(self, table: NDArray, probes: Functionals, adjoint: bool) -> float:
        """Estimate the error from fine solves for a few mixtures of the outputs, or the loads."""
        scales = np.abs(table).max(axis=0)
        scales[scales == 0] = scales.max() or 1.0
        solve, loads = self._levels.complement.solve, self._loads
        if adjoint:
            errors = [
                loads.of_fine(solve(probes.fine @ (w / scales))[0]) for w in mixtures(len(probes))
            ]
        else:
            errors = [
                probes.of_fine(solve(loads.fine @ w)[0]) / scales for w in mixtures(len(loads))
            ]
        return float(np.linalg.norm(errors, axis=0).max())
