"""Shifting the spectrum below zero, so that a nearly free body's slow motions hide no others."""

from petsc4py import PETSc

import numpy as np

from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._parallel.petsc import destroying, dot, multiply
from dolfinx_slod._parallel.solver import SingularError
from dolfinx_slod._space.levels import Levels

#: The ratio of two eigenvalues beyond which the inverse of the smaller blurs that of the larger.
RANGE = 1e6


def choose_shift(levels: Levels, fine_mass: FineOperator, M: PETSc.Mat) -> float:
    """A σ ≥ 0 with which the inverse of K + σ M resolves the lower modes. Mostly it is zero."""
    comm = levels.comm
    with destroying(M.getDiagonal()) as diagonal:
        masses = diagonal.array_r.copy()
    with destroying(levels.stiffness.getDiagonal()) as diagonal:
        # All but rigid functions have unit energy, so each one's frequency follows from its mass.
        logs = np.log(masses[(masses > 0) & (diagonal.array_r > 1e-3)])
    count = comm.allreduce(len(logs))
    shift = np.exp(-comm.allreduce(logs.sum()) / count) / RANGE if count else 0.0
    if levels.null:
        return max(float(shift), levels.fine.small_shift(fine_mass))
    x = np.sqrt(np.abs(masses)) * (1.5 + np.sin(np.arange(*M.getOwnershipRange())))
    try:
        for _ in range(2):
            inertia = multiply(M, x)
            lowest = dot(comm, x, inertia)
            x = levels.solver.solve_array(inertia)
            lowest /= abs(dot(comm, x, inertia))
    except SingularError:
        return float(shift)
    return float(shift) if lowest < shift else 0.0
