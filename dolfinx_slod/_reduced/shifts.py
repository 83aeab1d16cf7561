"""Chooses a shift K + σ M, so that a nearly free body's slow modes do not blur the others."""

from petsc4py import PETSc

import numpy as np

from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._parallel.petsc import destroying, dot, multiply
from dolfinx_slod._parallel.solver import SingularError
from dolfinx_slod._space.levels import Levels

#: The ratio of two eigenvalues beyond which the inverse of the smaller blurs that of the larger.
RANGE = 1e6
# Basis functions have unit energy, unless they are rigid motions, which fall under this.
_RIGID = 1e-3
# Steps of inverse iteration. The lowest eigenvalue is needed only to its order of magnitude.
_STEPS = 2


def choose_shift(levels: Levels, fine_mass: FineOperator, M: PETSc.Mat) -> float:
    """A σ ≥ 0 with which the inverse of K + σ M resolves the lower modes. Mostly it is zero."""
    comm = levels.system.comm
    with destroying(M.getDiagonal()) as diagonal:
        masses = diagonal.array_r.copy()
    with destroying(levels.stiffness.getDiagonal()) as diagonal:
        # With unit energy, a function's frequency follows from its mass.
        logs = np.log(masses[(masses > 0) & (diagonal.array_r > _RIGID)])
    count = comm.allreduce(len(logs))
    shift = np.exp(-comm.allreduce(logs.sum()) / count) / RANGE if count else 0.0
    if levels.system.null:
        return max(float(shift), levels.system.operator.small_shift(fine_mass))
    x = np.sqrt(np.abs(masses)) * (1.5 + np.sin(np.arange(*M.getOwnershipRange())))
    try:
        for _ in range(_STEPS):
            inertia = multiply(M, x)
            lowest = dot(comm, x, inertia)
            x = levels.solver.solve_array(inertia)
            lowest /= abs(dot(comm, x, inertia))
    except SingularError:
        return float(shift)
    return float(shift) if lowest < shift else 0.0
