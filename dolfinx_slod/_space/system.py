"""A basis with its stiffness matrix, and the solvers that belong to the two."""

from collections.abc import Callable, Iterable, Mapping, Set
from copy import copy
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.schwarz import Schwarz
from dolfinx_slod._fine.two_level import TwoLevel
from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.galerkin import galerkin_matrix
from dolfinx_slod._space.redundancy import independent_functions


class FineParts:
    """The fine operator and smoother, made when they are first needed."""

    def __init__(self, assemble: Callable[[], FineOperator]) -> None:
        self._assemble = assemble

    @classmethod
    def of(cls, built: Construction) -> "FineParts":
        """Those of a construction's form."""
        return cls(partial(FineOperator, built.a, built.layout, built.compiler))

    @cached_property
    def operator(self) -> FineOperator:
        """The fine operator."""
        return self._assemble()

    @cached_property
    def smoother(self) -> Schwarz:
        """The smoother."""
        return Schwarz(self.operator)


class CoarseSystem:
    """The Galerkin system for one choice of patch sizes.

    Attributes:
        layers: Of the patch of each owned coarse cell.
        most_layers: The largest of them, on any rank.
        complete: The functions of each own patch, before redundant ones were dropped.
    """

    def __init__(
        self,
        construction: Construction,
        layers: Mapping[int, int],
        fine: FineParts,
        previous: "CoarseSystem | None" = None,
    ) -> None:
        self.construction, self.layers, self.fine = construction, layers, fine
        layout, self.solver_options = construction.layout, construction.solver_options
        self.most_layers: int = layout.comm.allreduce(max(layers.values(), default=0), op=MPI.MAX)
        patches = construction.patches(layers)
        self.complete = construction.functions(patches, self.most_layers)
        self.basis = Basis(layout, construction.cells, patches, self.complete)
        if self.basis.dim == 0:
            raise SLODError("Every dof has a Dirichlet condition, so there is nothing to solve.")
        if any_rank(layout.comm, any(f.choice.dependent for f in self.complete)):
            self._drop_redundant_functions()
        self.stiffness = self._stiffness() if previous is None else self._amended(previous)
        self.stiffness.setOption(PETSc.Mat.Option.SPD, True)

    @cached_property
    def solver(self) -> CheckedSolver:
        """The solver of the stiffness matrix."""
        return CheckedSolver(self.stiffness, self.solver_options)

    @cached_property
    def two_level(self) -> TwoLevel:
        """CG on the fine system, with that coarse solver."""
        correct = partial(galerkin_solution, self.basis, self.solver)
        return TwoLevel(self.fine.operator, self.fine.smoother, correct)

    def variant(self, solver_options: SolverOptions) -> "CoarseSystem":
        """A copy that shares the basis and the matrices, but has solvers of its own."""
        other = copy(self)
        other.solver_options = solver_options
        for name in ("solver", "two_level"):
            vars(other).pop(name, None)
        return other

    def assemble(
        self,
        cell_matrices: Iterable[tuple[int, SparseMatrix]],
        *,
        symmetric: bool,
        only: Set[int] | None = None,
    ) -> PETSc.Mat:
        """The coarse matrix of a form, given its matrix on each owned coarse cell."""
        built = self.construction
        return galerkin_matrix(
            self.basis,
            built.graph.owners,
            cell_matrices,
            arrays=[f.values for f in self.basis.functions],
            width=lambda t: built.cells[t].num_dofs,
            symmetric=symmetric,
            only=only,
        )

    def _stiffness(self, only: Set[int] | None = None) -> PETSc.Mat:
        matrices = ((t, self.construction.problems[t].matrix) for t in self.layers)
        return self.assemble(matrices, symmetric=True, only=only)

    def _amended(self, previous: "CoarseSystem") -> PETSc.Mat:
        """The stiffness matrix, from that before an update if its pattern is still right."""
        old, new, graph = previous.basis, self.basis, self.construction.graph
        same = previous.layers == self.layers and np.array_equal(old.counts, new.counts)
        pairs = zip(new.patches, old.functions, new.functions, strict=True)
        rebuilt = [patch for patch, before, now in pairs if before is not now]
        if (
            any_rank(new.comm, not same)
            or 8 * new.comm.allreduce(len(rebuilt)) > self.construction.layout.coarse.num_cells
        ):
            return self._stiffness()
        touched = graph.share(
            set().union(*(patch.cells for patch in rebuilt)), self.construction.cells
        )
        stiffness = previous.stiffness.copy()
        for sign, system in ((-1.0, previous), (1.0, self)):
            stiffness.axpy(
                sign, system._stiffness(touched), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            )
        return stiffness

    def _drop_redundant_functions(self) -> None:
        built = self.construction
        while True:
            # In the energy, a slender or nearly loose part would pass for a dependence.
            weights = (
                (t, SparseMatrix.from_diagonal(built.problems[t].matrix.diagonal))
                for t in self.layers
            )
            marks = independent_functions(self.assemble(weights, symmetric=True))
            keep = self.basis.own_entries(marks) > 0
            if not any_rank(self.basis.comm, not keep.all()):
                return
            parts = zip(
                self.basis.functions, np.split(keep, self.basis.counts.cumsum()), strict=False
            )
            functions = [f if part.all() else f.select(part) for f, part in parts]
            self.basis = Basis(built.layout, built.cells, self.basis.patches, functions)


def galerkin_solution(basis: Basis, solver: CheckedSolver, b: NDArray) -> NDArray:
    """The Galerkin solution for a fine load, on the owned dofs."""
    return basis.prolong(solver.solve_array(basis.restrict(b)))
