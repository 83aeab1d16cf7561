"""A basis with its stiffness matrix, and the steps that lead from patches to the two."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._method.patches import PatchFunctions
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying, set_near_nullspace
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._space import repair
from dolfinx_slod._space.amending import amended, may_amend
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.galerkin import galerkin_matrix
from dolfinx_slod._space.levels import Levels
from dolfinx_slod._space.redundancy import independent_functions

# A function whose energy the repair takes from one to under this has become a rigid motion.
_LEAST_ENERGY = 1e-10
# The space holds an open motion if it reproduces every entry to within this.
_SAME_MOTION = 1e-5


@dataclass(frozen=True, eq=False)
class CoarseSystem:
    """The Galerkin system for one choice of patch sizes.

    Attributes:
        construction: The cells, and the patches solved so far.
        layers: The layers of the patch of each owned coarse cell.
        most_layers: The largest of those, on any rank.
        complete: The functions of each own patch, before redundant ones were dropped.
        kept: Marks the functions of ``complete`` that are in the basis.
        levels: The basis, its matrix and their solvers.
    """

    construction: Construction
    layers: Mapping[int, float]
    most_layers: float
    complete: list[PatchFunctions]
    kept: NDArray
    levels: Levels

    @property
    def assembly(self) -> Assembly:
        """The problems on the coarse cells."""
        return self.construction.assembly

    @property
    def basis(self) -> Basis:
        """The basis."""
        return self.levels.basis


def coarse_system(
    built: Construction,
    layers: Mapping[int, float],
    solver_options: SolverOptions,
    *,
    previous: CoarseSystem | None = None,
    saved: tuple[NDArray, NDArray] | None = None,
    advice: str = "",
) -> CoarseSystem:
    """Solve the patches that are new, repair the basis, and assemble its matrix. Collective.

    Args:
        built: The cells, and the patches solved so far.
        layers: The layers of the patch of each owned coarse cell.
        solver_options: The user's options for the coarse solve.
        previous: The system before an update, from which the matrix may be amended.
        saved: Which functions a saved space kept, and their t.
        advice: What to say, if the patches will take long.
    """
    assembly, layout = built.assembly, built.assembly.layout
    most_layers = layout.comm.allreduce(max(layers.values(), default=0), op=MPI.MAX)
    complete, cost = built.functions(patches := built.patches(layers), most_layers, advice)
    basis = Basis.of(layout, built.cells, built.graph.owners, patches, complete)
    _check_dimension(assembly, basis.dim)
    if saved is None:
        basis, kept = _without_redundant(built, basis)
        t = _coefficients_of_motions(built, basis, not any_rank(layout.comm, not kept.all()))
    else:
        basis, (kept, t) = _only(built, basis, saved[0]), saved
    if previous and not (
        may_amend(previous.construction, previous.basis, built, basis, previous.layers == layers)
    ):
        previous = None
    if assembly.num_motions:
        t = repair.keep_where_close(t, basis, previous.basis) if previous else t
        basis = repair.repaired(assembly, basis, t)
    found = previous and amended(previous.construction, previous.levels, built, basis)
    basis, stiffness = found or (basis, built.stiffness(basis))
    if assembly.num_motions:
        basis = _scaled_to_unit_energy(basis, stiffness)
    pairs = zip(patches, complete, strict=True)
    regrouped = any(len(f.values) != built.problems[p.centre].num_companions for p, f in pairs)
    # The coefficients of the motions are read off each function's own companion.
    if not any_rank(layout.comm, regrouped):
        _tell_near_nullspace(built, basis, kept, stiffness)
    stiffness.setOption(PETSc.Mat.Option.SPD, True)
    matrices = stiffness, _null_space(assembly, basis), partial(_projected, layout, basis)
    levels = Levels(assembly.fine, basis, *matrices, cost.coarse_solver()[2], solver_options)
    return CoarseSystem(built, layers, most_layers, complete, kept, levels)


def _check_dimension(assembly: Assembly, dim: int) -> None:
    comm, method = assembly.layout.comm, assembly.options.method
    if not any_rank(comm, assembly.layout.free.any()):
        raise SLODError("Every dof has a Dirichlet condition, so there is nothing to solve.")
    companions = comm.allreduce(sum(p.num_companions for p in assembly.problems.values()))
    if not 0 < dim <= companions:
        raise SLODError(
            f'The method "{method}" gave {dim} functions for {companions} companions. It must give '
            "some, and in all no more than there are companions."
        )


def _projected(layout: Layout, basis: Basis, elements: ElementMatrices) -> PETSc.Mat:
    on = layout.elements_by_cell(elements)
    with computing():
        return galerkin_matrix(
            basis, lambda t: layout.cells[t].assemble_matrix(on(t)), symmetric=False
        )


def _gram(built: Construction, basis: Basis) -> PETSc.Mat:
    """In the weight diag(A): in the energy, a slender or nearly loose part would look dependent."""

    def weights(index: int) -> SparseMatrix:
        return SparseMatrix.from_diagonal(built.problems[index].matrix.diagonal)

    return galerkin_matrix(basis, weights, symmetric=True)


def _without_redundant(built: Construction, basis: Basis) -> tuple[Basis, NDArray]:
    """The basis less the functions that others span, and the marks of those that are left."""
    layout, kept = built.assembly.layout, np.ones(basis.counts.sum(), dtype=bool)
    # Each function of a dependent set has dependent companions in its own patch.
    flagged = np.array([f.choice.dependent for f in basis.functions], dtype=bool)
    while any_rank(basis.comm, flagged.any()):
        patches, functions = (
            [*compress(basis.patches, flagged)],
            [*compress(basis.functions, flagged)],
        )
        suspects = Basis.of(layout, built.cells, basis.owners, patches, functions)
        keep = ~flagged.repeat(basis.counts)
        if suspects.dim == 0:
            break
        with destroying(_gram(built, suspects)) as gram:
            keep[~keep] = suspects.own_entries(independent_functions(gram)) > 0
        if not any_rank(basis.comm, not keep.all()):
            break
        basis, kept[kept] = _only(built, basis, keep), keep
    return basis, kept


def _only(built: Construction, basis: Basis, keep: NDArray) -> Basis:
    """The basis of the marked functions."""
    if not any_rank(basis.comm, not keep.all()):
        return basis
    parts = zip(basis.functions, basis.rows, strict=True)
    functions = [f if keep[rows].all() else f.select(keep[rows]) for f, rows in parts]
    return Basis.of(built.assembly.layout, built.cells, basis.owners, basis.patches, functions)


def _coefficients_of_motions(built: Construction, basis: Basis, is_complete: bool) -> NDArray:
    options = built.assembly.options
    if not built.assembly.num_motions:
        return basis.t
    if is_complete and options.repairs and options.method.enriches:
        return repair.ideal_coefficients(built.assembly, built.graph, basis)
    with destroying(_gram(built, basis)) as gram:
        return repair.fitted_coefficients(built.assembly, basis, gram)


def _scaled_to_unit_energy(basis: Basis, stiffness: PETSc.Mat) -> Basis:
    """Scale the matrix in place, and return the basis that it then belongs to."""
    with destroying(stiffness.getDiagonal()) as factors:
        factors.array_w[:] = np.maximum(factors.array_r, _LEAST_ENERGY) ** -0.5
        stiffness.diagonalScale(factors, factors)
        return replace(basis, scales=basis.scales * basis.own_entries(factors.array_r))


def _null_space(assembly: Assembly, basis: Basis) -> OpenMotions:
    """The open motions in the space. One with too few functions to hold them is refused."""
    if not (null := assembly.fine.system.null):
        return OpenMotions.none(basis.comm, basis.sizes[1])
    t = basis.t @ np.linalg.lstsq(assembly.motions, null.weights)[0]
    motions = np.array([basis.spread_evenly(column / basis.scales) for column in t.T])
    wrong = np.abs(basis.prolong_many(motions) - null.motions) > _SAME_MOTION
    if any_rank(basis.comm, wrong.any()):
        raise SLODError(
            "The space has too few functions to move freely. Use more coarse cells along "
            'each axis, or method="enriched".'
        )
    return OpenMotions(basis.comm, motions, basis.restrict_many(null.momenta))


def _tell_near_nullspace(built: Construction, basis: Basis, kept: NDArray, K: PETSc.Mat) -> None:
    """Give multigrid the rigid motions' coefficients, which are exact only with the repair."""
    if built.assembly.options.repairs:
        motions = [basis.spread_evenly(t / basis.scales) for t in basis.t.T]
    else:
        motions = repair.nearby_coefficients(built.assembly.layout, built.problems, basis, kept)
    set_near_nullspace(K, motions)
