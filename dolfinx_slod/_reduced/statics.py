"""A table of outputs under static loads, to a tolerance, by solving for the fewer of the two."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.answers import doubtful_witness
from dolfinx_slod._fine.checked_cg import CheckedCG, Goal, RoundOffError, Task
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.rows import BATCH, batches
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.progress import counter
from dolfinx_slod._reduced.functionals import Functionals
from dolfinx_slod._reduced.model import Model

# A correction that only measures an error is solved to the first number, and the error is
# accepted under the second share of the tolerance.
_ROUGHLY, _ACCEPTED = 0.3, 0.5
# A change under this share of the terms in an entry is round-off, however small the entry is.
_NOISE = 1e-10
# A correction must be under this share of the one before, or round-off has taken over.
_SHRINKING = 0.7


def table_to_tolerance(
    model: Model, loads: Functionals, outputs: Functionals, rtol: float
) -> tuple[NDArray, float]:
    """The table [load, output], and its largest error relative to a column. Collective."""
    adjoint, system, comm = len(outputs) <= len(loads), model.system, model.system.comm
    many, few = (loads, outputs) if adjoint else (outputs, loads)
    if model.levels is None:
        size, what = 8 * len(system.free) * (len(few) - len(model.table)), f"{len(few)} solutions"
        require_memory(comm, size, what, "Ask for fewer outputs at a time")
    cg = model.solver(Work(len(few), min(len(few), BATCH)))
    reach = comm.allreduce(abs(many.columns).T @ (1.0 * system.free))
    table, scales, worst = np.empty((len(few), len(many))), np.zeros(len(many)), 0.0

    def errors(fields: NDArray, steps: NDArray) -> NDArray:
        """The largest change that each step makes, relative to the sizes of the outputs."""
        values, tops = (
            np.abs(many.of_fine(fields + steps)),
            np.abs(fields + steps).max(axis=1, initial=0),
        )
        comm.Allreduce(MPI.IN_PLACE, tops, op=MPI.MAX)
        sizes = values.max(axis=1)[:, None] if adjoint else np.maximum(scales, values.max(axis=0))
        sizes = np.maximum(sizes, _NOISE / rtol * np.outer(tops, reach))
        return (np.abs(many.of_fine(steps)) / np.where(sizes > 0, sizes, np.inf)).max(axis=1)

    with counter(comm, "Solving", " loads") as bar:
        for part in batches(len(few)):
            forces = np.array([system.operator.effective(b) for b in few.rows(part)])
            if model.levels is None:
                fields = model.table.prolong(model.table.galerkin(forces))
            else:
                fields = model.levels.cg.correct(forces)
            found, is_new = _refine(cg, forces, fields, errors, rtol)
            if model.levels is None and is_new.any():
                model.keep(model.table.with_motions().extended(fields[is_new]))
            table[part], worst = many.of_fine(fields), max(worst, found)
            scales = np.maximum(scales, np.abs(table[part]).max(axis=0))
            bar.update(len(fields))
    return table.T if adjoint else table, worst


def _refine(
    cg: CheckedCG,
    forces: NDArray,
    fields: NDArray,
    errors_of: Callable[[NDArray, NDArray], NDArray],
    rtol: float,
) -> tuple[float, NDArray]:
    """Correct the fields in place, until a further correction would change little.

    Returns:
        The largest such change, and which fields have been corrected.
    """
    K, rows, allowed = cg.fine, np.arange(len(fields)), _ACCEPTED * rtol
    (errors, norms), is_new = np.full((2, len(fields)), np.inf), np.zeros(len(fields), dtype=bool)
    aims = np.array([_ROUGHLY if K.largest(u) else allowed for u in fields])
    images = K.apply(fields)
    while True:
        goals = (Goal(_ROUGHLY, aim=aim, at_nodes=True) for aim in aims)
        tasks = map(Task, forces[rows] - images, [None] * len(rows), goals)
        solved = cg.refine_all([*tasks])
        steps = K.null.centred(np.array([u for u, _ in solved]).T).T
        before, norms[rows] = norms[rows], [found.norm for _, found in solved]
        errors[rows] = errors_of(fields[rows], steps)
        if not (wrong := errors[rows] > allowed).any():
            return float(errors.max()), is_new
        if (wrong & (norms[rows] > _SHRINKING * before)).any():
            raise RoundOffError(
                f"rtol={rtol:g} cannot be reached: round-off holds the error at about "
                f"{errors.max():.0e}. Use a larger rtol."
            )
        rows = rows[wrong]
        aims = np.minimum(allowed / (aims[wrong] * errors[rows]), _ROUGHLY)
        fields[rows] += steps[wrong]
        is_new[rows] = True
        witness = doubtful_witness(cg, rtol)
        images = (
            np.array([*map(witness.forces, fields[rows])]) if witness else K.apply(fields[rows])
        )
