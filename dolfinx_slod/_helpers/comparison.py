"""The fine solution, and errors against it."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fem.comm import collective
from dolfinx_slod._fem.petsc import destroying, multiply
from dolfinx_slod._fem.solver import CheckedSolver

type Load = ufl.Form | la.Vector | PETSc.Vec | fem.Function | Sequence[Load]


def fine_solution(a: ufl.Form, L: Load, *, bcs: Sequence[fem.DirichletBC] | None) -> fem.Function:
    """Solve on the fine mesh with a sparse Cholesky factorisation, and check the result.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, an assembled vector, or a list of these, which is summed.
        bcs: The Dirichlet conditions.
    """
    V, bcs = space_of(a), list(bcs or [])
    form, u, b = fem.form(a), fem.Function(V), fem.Function(V)
    fem.apply_lifting(b.x.array, [form], [bcs])
    b.x.scatter_reverse(la.InsertMode.add)
    load = assemble_load(L, V)
    b.x.array[: load.size] += load
    for bc in bcs:
        bc.set(b.x.array)
    with ExitStack() as stack:
        A = assemble_matrix(form, bcs=bcs)
        stack.callback(A.destroy)
        A.assemble()
        u.x.array[: load.size] = solve_directly(A, b.x.array[: load.size])
    u.x.scatter_forward()
    return u


def space_of(a: ufl.Form) -> fem.FunctionSpace:
    """The space of a bilinear form."""
    spaces = [v.ufl_function_space() for v in a.arguments()] if isinstance(a, ufl.Form) else []
    if len(spaces) != 2 or spaces[0] != spaces[1]:
        raise SLODError("a must be a bilinear UFL form, not compiled, on one function space.")
    return spaces[0]


def assemble_load(L: Load, V: fem.FunctionSpace) -> NDArray:
    """The owned entries of a load vector."""
    size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    if isinstance(L, list | tuple):
        return sum((assemble_load(part, V) for part in L), np.zeros(size))
    if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty()):
        return np.zeros(size)
    if isinstance(L, ufl.Form):
        if [v.ufl_function_space() for v in L.arguments()] != [V]:
            raise SLODError("L must be a linear form on the same function space as a.")
        L = fem.assemble_vector(fem.form(L))
        L.scatter_reverse(la.InsertMode.add)
    with collective(V.mesh.comm):
        vector = L.x if isinstance(L, fem.Function) else L
        if isinstance(vector, la.Vector):
            entries = vector.array[: vector.index_map.size_local * vector.block_size]
        elif isinstance(vector, PETSc.Vec):
            entries = vector.array_r
        else:
            raise SLODError(f"L must be a UFL form or an assembled vector: {type(L).__name__}.")
        if entries.size != size:
            raise SLODError("The load vector was assembled on another function space than a.")
    return entries.copy()


def solve_directly(A: PETSc.Mat, rhs: NDArray) -> NDArray:
    """Solve with MUMPS, from and to owned entries. Refuse a singular or indefinite matrix."""
    with suppress(ConvergenceError), destroying(CheckedSolver(A, name="direct")) as solver:
        if not solver.negative_pivots:
            # One step of refinement measures the error. Round-off hides a zero pivot, but then
            # the correction is as large as the solution.
            x = solver.solve_array(rhs)
            correction = solver.solve_array(rhs - multiply(A, x))
            error, size = A.comm.tompi4py().allreduce(np.array([correction @ correction, x @ x]))
            if error <= 1e-8 * size:
                return x + correction
    raise ConvergenceError(
        "The direct solve failed: the matrix is singular or indefinite. Check that the supports "
        "hold every piece of the body, that the form is symmetric with a positive stiffness, and "
        "that the load is finite."
    )


@dataclass(frozen=True)
class ErrorNorms:
    """The norms of an error, as they are and divided by those of the reference.

    ``h1`` is the seminorm, and ``energy`` is √a(e, e).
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
        if not isinstance(u, fem.Function) or not _same_dofs(u.function_space, V):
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


def _same_dofs(V: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    return V.mesh is other.mesh and V.ufl_element() == other.ufl_element()


def _ratio(error: float, size: float) -> float:
    if size == 0:
        return 0.0 if error == 0 else math.inf
    return error / size
