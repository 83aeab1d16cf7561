"""Many static load cases, answered for a few outputs."""

import warnings
from types import EllipsisType

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.balance import Balance
from dolfinx_slod._body.vectors import as_function, dirichlet_data
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._fine.checked_cg import Goal, Task
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._reduced.functionals import Functionals, FunctionalsLike
from dolfinx_slod._reduced.model import DEFAULT_RTOL
from dolfinx_slod._reduced.space import Space, model_of
from dolfinx_slod._reduced.statics import table_to_tolerance
from dolfinx_slod._solvers.checks import (
    check_revision,
    check_tolerances,
    has_dirichlet_values,
    threshold,
)
from dolfinx_slod._solvers.stage import Stage
from dolfinx_slod._space.levels import Levels

# Right-hand sides in one coarse solve: enough for BLAS-3, few enough to bound the memory.
_BLOCK = 128
# The response to the Dirichlet values enters every entry of a table, so it is solved this much
# more accurately.
_CLOSER = 1e-3
# An estimate solves for so many mixtures, to this tolerance. CG ends far under it.
_MIXTURES, _ROUGHLY = 3, 0.4


class LoadCases:
    """Solve ``a(u_i, v) = L_i(v)`` for many loads, with the supports of a space.

    An output is wrong by ``a(u - u_H, z - z_H)``, where ``z`` is the response to the output taken
    as a load. So it is enough that the space resolves either the loads or the outputs. With an
    ``rtol``, whichever are fewer are solved for. Without one, build a SLOD space for a moving point
    force with ``loads=outputs``.

    Args:
        W: A :class:`ReducedSpace` or a SLOD space.
        loads: :class:`PointFunctionals`, a PETSc matrix with one load in each column, or a list
            of linear forms and assembled vectors. They are assembled now, once.
        rtol: The error that each entry of a table may have, relative to the largest in its column.
            By default it is 1e-3, but a SLOD space gives its own Galerkin answers.

    Attributes:
        error_estimate: The largest error in the last table of :meth:`evaluate`, relative to the
            largest response to a load in its column. ``None`` if it was not checked.
    """

    def __init__(self, W: Space, loads: FunctionalsLike, *, rtol: float | None = None) -> None:
        system = model_of(W).system
        check_tolerances(W, rtol=rtol)
        self._W, self._revision, self._rtol = W, W.revision, rtol
        self._loads = Functionals(system.form, loads)
        if not len(self._loads):
            raise SLODError("There are no loads. Give at least one.")
        Balance().require(system.body, system.null, self._loads.columns)
        self.error_estimate: float | None = None

    def __len__(self) -> int:
        return len(self._loads)

    def evaluate(
        self,
        outputs: FunctionalsLike,
        *,
        warn_above: float | None = 1e-2,
        rtol: float | None = None,
        tolerance: float | EllipsisType | None = ...,
    ) -> NDArray[np.float64]:
        """Compute each output under each load.

        Whichever are fewer, loads or outputs, are solved for. Dirichlet values that are not zero
        act in every case, and cost one more solve for all cases together.

        Args:
            outputs: Linear functionals, given in the same ways as the loads.
            warn_above: For a SLOD space with no ``rtol``: warn if ``error_estimate`` is larger. The
                estimate takes a few fine iterations, however many loads there are.
                ``None`` skips it.
            rtol: Takes the place of the one that the cases were made with.
            tolerance: Another name for ``warn_above``, whose place it takes.

        Returns:
            A table with a row for each load and a column for each output, the same on all ranks.
        """
        check_revision(self._W, self._revision)
        warn_above = threshold(self._W, warn_above, tolerance, rtol)
        model, self.error_estimate = model_of(self._W), None
        loads, probes = self._loads, Functionals(model.system.form, outputs)
        if not len(probes):
            raise SLODError("There are no outputs. Give at least one.")
        with computing():
            if (rtol := model.tolerance(rtol or self._rtol)) is not None:
                table, self.error_estimate = table_to_tolerance(model, loads, probes, rtol)
            else:
                assert model.levels is not None
                table = self._galerkin(model.levels, probes, warn_above)
            if has_dirichlet_values(self._W):
                unloaded = np.zeros(len(model.system.free))
                table += probes.of_fine(
                    self._solve(unloaded, _CLOSER * min(rtol or 1, DEFAULT_RTOL))[None]
                )
        return table

    def solution(self, i: int, *, rtol: float | EllipsisType | None = ...) -> fem.Function:
        """Return the whole field of case ``i``, to ``rtol`` as in :class:`LinearProblem`.

        By default that is the one that the cases were made with, or else 1e-3.
        """
        check_revision(self._W, self._revision)
        rtol = (self._rtol or DEFAULT_RTOL) if isinstance(rtol, EllipsisType) else rtol
        check_tolerances(self._W, rtol=rtol)
        load = self._loads.rows(slice(i := range(len(self))[i], i + 1))[0]
        with computing():
            u = self._solve(load, model_of(self._W).tolerance(rtol))
        return as_function(self._W.function_space, u, f"case_{i}")

    def _solve(self, load: NDArray, rtol: float | None) -> NDArray:
        model, W = model_of(self._W), self._W
        stage = Stage(model.system, model.levels.cg if model.levels else model.solver(Work()))
        prescribed = model.system.body.on_all_copies(dirichlet_data(W.function_space, W.bcs))
        if rtol is None:
            return stage.first_solution(load, prescribed, lambda u: stage.cg.fine.apply(u))
        return stage.solution(
            load, prescribed, Goal(rtol, known=[*model.system.motions.offsets()])
        )[0]

    def _galerkin(self, levels: Levels, probes: Functionals, warn_above: float | None) -> NDArray:
        adjoint, comm = len(probes) <= len(self), levels.system.comm
        many, few = (self._loads, probes) if adjoint else (probes, self._loads)
        left, right = many.restricted(levels).T, few.restricted(levels)
        blocks = (right[:, j : j + _BLOCK].toarray() for j in range(0, len(few), _BLOCK))
        table = np.hstack([comm.allreduce(left @ levels.solver.solve_array(b)) for b in blocks])
        table = table if adjoint else table.T
        if warn_above is None:
            return table
        scales = np.abs(table).max(axis=0)
        scales[scales == 0] = scales.max() or 1.0
        missed = _missed(levels, few.mixed(_mixtures(len(few)) / (scales if adjoint else 1.0)))
        errors = many.of_fine(missed) / (1.0 if adjoint else scales)
        self.error_estimate = float(np.linalg.norm(errors, axis=0).max())
        if self.error_estimate > warn_above:
            warnings.warn(
                f"The outputs are off by up to about {self.error_estimate:.1e} of their largest "
                "value: the coarse space resolves neither them nor the loads. Give an rtol. Or "
                "build it with loads=outputs, or with the loads if those are few.",
                SLODWarning,
                stacklevel=3,
            )
        return table


def _mixtures(count: int) -> NDArray:
    """Rows of weights for a few random sums that test many vectors; the identity if they are few.

    The columns have unit length and random directions. So no vector is left out, and two would
    have to cancel in every mixture to escape.
    """
    if count <= _MIXTURES:
        return np.eye(count)
    weights = np.random.default_rng(0).normal(size=(_MIXTURES, count))
    return weights / np.linalg.norm(weights, axis=0)


def _missed(levels: Levels, loads: NDArray) -> NDArray:
    """The fine solution less the Galerkin solution, roughly, for each row."""
    left = loads - levels.system.operator.apply(levels.cg.correct(loads))
    solved = levels.refiner.refine_all([Task(b, None, Goal(_ROUGHLY)) for b in left])
    return levels.system.null.centred(np.array([u for u, _ in solved]).T).T
