"""Solving in spite of the motions that the supports leave open.

With N the motions and W their momenta, scaled so that W Nᵀ = I, a load b is *balanced* if N b = 0,
and a field u is *centred*, or has no mean rigid motion, if W u = 0.
"""

from dataclasses import dataclass, field, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import apply_action
from dolfinx_slod._parallel.solver import CheckedSolver, SolverOptions


@dataclass(frozen=True)
class OpenMotions:
    """Motions and their momenta, as rows of owned entries. With no rows, nothing is changed.

    Motions of the fine mesh also have their columns of affine ``weights``.
    """

    comm: MPI.Comm
    motions: NDArray
    momenta: NDArray
    weights: NDArray = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def none(cls, comm: MPI.Comm, size: int) -> "OpenMotions":
        """No motions, as for a body that is held."""
        return cls(comm, *np.zeros((2, 0, size)))

    @classmethod
    def of(cls, body: Body, weights: NDArray) -> "OpenMotions":
        """The motions with these columns of affine weights. Collective."""
        if not weights.size:
            return cls.none(body.comm, len(body.free))
        # If periodic sides match only roughly, a twist is not quite periodic until it is averaged.
        motions = np.array([body.periodic.average(m) * body.free for m in body.affine(weights).T])
        mass = ufl.inner(ufl.TrialFunction(body.V), ufl.TestFunction(body.V)) * ufl.dx
        table = weights.reshape(1 + body.dim, body.bs, -1)
        # The mass does not couple components, so one product serves them all for each monomial.
        momenta = np.zeros_like(motions)
        for term in np.flatnonzero(table.any(axis=(1, 2))):
            monomial = body.affine(np.eye(len(table))[:, [term]].repeat(body.bs, axis=0))[:, 0]
            product = apply_action(mass, monomial, Compiler()).reshape(-1, body.bs)
            momenta += (table[term].T[:, None] * product).reshape(motions.shape)
        momenta = np.array([body.periodic.average(row) for row in momenta])
        gram = body.comm.allreduce(momenta @ motions.T)
        return cls(body.comm, motions, np.linalg.solve(gram, momenta), weights)

    def __len__(self) -> int:
        return len(self.motions)

    def within(self, free: NDArray) -> "OpenMotions":
        """The same motions, with their momenta set to zero outside the ``free`` dofs."""
        return replace(self, momenta=self.momenta * free)

    def balanced(self, load: NDArray) -> NDArray:
        """A load, or each column, less the inertia forces of the acceleration that it causes."""
        return load - self.momenta.T @ self.comm.allreduce(self.motions @ load) if self else load

    def centred(self, u: NDArray) -> NDArray:
        """A field, or each column, less its mean rigid motion."""
        return u - self.motions.T @ self.comm.allreduce(self.momenta @ u) if self else u

    def pins(self) -> NDArray:
        """Marks one dof for each motion, chosen by pivoting, so that holding them stops all."""
        rest, marks = self.motions.copy(), np.zeros(self.motions.shape[1], dtype=bool)
        for _ in range(len(self)):
            sizes = np.append((rest**2).sum(axis=0), -1.0)
            best = int(sizes.argmax())
            owner = self.comm.allreduce((sizes[best], self.comm.rank), op=MPI.MAX)[1]
            if mine := owner == self.comm.rank:
                marks[best] = True
            unit = self.comm.bcast(rest[:, best] / sizes[best] ** 0.5 if mine else None, owner)
            rest -= np.outer(unit, unit @ rest)
        return marks


class PinnedSolver(CheckedSolver):
    """Solves with a matrix whose null space is the motions: balanced loads give centred fields."""

    def __init__(self, A: PETSc.Mat, null: OpenMotions, options: SolverOptions, name: str) -> None:
        self._null, self._pins, pinned = null, null.pins(), A.copy()
        rows = A.getOwnershipRange()[0] + np.flatnonzero(self._pins)
        pinned.zeroRowsColumns(rows.astype(PETSc.IntType), A.norm(PETSc.NormType.INFINITY) or 1.0)
        if near := A.getNearNullSpace():
            pinned.setNearNullSpace(near)
        super().__init__(pinned, options, name=name)

    def solve_array(self, b: NDArray) -> NDArray:
        """As :meth:`CheckedSolver.solve_array`."""
        load = self._null.balanced(b)
        load[self._pins] = 0.0
        return self._null.centred(super().solve_array(load))


def create_solver(
    A: PETSc.Mat, null: OpenMotions, options: SolverOptions, name: str = "coarse"
) -> CheckedSolver:
    """The solver that suits a matrix with this null space."""
    return PinnedSolver(A, null, options, name) if null else CheckedSolver(A, options, name=name)
