"""The one driver of static solves: it lifts, iterates, and has dolfinx check the answer."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.elements import Witness
from dolfinx_slod._errors import PACKAGE, ConvergenceError, SLODWarning
from dolfinx_slod._fine.checked_cg import CheckedCG, Estimate, Goal, RoundOffError, Task

#: The error at each node is under this multiple of rtol, relative to the largest value.
NODAL_FACTOR = 10
# An error under this share of the tolerance is not worth looking for, or correcting.
_SLIGHT = 0.1
# A correction is solved to this, and must be under the second share of the one before.
_ROUGHLY, _SHRINKING = 0.1, 0.7
# A solution may have no energy, as when a loose part of the body moves along. So its norm may
# count as at least this share of that of the Dirichlet values.
_LEAST_NORM = 1e-6


def solve(
    cg: CheckedCG, load: NDArray, start: NDArray, goal: Goal, witness: Witness | None = None
) -> tuple[NDArray, Estimate]:
    """The solution for a load, in the energy norm and at the nodes; or else a warning.

    Args:
        cg: The solver.
        load: The load.
        start: The Dirichlet values, and on the free dofs a first guess.
        goal: The tolerance.
        witness: The form that the answer is checked against; by default that of the operator.
    """
    return solve_all(cg, [Task(load, start, goal)], witness)[0]


def solve_all(
    cg: CheckedCG,
    tasks: Sequence[Task],
    witness: Witness | None = None,
    beside: Sequence[Task] = (),
) -> list[tuple[NDArray, Estimate]]:
    """As :func:`solve`, for several loads together. Tasks ``beside`` them are only refined."""
    tasks = [Task(b, u, replace(goal, at_nodes=True), improve=True) for b, u, goal, _ in tasks]
    try:
        results = cg.refine_all([*tasks, *beside])
    except ConvergenceError as error:
        if any(task.goal.aim < task.goal.rtol for task in tasks):
            tasks = [t._replace(goal=replace(t.goal, aim=1.0)) for t in tasks]  # Only rtol binds.
            return solve_all(cg, tasks, witness, beside)
        rtol = min(task.goal.rtol for task in tasks)
        if not isinstance(error, RoundOffError) or not (
            form := doubtful_witness(cg, rtol, witness)
        ):
            raise
        # dolfinx's residual has less round-off than ours, and may take a rough solution further.
        rough = [t._replace(goal=replace(t.goal, rtol=max(t.goal.rtol, _ROUGHLY))) for t in tasks]
        results = cg.refine_all([*rough, *beside])
        for k, task in enumerate(tasks):
            results[k] = _corrected(cg, task.load, *results[k], task.goal.rtol, form)
            if max(results[k][1].error, results[k][1].nodal / NODAL_FACTOR) > task.goal.rtol:
                raise
        return results
    for k, task in enumerate(tasks):
        results[k] = _checked(cg, task, *results[k], witness)
    return results


def _checked(
    cg: CheckedCG, task: Task, u: NDArray, found: Estimate, witness: Witness | None
) -> tuple[NDArray, Estimate]:
    load, goal = task.load, task.goal
    cause = "CG has run out of steps. Raise max_iterations."
    if witness := doubtful_witness(cg, goal.tightest, witness):
        u, found = _corrected(cg, load, u, found, goal.tightest, witness)
    if found.steps < goal.max_steps:
        cause = "Round-off hides the softest deformations. Lower the contrast, or stiffen springs."
    if found.error > goal.rtol or found.nodal > NODAL_FACTOR * goal.rtol:
        warnings.warn(
            f"The solution may be off by {found.nodal:.0e} at the nodes and by {found.error:.0e} "
            f"in the energy norm, relatively, against rtol={goal.rtol:g}. {cause}",
            SLODWarning,
            skip_file_prefixes=(PACKAGE,),
        )
    return u, found


def doubtful_witness(cg: CheckedCG, rtol: float, witness: Witness | None = None) -> Witness | None:
    """The form as dolfinx applies it, if the difference from our matrix could matter."""
    if witness := witness or cg.fine.witness:
        # A change of the matrix is magnified by at most its softness.
        risk = max(witness.mismatch, np.finfo(float).eps) * cg.calibration.softness
        return witness if risk > _SLIGHT * rtol else None
    return None


def relative_to_all(cg: CheckedCG, prescribed: NDArray, rtol: float) -> Goal:
    """The goal of a solve that has no known fields, and may have no energy."""
    return Goal(rtol, floor=_LEAST_NORM * cg.fine.energy_norm(prescribed)[0])


def _corrected(
    cg: CheckedCG, load: NDArray, u: NDArray, found: Estimate, aim: float, witness: Witness
) -> tuple[NDArray, Estimate]:
    """Refine iteratively with dolfinx's residual, if that differs from ours enough to matter."""
    fine, forces = cg.fine, witness.forces(u)
    sizes = np.array([found.norm, fine.largest(u)])
    sizes[sizes == 0] = np.inf
    step = cg.precondition(gap := fine.effective(fine.apply(u) - forces)) / cg.slowest
    errors = np.array([np.sqrt(abs(fine.dot(gap, step))), fine.largest(step)]) / sizes
    if errors.max() <= _SLIGHT * aim:
        return u, found
    errors, last, steps = errors + np.array([found.error, found.nodal]), np.inf, found.steps
    with suppress(ConvergenceError):
        while last > aim:
            step, more = cg.refine(load - forces, np.zeros(len(u)), Goal(_ROUGHLY, at_nodes=True))
            errors, steps = np.array([more.norm, fine.largest(step)]) / sizes, steps + more.steps
            if errors.max() > _SHRINKING * last:
                break
            u, last = u + step, errors.max()
            forces = witness.forces(u)
    return u, Estimate(float(errors[0]), found.norm, steps, float(errors[1]))
