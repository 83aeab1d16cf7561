"""Solving the load cases of an effective tensor, and comparing their energies."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._fem.checks import space_of
from dolfinx_slod._fem.coarse_mesh import CoarseMesh
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.vectors import LoadSum, apply_action, num_owned_dofs, set_owned, supports_on
from dolfinx_slod._fine.reference import EXACT, PlainSolver
from dolfinx_slod._physics.sample_conditions import Conditions
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.create import create_coarse_space


class CaseSolver:
    """Solves load cases that share their conditions, given as their affine fields.

    With periodic sides the unknown is the fluctuation, and the affine field makes the load.
    """

    def __init__(
        self,
        a: ufl.Form,
        cases: list[fem.Function],
        group: Conditions,
        coarse: CoarseMesh,
        rtol: float | None,
        options: dict[str, Any],
    ) -> None:
        self._a, self._V, self._rtol, self._periodic = a, space_of(a), rtol, bool(group.periodic)
        self._affine, V = cases[0].copy(), self._V
        self._load = [-ufl.action(a, self._affine)] if group.periodic else []
        self._bcs = supports_on(fem.Function(V) if group.periodic else self._affine, group.held)
        self.dim = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        self._plain: PlainSolver | None = None
        if options.get("method") == "fine":
            self._plain = PlainSolver(a, self._bcs, group.periodic)
            return
        common: dict[str, Any] = {"bcs": self._bcs, "periodic": group.periodic}
        space: dict[str, Any] = {"coarse_mesh": coarse}
        if rtol is None or options:
            data: dict[str, Any] = {"dirichlet_values": cases[1:]}
            if group.periodic:
                data = {"loads": [ufl.action(a, field.copy()) for field in cases]}
            chosen = options if rtol is None else _cheapest(options, rtol) | options
            space = {"coarse_space": create_coarse_space(a, coarse, **chosen, **common, **data)}
        self._problem = LinearProblem(a, self._load, rtol=rtol, **common, **space)

    def solve(self, field: fem.Function, least_energy: float) -> float:
        """Turn an affine field into the solution, and return its relative error."""
        self._affine.x.array[:] = field.x.array
        rtol = self._rtol
        while True:
            u, error = self._solution(rtol)
            field.x.array[:] = u.x.array + self._periodic * self._affine.x.array
            if not self._periodic:
                return error
            # In a porous cell, the fluctuation can have far more energy than the whole field.
            own, whole = energy_products(self._a, [u, field]).diagonal()
            ratio = float(np.sqrt(abs(own) / max(whole, least_energy)))
            if rtol is None or self._rtol is None or error * ratio <= self._rtol:
                return error * ratio
            rtol = min(rtol, self._rtol / ratio) / 2

    def _solution(self, rtol: float | None) -> tuple[fem.Function, float]:
        if self._plain is not None:
            load = LoadSum(self._load, self._V, Compiler()).assemble()
            values, estimate = self._plain.solve(load, rtol or EXACT)
            return set_owned(fem.Function(self._V), values), estimate.error
        problem = self._problem
        if rtol != self._rtol:
            keywords: dict[str, Any] = {"bcs": self._bcs, "coarse_space": problem.coarse_space}
            problem = LinearProblem(self._a, self._load, u=problem.u, rtol=rtol, **keywords)
        problem.solve()
        if not problem.factorised:
            self.dim = problem.coarse_space.dim
        return problem.u, problem.error_estimate


def _cheapest(space_options: dict[str, Any], rtol: float) -> dict[str, Any]:
    """The defaults of a space that CG follows."""
    if space_options.get("method", "enriched") == "enriched" and "tolerance" not in space_options:
        return {"oversampling": 1, "tolerance": rtol}
    return {"tolerance": rtol}


def energy_products(a: ufl.Form, fields: list[fem.Function]) -> NDArray[np.float64]:
    """The matrix of all ``a(u_i, u_j)``."""
    V = fields[0].function_space
    owned = np.array([field.x.array[: num_owned_dofs(V)] for field in fields])
    products = V.mesh.comm.allreduce(
        np.array([owned @ apply_action(a, u, Compiler()) for u in owned])
    )
    return (products + products.T) / 2
