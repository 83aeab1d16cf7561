"""The rigid motions that the supports leave open, and solving in spite of them.

With N the motions and W their momenta, scaled so that W Nᵀ = I, a load b is *balanced* if N b = 0,
and a field u is *centred*, or has no mean rigid motion, if W u = 0.
"""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.element_checks import products
from dolfinx_slod._fem.elements import ElementMatrices
from dolfinx_slod._fem.geometry import describe_point
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fem.vectors import apply_action

# Relative to their terms: an energy that is round-off, and a net force that is quadrature's error.
_NO_ENERGY, _IN_BALANCE = 1e-14, 1e-5


@dataclass(frozen=True)
class OpenMotions:
    """Motions and their momenta, as rows of owned entries. With no rows, nothing is changed."""

    comm: MPI.Comm
    motions: NDArray
    momenta: NDArray

    @classmethod
    def none(cls, comm: MPI.Comm, size: int) -> "OpenMotions":
        """Those of a body that is held."""
        return cls(comm, *np.zeros((2, 0, size)))

    @classmethod
    def of(cls, layout: Layout, mixtures: NDArray) -> "OpenMotions":
        """From columns of weights on :meth:`Layout.rigid_motions`. Collective."""
        if not mixtures.size:
            return cls.none(layout.comm, len(layout.free))
        motions, average = (
            (layout.rigid_motions() @ mixtures).T * layout.free,
            layout.periodic.average,
        )
        mass = ufl.inner(ufl.TrialFunction(layout.V), ufl.TestFunction(layout.V)) * ufl.dx
        momenta = np.array([average(apply_action(mass, R, Compiler())) for R in motions])
        gram = layout.comm.allreduce(momenta @ motions.T)
        return cls(layout.comm, motions, np.linalg.solve(gram, momenta))

    def __len__(self) -> int:
        return len(self.motions)

    def within(self, free: NDArray) -> "OpenMotions":
        """For fields that vanish on the other dofs."""
        return OpenMotions(self.comm, self.motions, self.momenta * free)

    def balanced(self, load: NDArray) -> NDArray:
        """A load, or each column, less the inertia forces of the acceleration that it causes."""
        return load - self.momenta.T @ self.comm.allreduce(self.motions @ load) if self else load

    def centred(self, u: NDArray) -> NDArray:
        """A field, or each column, less its mean rigid motion."""
        return u - self.motions.T @ self.comm.allreduce(self.momenta @ u) if self else u

    def pins(self) -> NDArray:
        """Marks as many entries as there are motions, which stop them all, and most firmly."""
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


def find_open(layout: Layout, elements: ElementMatrices, allowed: NDArray) -> NDArray:
    """Orthonormal mixtures of the ``allowed`` columns that meet no support and have no energy."""
    comm, R = layout.comm, layout.rigid_motions()
    held = R[~layout.free] @ allowed
    sizes, axes = np.linalg.eigh(comm.allreduce(held.T @ held))
    mixtures = allowed @ axes[:, sizes <= 1e-13 * max(sizes.max(initial=0.0), 1.0)]
    if mixtures.size:
        motions = (R @ mixtures).T
        forces, gross = zip(*(products(layout.V, elements, u) for u in motions), strict=True)
        energy, noise = comm.allreduce(np.array([forces, gross[0] * motions]) @ motions.T)
        axes = np.linalg.inv(np.linalg.cholesky(noise)).T
        values, vectors = np.linalg.eigh(axes.T @ (energy + energy.T) / 2 @ axes)
        mixtures = np.linalg.qr(mixtures @ axes @ vectors[:, values <= _NO_ENERGY])[0]
    # Round-off chooses among equal eigenvalues, so the result is made to depend on the span alone.
    rest, columns = mixtures @ mixtures.T, [np.zeros((len(allowed), 0))]
    for k in range(len(rest)):
        if rest[k, k] > 1e-2:
            columns.append(rest[:, k : k + 1] / np.sqrt(rest[k, k]))
            rest = rest - columns[-1] @ columns[-1].T
    return comm.bcast(np.hstack(columns))


def require_balance(layout: Layout, null: OpenMotions, loads: NDArray) -> None:
    """Refuse static loads, the columns of any matrix, that would accelerate a body."""
    if not null:
        return
    sums = np.array([loads.T @ null.motions.T, abs(loads).T @ np.abs(null.motions.T)])
    net, gross = layout.comm.allreduce(sums)
    if not (wrong := np.abs(net).max(axis=1) > _IN_BALANCE * gross.max(axis=1)).any():
        return
    V = layout.V
    total = layout.comm.allreduce(loads.T @ layout.rigid_motions())[wrong.argmax()]
    total[np.abs(total) < 1e-12 * gross.max()] = 0.0
    force, moment = np.split(total, [V.dofmap.index_map_bs])
    moment = layout.box.size.max() * (moment[::-1] * [1, -1, 1] if len(moment) == 3 else moment)
    found = f"net force is {describe_point(force)}" if V.value_shape else f"sum is {force[0]:.4g}"
    if len(moment):
        centre = describe_point((layout.box.low + layout.box.high) / 2)
        found += f", and its net moment about {centre} is {describe_point(moment + 0.0)}"
    which = f"Load {wrong.argmax()}" if len(wrong) > 1 else "The load"
    raise SLODError(
        f"{which} is not in balance, and nothing holds the body against it: its {found}. "
        "Balance it, as by a uniform body load; or add supports."
    )
