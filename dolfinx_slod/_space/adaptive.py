"""Grows the patches with the largest errors until the space resolves its loads."""

import warnings
from dataclasses import replace
from itertools import compress

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODWarning, TooLargeError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.cost_model import CostModel
from dolfinx_slod._space.system import CoarseSystem, coarse_system

# As fractions of the tolerance: the estimated error that ends the growth, and the error that the
# patches which do not grow may leave between them.
_ACCEPT, _LEAVE = 0.7, 0.3
# Half a layer, the cells that share a face, cuts the error of a 3D space by about this factor.
_HALF_LAYER_GAIN = 1.6
# Exact patches of one layer are tried if they need only cut the approximate ones' error by this.
_EXACT_GAIN = 3
# Where approximate patches suit the body, the error stays under this. For speed, few loads test it.
_UNSUITED, _VETTED_CASES = 0.25, 3
# An error that CG cannot estimate in this many steps counts as infinite.
_MAX_STEPS = 300
_TOO_SLOW = "better patches would take minutes or more"
# All patches grow if a round leaves the first share of the error. Over the second, they stall.
_SLOW_FALL, _STALLED = 0.5, 0.9
# On a slender body the error can stay near one for a few rounds, so it only stalls under this.
_PLATEAU = 0.1
# An update of less than this share of the patches is not worth testing approximate ones again.
_SMALL_UPDATE = 1 / 8
# Of a load that only accelerates a free body, balancing leaves less than this share of the square.
_ROUND_OFF = 1e-20


def build_system(
    construction: Construction, solver_options: SolverOptions, previous: CoarseSystem | None = None
) -> CoarseSystem:
    """The coarse system, with patches of the given size or as large as the loads need.

    ``previous`` is the system before an update, from which the coarse matrix may be amended.
    """
    options, layout = construction.assembly.options, construction.assembly.layout
    dim = layout.V.mesh.geometry.dim
    first = options.first_layers(dim)
    advice = _first_advice(construction.assembly, first) if options.adaptive else ""
    layers = dict.fromkeys(layout.cells, first)
    system = coarse_system(construction, layers, solver_options, previous=previous, advice=advice)
    if not options.adaptive:
        return _vetted(system) if options.half_mesh else system

    cases = _cases(construction.assembly)
    goal, last, all_grew, halved = _ACCEPT * options.tolerance, np.inf, False, False
    while True:
        error, shares = _measure(system, cases, goal)
        if error <= goal:
            return system
        if construction.assembly.options.half_mesh:
            first = 1 if error < _EXACT_GAIN * goal else 2
            if error > _UNSUITED and not _is_affordable(system, first):
                first = 1
            elif not _is_affordable(system, first):
                return _settle(system, error, _TOO_SLOW)
            try:
                exact, layers = construction.afresh(half_mesh=False), dict.fromkeys(layers, first)
                system, construction = coarse_system(exact, layers, solver_options), exact
            except TooLargeError:
                return _settle(system, error, "exact patches would not fit in memory")
            continue
        # Half a layer may add nothing, so progress is judged over a whole one.
        if not halved:
            stalled = all_grew and error > _STALLED * last
            if stalled and (not options.method.enriches or error < _PLATEAU):
                return _settle(system, error, "larger patches do not help")
            all_grew, last = error >= _SLOW_FALL * last, error
        # A patch with no traction has no rim, and cannot grow.
        grow = np.array([f.choice.traction.any() for f in system.basis.functions], dtype=bool)
        if not any_rank(layout.comm, grow.any()):
            return _settle(system, error, "the patches cover the whole body")
        if not all_grew:
            worst = _worst(layout.comm, shares, (_LEAVE * options.tolerance) ** 2)
            grow &= worst if any_rank(layout.comm, (grow & worst).any()) else True
        halved = options.repairs and dim == 3 and not halved and error < _HALF_LAYER_GAIN * goal
        pairs = zip(system.layers.items(), grow.tolist(), strict=True)
        layers = {t: (m + 0.5 if halved else m // 1 + 1) if g else m for (t, m), g in pairs}
        if not _is_affordable(
            system, layout.comm.allreduce(max([0, *layers.values()]), MPI.MAX), grow
        ):
            return _settle(system, error, _TOO_SLOW)
        enough = f"With tolerance={_rounded_up(error / _ACCEPT):g} the space would be done now."
        advice = enough if error < np.inf else ""
        try:
            system = coarse_system(construction, layers, solver_options, advice=advice)
        except TooLargeError:
            return _settle(system, error, "larger patches would not fit in memory")


def _vetted(system: CoarseSystem) -> CoarseSystem:
    """Return this system, or one of exact patches if approximate ones leave too large an error.

    Those are far too stiff for thin shells, and for narrow gaps between very stiff grains.
    """
    built = system.construction
    solved = system.basis.comm.allreduce(built.patches_solved)
    if solved < _SMALL_UPDATE * _distinct_patches(system):
        return system
    error, _ = _measure(system, _cases(built.assembly)[:_VETTED_CASES], _UNSUITED)
    if error <= _UNSUITED:
        return system
    try:
        return coarse_system(built.afresh(half_mesh=False), system.layers, system.levels.options)
    except TooLargeError:
        return _settle(system, error, "exact patches would not fit in memory")


def _distinct_patches(system: CoarseSystem, marks: NDArray | bool = True) -> int:
    marked = compress(system.complete, np.broadcast_to(marks, len(system.complete)))
    return system.basis.comm.allreduce(len(set(marked)))


def _is_affordable(system: CoarseSystem, layers: float, grow: NDArray | bool = True) -> bool:
    """Whether solving the marked patches exactly, with this many layers, is quick enough."""
    layout, options = system.assembly.layout, system.assembly.options
    if options.insist or layout.dim < 3:
        return True
    exact, count = replace(options, half_mesh=False), int(system.basis.counts.sum())
    model = CostModel.measure(layout, system.construction.graph, exact, layers, count)
    # Patches that are equal now will mostly be equal then.
    return model.is_affordable(_distinct_patches(system, grow) / layout.coarse.num_cells)


def _first_advice(assembly: Assembly, layers: float) -> str:
    if layers == 1:
        return "No tolerance would make them smaller."
    if not assembly.options.repairs:
        return 'With method="enriched" and tolerance=0.05, one layer mostly does.'
    return "With tolerance=0.05, one layer mostly does, in about a third of the time."


def _rounded_up(number: float) -> float:
    unit = 10.0 ** np.floor(np.log10(min(number, 0.9)))
    return float(np.ceil(min(number, 0.9) / unit) * unit)


def _cases(assembly: Assembly) -> list[tuple[NDArray, NDArray]]:
    """Test cases (load, Dirichlet values): each alone, and each load with the values of ``bcs``."""
    layout, zero = assembly.layout, np.zeros(len(assembly.layout.free))

    def nonzero(vector: NDArray) -> bool:
        return any_rank(layout.comm, vector.any())

    forces, values = assembly.loads.vectors(layout)
    pairs = [(assembly.fine.system.null.within(layout.free).balanced(b), b) for b in forces]
    forces = [b for b, f in pairs if layout.comm.allreduce(b @ b - _ROUND_OFF * f @ f) > 0]
    values = [assembly.fine.system.motions.split_offset(v)[1] * ~layout.free for v in values]
    cases = [(b, zero) for b in forces] + [(zero, u) for u in filter(nonzero, values)]
    if nonzero(values[0]):
        cases += [(b, values[0]) for b in forces]
    if not cases:
        directions = np.eye(layout.V.dofmap.index_map_bs)
        weights = assembly.integrals.copy()
        if assembly.fine.system.null or (
            assembly.options.repairs and assembly.fine.system.motions.grounded
        ):
            # A constant load may only move a free or spring-borne body rigidly, so it is varied.
            for index, cell in layout.cells.items():
                place = layout.box.fractions(cell.coordinates.mean(axis=0)).mean()
                weights[layout.slots[index]] *= 1 + (2 * place - 1) ** 2
        cases = [(layout.from_slots(np.outer(weights, e)), zero) for e in directions]
    return cases


def _measure(
    system: CoarseSystem, cases: list[tuple[NDArray, NDArray]], goal: float
) -> tuple[float, NDArray]:
    """The largest error over ``goal``, or zero; and each own patch's share of the squared error."""
    basis, fine = system.basis, system.levels.system.operator
    # The space holds these motions exactly, so the error is relative to the rest of a solution.
    offsets = system.assembly.fine.system.motions.offsets()[: system.assembly.num_motions]
    largest, shares = 0.0, np.zeros(len(basis.patches))
    try:
        starts = [
            system.levels.solver.solve_array(basis.restrict(b - fine.apply(u))) for b, u in cases
        ]
        pairs = [(b, u + basis.prolong(x)) for (b, u), x in zip(cases, starts, strict=True)]
        estimates = system.levels.cg.checker.estimate_all(pairs, _MAX_STEPS, offsets)
    except ConvergenceError:
        return np.inf, shares
    for x, (_, u), estimate in zip(starts, pairs, estimates, strict=True):
        # A rigid rotation has no energy to measure an error against.
        if estimate.norm > 0 and estimate.error > goal:
            squares = _squared_tractions(system, x, u)
            total = basis.comm.allreduce(squares.sum()) or 1.0
            shares = np.maximum(shares, squares / total * estimate.error**2)
            largest = max(largest, estimate.error)
    return largest, shares


def _squared_tractions(system: CoarseSystem, x: NDArray, u: NDArray) -> NDArray:
    """Each own patch's squared rim traction, weighted by its part in the solution ``u``."""
    basis, built = system.basis, system.assembly
    squares = [f.choice.traction**2 for f in basis.functions]
    if not built.options.repairs:
        weights = basis.own_entries(x) ** 2
        return np.array([weights[rows] @ s for rows, s in zip(basis.rows, squares, strict=True)])
    # The repair cancels the tractions of a rigid motion, so only the strain counts.
    values, energies = built.layout.to_slots(u), []
    for patch in basis.patches:
        cell = built.cells[patch.centre]
        on_cell, held = values[built.layout.slots[cell.index]], ~cell.free
        # The cell's matrix has no Dirichlet dofs, so their mean displacement is subtracted.
        moved = (on_cell * held).sum(axis=0) / np.maximum(held.sum(axis=0), 1)
        on_cell = (on_cell - moved)[cell.free][:, None]
        energies.append(np.vdot(on_cell, built.problems[cell.index].matrix.times(on_cell)))
    return np.maximum(energies, 0) * [s.sum() / max(len(s), 1) for s in squares]


def _worst(comm: MPI.Comm, shares: NDArray, allowed: float) -> NDArray:
    """Marks the largest shares, so that the others add up to no more than ``allowed``."""
    # A histogram, of four bins to a factor of two, avoids sorting the shares across ranks.
    bins = np.clip(4 * np.log2(np.maximum(shares / allowed, 1e-30)) + 160, 0, 161).astype(int)
    sums = comm.allreduce(np.bincount(bins, shares, 162).astype(float))
    return bins >= np.searchsorted(sums.cumsum(), allowed)


def _settle(system: CoarseSystem, error: float, reason: str) -> CoarseSystem:
    options = system.assembly.options
    remedy = "Try other coarse cells" if options.method.enriches else 'Use method="enriched"'
    if reason == _TOO_SLOW:
        remedy = f"Pass tolerance={options.tolerance:g} to wait for them"
        remedy += f", or tolerance={_rounded_up(error / _ACCEPT):g} to accept this space"
    if error > options.tolerance:
        found = f"only to {error:.1e}, not to {options.tolerance:g}"
        found = found if error < np.inf else "so poorly that the error cannot be estimated"
        warnings.warn(
            f"The coarse space solves its loads {found}: {reason}. {remedy}. "
            "LinearProblem still meets its rtol, by CG steps.",
            SLODWarning,
            stacklevel=4,
        )
    return system
