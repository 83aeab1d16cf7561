"""Making a whole basis hold the rigid motions, as :mod:`dolfinx_slod._method.repair` describes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._body.affine import rigid_weights
from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._kernels.basis import add_moments
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.repair import multipliers, relaxed_loads
from dolfinx_slod._parallel.petsc import destroying, summed_matrix
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions
from dolfinx_slod._patches.halo import CoarseGraph
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.region import ranges
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.basis import Basis

# E is near the identity. Its solution must be far better than the error that the space aims at.
_ITERATIVE = SolverOptions(
    {
        "ksp_type": "gmres",
        "pc_type": "jacobi",
        "ksp_gmres_restart": 100,
        "ksp_rtol": 1e-11,
        "ksp_max_it": 400,
    }
)
# A Gram matrix is as easy for CG as a mass matrix, and costly to factorise above _LARGE rows.
_FITTING = SolverOptions(
    {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-7, "ksp_max_it": 2000}
)
_LARGE = 5000
# After an update, t may stay where it is off by this share of the functions' own error.
_NEGLIGIBLE = 0.01


def ideal_coefficients(assembly: Assembly, graph: CoarseGraph, basis: Basis) -> NDArray:
    """The coefficients t of the rigid motions for this rank's functions, if none was dropped."""
    layout, count = assembly.layout, assembly.num_motions
    loads = [np.zeros((0, count))]
    for index, cell in layout.cells.items():
        R = layout.affine(assembly.motions, cell.coordinates)[cell.free.ravel()]
        loads.append(relaxed_loads(assembly.problems[index], R) if len(R) else loads[0])
    columns = [basis.spread_evenly(column) for column in np.concatenate(loads).T]
    with destroying(_relaxed_matrix(graph, basis)) as E:
        with suppress(ConvergenceError):
            return _solve(basis, CheckedSolver(E, _ITERATIVE, symmetric=False), columns)
        direct = SolverOptions({"pc_type": "lu"})
        return _solve(basis, CheckedSolver(E, direct, symmetric=False), columns)


def fitted_coefficients(assembly: Assembly, basis: Basis, gram: PETSc.Mat) -> NDArray:
    """Fit t by least squares, given the functions' Gram matrix in the weight diag(A)."""
    layout = assembly.layout
    weights = np.zeros((layout.num_slots, layout.V.dofmap.index_map_bs))
    for index, cell in layout.cells.items():
        weights[layout.slots[index]][cell.free] = assembly.problems[index].matrix.diagonal
    weighted = layout.affine(assembly.motions).T * layout.from_slots(weights)
    columns = [basis.restrict(R) for R in weighted]
    if basis.dim > _LARGE:
        with suppress(ConvergenceError):
            return _solve(basis, CheckedSolver(gram, _FITTING), columns)
    return _solve(basis, CheckedSolver(gram), columns)


def nearby_coefficients(
    layout: Layout, problems: Mapping[int, CellProblem], basis: Basis, kept: NDArray
) -> list[NDArray]:
    """For a basis with no repair, coarse vectors near the rigid motions: their cell averages."""
    averages = []
    rigid = rigid_weights(layout.dim, layout.bs)
    for index, cell in layout.cells.items():
        R = layout.affine(rigid, cell.coordinates)[cell.free.ravel()]
        averages.append(problems[index].companions.T @ R)
    motions = np.concatenate([rigid[:0], *averages])[kept]
    # A function's own average is one over the root of its energy, read off its own coefficient.
    sizes, numbers = np.zeros(len(motions)), np.flatnonzero(kept)
    starts = np.cumsum([0, *map(len, averages)])
    for patch, f, rows, start in zip(
        basis.patches, basis.functions, basis.rows, starts, strict=False
    ):
        own = patch.own_companions(problems).start + numbers[rows] - start
        sizes[rows] = np.abs(f.choice.coefficients[np.arange(len(own)), own])
    return [basis.spread_evenly(column * sizes) for column in motions.T]


def keep_where_close(t: NDArray, basis: Basis, old: Basis) -> NDArray:
    """Keep the old t on unchanged patches where it is near the new, so fewer functions change."""
    for k, (rows, functions) in enumerate(zip(basis.rows, basis.functions, strict=True)):
        if functions is old.functions[k] and len(functions.values):
            allowed = _NEGLIGIBLE * np.linalg.norm(functions.choice.traction[:, None] * t[rows])
            if np.linalg.norm(t[rows] - old.t[old.rows[k]]) <= allowed:
                t[rows] = old.t[old.rows[k]]
    return t


def repaired(assembly: Assembly, basis: Basis, t: NDArray) -> Basis:
    """The basis with these coefficients, and with the multipliers for which Φ t = R."""
    layout, count, size = assembly.layout, t.shape[1], len(basis.region.nodes)
    bs, basis = layout.bs, replace(basis, t=np.ascontiguousarray(t))
    pairs = count * (count + 1) // 2
    # Sums over ranks go through fine vectors, so the rows are padded to a multiple of bs.
    fields = np.zeros((bs * count + -(-pairs // bs) * bs, size))
    for values, own, runs, _ in basis.blocks():
        add_moments(values, own, runs, fields)
    made, normal = fields[: bs * count].reshape(bs, count, size), fields[bs * count :]
    motions = [layout.periodic.average(m) for m in layout.affine(assembly.motions).T]
    for k in range(count):
        made[:, k] = basis.in_region(motions[k] * layout.free - basis.summed(made[:, k]))
    for rows in normal.reshape(len(normal) // bs, bs, size):
        rows[:] = basis.in_region(basis.summed(rows))
    found = multipliers(normal[:pairs].T, made.transpose(2, 0, 1))
    return replace(basis, multipliers=np.ascontiguousarray(found))


def _relaxed_matrix(graph: CoarseGraph, basis: Basis) -> PETSc.Mat:
    """The matrix E of the repair. Each companion has the index of the function that it gives."""
    own = {
        p.centre: pair
        for p, *pair in zip(basis.patches, basis.first.tolist(), basis.counts.tolist(), strict=True)
    }
    places = own | graph.fetch(set(basis.region.indices) - own.keys(), own)
    data, indices, lengths = [np.zeros(0)], [np.zeros(0, PETSc.IntType)], [0]
    for patch, functions in zip(basis.patches, basis.functions, strict=True):
        if (E := functions.choice.relaxed) is not None:
            columns = ranges(*np.array([places[t] for t in patch.cells]).T).astype(PETSc.IntType)
            data.append(E.ravel())
            indices += [columns] * len(E)
            lengths += [len(columns)] * len(E)
    arrays = np.concatenate(data), np.concatenate(indices), np.cumsum(lengths)
    rows = csr_array(arrays, (len(lengths) - 1, basis.dim))
    E = summed_matrix(basis.comm, ranges(basis.first, basis.counts), rows, (basis.sizes[1],) * 2)
    return E.transpose()


def _solve(basis: Basis, solver: CheckedSolver, columns: list[NDArray]) -> NDArray:
    with destroying(solver):
        return np.column_stack([basis.own_entries(solver.solve_array(b)) for b in columns])
