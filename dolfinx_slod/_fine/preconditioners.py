"""The preconditioners that need no coarse space: multigrid, or PETSc on the fine matrix."""

from functools import partial
from operator import attrgetter

from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod._body.null_space import OpenMotions, create_solver
from dolfinx_slod._fine.block_matrix import BlockMatrix
from dolfinx_slod._fine.calibration import Bottom, Cycle
from dolfinx_slod._fine.grains import with_grains
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.multigrid import Transfer, VCycle, in_enough_precision
from dolfinx_slod._fine.operator import FineOperator, MatrixOperator
from dolfinx_slod._fine.routes import Route
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._parallel.petsc import destroying, set_near_nullspace
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions

# A lower level's matrix is singular for a free body, and where two corners move the same few nodes.
# This share of its diagonal is added: far above round-off, and under the energy of slow motions.
_SHIFTS = {np.dtype(np.float32): 1e-10, np.dtype(np.float64): 1e-12}
# The degree of the smoother: on voxels, where the level under it is cheap; elsewhere; and where a
# step is dear for other reasons, as on full blocks or over a large factor.
_ON_VOXELS, _DEGREE, _IF_DEAR = 2, 3, 4
# From this contrast on, a correction of close grains saves more steps than it costs.
_LOCKING = 2e3
_WITH_GRAINS = 2.0  # A step then takes about so many times as long.


def build_cycle(fine: MatrixOperator, motions: NDArray, route: Route) -> Cycle:
    """The preconditioner of a route. ``motions`` are the affine weights of the slow ones."""
    if route.half is not None:
        assert isinstance(fine, FineOperator)
        build = partial(_on_half_mesh, fine, route.half, motions, route)
    elif route.options.multigrid:
        build = partial(_algebraic, fine, motions, route)
    else:
        return on_fine_matrix(fine, route.options)
    # GAMG's lowest level would magnify the round-off in the balance of a free body's load.
    if route.by_hand or (fine.null and route.options.multigrid):
        return build(np.float64)
    return in_enough_precision(fine, build, attrgetter("apply"))


def on_fine_matrix(fine: MatrixOperator, options: SolverOptions) -> Cycle:
    """PETSc's solver of the fine matrix: by default a factorisation."""
    periodic, null = fine.periodic, fine.null
    momenta = np.array([periodic.fold(row) for row in null.momenta]).reshape(null.motions.shape)
    on_masters = OpenMotions(null.comm, null.motions * periodic.is_master, momenta)
    solver = create_solver(fine.held(), on_masters, options, "fine")
    # A factor that has solved one load solves all, and a check would cost half as much again.
    solver.checks_once = options.direct
    name = "factorisation" if options.direct else "petsc"
    return Cycle(name, solver, fine.through(solver.solve_rows), is_exact=options.direct)


def _algebraic(fine: MatrixOperator, motions: NDArray, route: Route, dtype: DTypeLike) -> Cycle:
    """GAMG's levels, with the motions as its near null space."""
    set_near_nullspace(A := fine.held(), list(fine.body.affine(motions).T))
    if fine.null:
        raise_diagonal(A, dtype)
    solver = CheckedSolver(A, route.options, name="multigrid")
    transfers, matrices = ([], []) if route.by_hand else _levels_of(solver, dtype, 1 / fine.unit)
    if not transfers:
        return Cycle("gamg", solver, fine.through(solver.cycle))
    cycle = VCycle(fine, _DEGREE, dtype, solver.solve_lowest, transfers, matrices)
    return Cycle("gamg", solver, cycle, cycle.gain)


def _on_half_mesh(
    fine: FineOperator, half: HalfMesh, motions: NDArray, route: Route, dtype: DTypeLike
) -> Cycle:
    """The half mesh, further halvings of it, and then PETSc's solver or GAMG's levels."""
    body, options, scale, first = fine.body, route.options, 1 / fine.unit, half
    transfers, matrices = [Transfer.of(half.interpolation(), dtype, body.bs)], []
    for _ in range(route.halvings):
        matrices.append(half.blocks(fine.elements, dtype, scale))
        transfers.append(Transfer.of(half.from_coarser(), dtype, body.bs))
        half = half.coarser
    # PETSc has absolute thresholds for its pivots, so the units are taken out.
    (A := half.galerkin_matrix(fine.elements)).scale(scale)
    diagonal = raise_diagonal(A, dtype)
    if not options.direct:
        set_near_nullspace(A, list(body.affine(motions, half.coordinates).T))
    solver = CheckedSolver(A, options, name="coarse")
    solve = solver.cycle if options.multigrid or options.direct else solver.solve_rows
    null = _open_motions(fine, half, diagonal)
    if options.multigrid and not route.by_hand and (lower := _levels_of(solver, dtype, 1.0))[0]:
        matrices += [half.blocks(fine.elements, dtype, scale), *lower[1]]
        transfers += lower[0]
        solve, null = solver.solve_lowest, OpenMotions.none(fine.comm, 0)

    def bottom(loads: NDArray) -> NDArray:
        # Round-off unbalances a load a little, and the tiny shift would magnify that.
        return scale * null.centred(solve(null.balanced(loads.T).T).T).T

    on_voxels = body.dim == 3 and body.V.ufl_element().degree == 1
    is_dear = route.columns >= BATCH or (on_voxels and route.factor.solving() > 2 * route.smoothing)
    degree = _IF_DEAR if is_dear else _ON_VOXELS if on_voxels else _DEGREE
    cycle = VCycle(fine, degree, dtype, bottom, transfers, matrices)
    lowest = Bottom(half, bottom, cycle.prolong) if options.direct else None
    apply = with_grains(fine, first, cycle) if route.contrast > _LOCKING else cycle
    effort = 1.0 if apply is cycle else _WITH_GRAINS
    return Cycle(half.name, solver, apply, cycle.gain, bottom=lowest, effort=effort)


def _levels_of(
    solver: CheckedSolver, dtype: DTypeLike, factor: float
) -> tuple[list[Transfer], list[BlockMatrix]]:
    """GAMG's transfers, and multiples of the matrices between them."""
    interpolations, matrices = solver.levels()
    transfers = [Transfer.of(P, dtype) for P in interpolations]
    return transfers, [BlockMatrix.of_petsc(A, dtype, factor=factor) for A in matrices]


def _open_motions(fine: MatrixOperator, half: HalfMesh, weights: NDArray) -> OpenMotions:
    """The open motions on a lower level, with momenta in these weights."""
    if not fine.null:
        return OpenMotions.none(fine.comm, len(weights))
    motions = fine.body.affine(fine.null.weights, half.coordinates).T
    gram = fine.comm.allreduce(motions * weights @ motions.T)
    return OpenMotions(fine.comm, motions, np.linalg.solve(gram, motions * weights))


def raise_diagonal(A: PETSc.Mat, dtype: DTypeLike) -> NDArray:
    """Make a semidefinite matrix definite, and return the diagonal that it had."""
    with destroying(A.getDiagonal()) as diagonal:
        largest, entries = diagonal.max()[1] or 1.0, diagonal.array_r.copy()
        raised = entries * (1 + _SHIFTS[np.dtype(dtype)])
        diagonal.array_w[:] = np.where(entries > 0, raised, largest)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        A.setDiagonal(diagonal)
    A.setOption(PETSc.Mat.Option.SPD, True)
    return entries
