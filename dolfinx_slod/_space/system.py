"""A basis with its stiffness matrix, and the solvers that belong to the two."""

from collections.abc import Mapping
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.petsc import CheckedSolver
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.schwarz import Schwarz
from dolfinx_slod._fine.two_level import TwoLevel
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.galerkin import galerkin_matrix

# A function is dropped if others match it to this squared distance, its own energy being 1.
_REDUNDANT = 1e-11


class FineParts:
    """The fine operator and smoother of a construction, made when they are first needed."""

    def __init__(self, construction: Construction) -> None:
        self._arguments = (construction.a, construction.layout, construction.compiler)

    @cached_property
    def operator(self) -> FineOperator:
        """The fine operator."""
        return FineOperator(*self._arguments)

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
        self, construction: Construction, layers: Mapping[int, int], fine: FineParts
    ) -> None:
        self.construction, self.layers, self.fine = construction, layers, fine
        layout = construction.layout
        self.most_layers: int = layout.comm.allreduce(max(layers.values(), default=0), op=MPI.MAX)
        patches = construction.patches(layers)
        self.complete = construction.functions(patches, self.most_layers)
        self.basis = Basis(layout, construction.cells, patches, self.complete)
        if self.basis.dim == 0:
            raise SLODError("Every dof has a Dirichlet condition, so there is nothing to solve.")
        self.stiffness = self._stiffness()
        if any_rank(layout.comm, any(f.choice.dependent for f in self.complete)):
            self._drop_redundant_functions()
        self.stiffness.setOption(PETSc.Mat.Option.SPD, True)

    @cached_property
    def solver(self) -> CheckedSolver:
        """The direct solver of the stiffness matrix."""
        return CheckedSolver(self.stiffness)

    @cached_property
    def two_level(self) -> TwoLevel:
        """CG on the fine system, with the direct coarse solver."""
        return self.two_level_with(self.solver)

    def two_level_with(self, solver: CheckedSolver) -> TwoLevel:
        """CG on the fine system, with the given coarse solver."""
        correct = partial(galerkin_solution, self.basis, solver)
        return TwoLevel(self.fine.operator, self.fine.smoother, correct)

    def _stiffness(self) -> PETSc.Mat:
        built = self.construction
        return galerkin_matrix(
            self.basis,
            built.graph.owners,
            ((t, built.problems[t].matrix) for t in built.layout.cells),
            arrays=[f.values for f in self.basis.functions],
            width=lambda t: built.cells[t].num_dofs,
            symmetric=True,
        )

    def _drop_redundant_functions(self) -> None:
        """Make the basis independent, where neighbouring cells' companions are not."""
        options = {
            "mat_mumps_icntl_24": 1,  # Detect null pivots,
            "mat_mumps_cntl_3": -_REDUNDANT,  # which are those under this size,
            "mat_mumps_cntl_5": 1e30,  # and hold their unknowns at zero.
            "mat_mumps_cntl_1": 0.1,
            "mat_mumps_icntl_8": 0,
            "mat_mumps_icntl_13": 1,
            "mat_mumps_icntl_14": 200,
        }
        solver = CheckedSolver(self.stiffness, options, definite=False)
        x, b = self.stiffness.createVecs()
        x.array_w[:] = 1.5 + np.sin(np.arange(*x.owner_range))
        self.stiffness.mult(x, b)
        solver.ksp.solve(b, x)
        solver.destroy()
        keep = np.abs(self.basis.own_entries(x)) > 1e-20
        if any_rank(self.basis.comm, not keep.all()):
            marks = np.split(keep, np.cumsum(self.basis.counts))
            functions = [
                f if m.all() else f.select(m) for f, m in zip(self.complete, marks, strict=False)
            ]
            self.basis = Basis(
                self.construction.layout, self.construction.cells, self.basis.patches, functions
            )
            self.stiffness = self._stiffness()


def coarse_solution(basis: Basis, solver: CheckedSolver, b: NDArray) -> PETSc.Vec:
    """The coefficients of the Galerkin solution for a fine load."""
    load = basis.restrict(b)
    x = load.duplicate()
    solver.solve(load, x)
    load.destroy()
    return x


def galerkin_solution(basis: Basis, solver: CheckedSolver, b: NDArray) -> NDArray:
    """The Galerkin solution for a fine load, on the owned dofs."""
    x = coarse_solution(basis, solver, b)
    u = basis.prolong(x)
    x.destroy()
    return u
