"""Errors against a reference, in three norms."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import is_function_in, space_of
from dolfinx_slod._errors import SLODError


@dataclass(frozen=True)
class ErrorNorms:
    """This holds the norms of an error e, both absolute and relative to those of the reference.

    ``h1`` is the H1 seminorm, and ``energy`` is √a(e, e).
    """

    l2: float
    h1: float
    energy: float
    relative_l2: float
    relative_h1: float
    relative_energy: float


def error_norms(uh: fem.Function, reference: fem.Function, a: ufl.Form) -> ErrorNorms:
    """Measure ``uh − reference`` in the L2 norm, the H1 seminorm and the energy norm.

    Args:
        uh: An approximation, in the space of ``a``.
        reference: What to compare it with, in the same space.
        a: The bilinear form that defines the energy.
    """
    V = space_of(a)
    for name, u in (("uh", uh), ("reference", reference)):
        if not is_function_in(u, V):
            raise SLODError(f"{name} must be a Function in the space of a. Interpolate it first.")
    e = fem.Function(V)
    squares = [
        fem.form(ufl.inner(e, e) * ufl.dx),
        fem.form(ufl.inner(ufl.grad(e), ufl.grad(e)) * ufl.dx),
        fem.form(ufl.replace(a, dict.fromkeys(a.arguments(), e))),
    ]

    def norms(values: NDArray) -> list[float]:
        e.x.array[:] = values
        e.x.scatter_forward()
        local = np.array([fem.assemble_scalar(square) for square in squares])
        return np.sqrt(np.abs(V.mesh.comm.allreduce(local, op=MPI.SUM))).tolist()

    errors, sizes = norms(uh.x.array - reference.x.array), norms(reference.x.array)
    return ErrorNorms(*errors, *map(_ratio, errors, sizes))


def _ratio(error: float, size: float) -> float:
    if size == 0:
        return 0.0 if error == 0 else math.inf
    return error / size
