"""The fine solution with no coarse space, from dolfinx's own matrix."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fem.checks import check_between, space_of
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.geometry import BoundingBox
from dolfinx_slod._fem.periodic import Periodicity
from dolfinx_slod._fem.petsc import destroying, multiply
from dolfinx_slod._fem.solver import CheckedSolver, SolverOptions
from dolfinx_slod._fem.vectors import (
    Load,
    LoadSum,
    dirichlet_data,
    free_dofs,
    node_coordinates,
    noise,
    right_hand_side,
    rigid_motions,
    set_owned,
)
from dolfinx_slod._fine.checked_cg import CheckedCG, Estimate
from dolfinx_slod._fine.lobpcg import refine_modes
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._fine.plain import Factorised, Multigrid
from dolfinx_slod._fine.reactions import reactions

# From so many unknowns on, by dimension, multigrid is far sooner than a factorisation.
_LARGE = {2: 3_000_000, 3: 50_000}
_MAX_STEPS = 1000
#: The relative error, in the energy norm, of a solution that counts as exact.
EXACT = 1e-8


def fine_solution(
    a: ufl.Form,
    L: Load | Sequence[Load],
    *,
    bcs: Sequence[fem.DirichletBC] | None,
    rtol: float = EXACT,
) -> fem.Function:
    """Solve on the fine mesh, and check the result.

    A small problem is factorised. A large one is solved by CG with algebraic multigrid, or
    factorised after all if that fails.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, an assembled vector, or a list of these, which is summed.
        bcs: The Dirichlet conditions.
        rtol: The relative error, in the energy norm, at which CG stops.
    """
    V, bcs, form = space_of(a), list(bcs or []), Compiler().compile(a)
    check_between("rtol", rtol, 0, 1)
    load = LoadSum(L, V, Compiler()).assemble(checked=False)
    if is_large(V):
        with suppress(ConvergenceError):
            plain = PlainSolver(a, bcs)
            return set_owned(fem.Function(V), plain.solve(load, rtol, may_factorise=False)[0])
    with destroying(assemble_matrix(form, bcs=bcs)) as A:
        A.assemble()
        return set_owned(fem.Function(V), solve_directly(A, right_hand_side(form, V, bcs, load)))


def is_large(V: fem.FunctionSpace) -> bool:
    """Whether multigrid suits the space better than a factorisation."""
    element, dim = V.ufl_element(), V.mesh.topology.dim
    if element.is_mixed or element.family_name != "P" or element.discontinuous:
        return False
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs > _LARGE.get(dim, np.inf)


def expected_seconds(V: fem.FunctionSpace, solves: int) -> float:
    """Roughly, the time of a :class:`PlainSolver` for so many loads."""
    unknowns = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    if is_large(V):
        return (4.5e-5 + 7e-6 * solves) * unknowns / V.mesh.comm.size
    factor = 2e-9 * unknowns**2 if V.mesh.topology.dim == 3 else 6e-9 * unknowns**1.5
    return (1e-5 * unknowns + factor) / V.mesh.comm.size


class PlainSolver:
    """A factorisation or multigrid, whichever suits the size, for any number of loads.

    Args:
        a: A form on a Lagrange space, with no motion that ``bcs`` leave loose.
        bcs: The Dirichlet conditions.
        periodic: The letters of the periodic axes.
    """

    def __init__(self, a: ufl.Form, bcs: Sequence[fem.DirichletBC], periodic: str = "") -> None:
        self._V = V = space_of(a)
        self._bcs = bcs
        self._box, self._x = BoundingBox.of(V.mesh), node_coordinates(V)
        self._periodic = Periodicity(V, periodic)
        self._free = self._periodic.average(1.0 - free_dofs(V, bcs)) == 0
        self.fine = self.assemble(a)

    @cached_property
    def cg(self) -> CheckedCG:
        """For :attr:`fine`."""
        if not is_large(self._V):
            return Factorised(self.fine, SolverOptions())
        nodes, box = self._x[: self._V.dofmap.index_map.size_local], self._box
        motions = rigid_motions((nodes - box.low) / box.size.max(), self._V.dofmap.index_map_bs)
        return Multigrid(self.fine, motions.T)

    def assemble(self, form: ufl.Form) -> MatrixOperator:
        """A bilinear form, as dolfinx assembles it."""
        A = assemble_matrix(Compiler().compile(form), kind="baij")
        A.assemble()
        return MatrixOperator(
            A, self._free, self._periodic, partial(noise, self._V, self._box, self._x)
        )

    def solve(
        self, load: NDArray, rtol: float, *, may_factorise: bool = True
    ) -> tuple[NDArray, Estimate]:
        """The solution for an assembled load and the present Dirichlet values, and its error."""
        lifting = dirichlet_data(self._V, self._bcs)
        # The energy of a solution may be nothing, as when a loose part of the body moves along.
        floor = 1e-6 * self.fine.energy_norm(lifting)[0]
        try:
            start = self.cg.start(load, lifting, ())
            return self.cg.refine(load, start, rtol, _MAX_STEPS, (), floor)
        except ConvergenceError:
            if not (may_factorise and isinstance(vars(self).get("cg"), Multigrid)):
                raise
        self.cg = Factorised(self.fine, SolverOptions())
        return self.solve(load, rtol)

    def reactions(self, load: NDArray, u: NDArray) -> NDArray:
        """As :meth:`LinearProblem.reactions`, for a solution of :meth:`solve`."""
        return reactions(self.cg, self._V, self._bcs, load, u)

    def modes(self, mass: ufl.Form, k: int, rtol: float) -> tuple[NDArray, NDArray]:
        """The k lowest eigenvalues, whose roots are within ``rtol``, and the modes as rows.

        The body may be free, as this shifts :attr:`fine` by a little of the mass.
        """
        M, comm = self.assemble(mass), self.fine.comm
        shift = self.fine.small_shift(M)
        self.fine = fine = self.fine.plus(shift, M)
        if k > (unknowns := comm.allreduce(int(np.sum(fine.free)))):
            raise SLODError(f"A mesh with {unknowns} unknowns has no {k} modes. Ask for fewer.")
        seeds = range(1, 1 + min(k + max(6, k // 2), unknowns))
        start = self.cg.precondition(np.array([fine.rough_load(seed) for seed in seeds]))
        start += [fine.rough_load(seed) / fine.diagonal for seed in seeds]
        values, shapes = refine_modes(self.cg, M, start, shift, np.full(k, rtol), _MAX_STEPS)
        return np.maximum(values[:k] - shift, 0.0), shapes[:k]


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
