"""Solving the load cases of an effective tensor, and comparing their energies."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import apply_action, set_owned, supports_on
from dolfinx_slod._fine.answers import relative_to_all, solve_all
from dolfinx_slod._fine.checked_cg import Task
from dolfinx_slod._fine.reference import EXACT, reference_work
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._method.method import Method
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, default_coarse_mesh
from dolfinx_slod._physics.sample_conditions import Conditions
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.create import create_coarse_space

# An entry under this share of the uniform field's energy counts as zero.
_NOTHING = 1e-10
# The cost model of the fine system counts this many digits of accuracy as one solve.
_DIGITS_PER_SOLVE = 3
# A repeated solve aims this many times lower than it must, so that one repeat is usually enough.
_MARGIN = 2


class CaseSolver:
    """Solves load cases that share their conditions, given as their affine fields.

    With periodic sides the unknown is the fluctuation, and the affine field makes the load.

    Attributes:
        dim: The dimension of the coarse space, or of the fine space if there is none.
        route: The preconditioner, as :attr:`LinearProblem.route` names it.
    """

    def __init__(
        self,
        a: ufl.Form,
        cases: list[fem.Function],
        group: Conditions,
        coarse: CoarseMesh | None,
        rtol: float | None,
        options: dict[str, Any],
    ) -> None:
        self._a, self._body, self._rtol, V = a, group.body, rtol, group.body.V
        axes, nodes = group.body.periodic.axes, V.dofmap.index_map.size_global
        self.dim, self.route = nodes * V.dofmap.index_map_bs, "coarse_space"
        self._cg: FineSolver | None = None
        if options.get("method") == "fine" or (coarse is None and rtol is not None and not options):
            work = Work(len(cases) * -np.log10(rtol or EXACT) / _DIGITS_PER_SOLVE, len(cases))
            with computing():
                system = FineForm(a, group.body).system()
                self._cg = system.solver(reference_work(V, work) if options else work)
            return
        coarse, self._affine = coarse or default_coarse_mesh(V.mesh, nodes), cases[0].copy()
        self._load = [-ufl.action(a, self._affine)] if axes else []
        self._bcs = supports_on(fem.Function(V) if axes else self._affine, ~group.body.unheld)
        common: dict[str, Any] = {"bcs": self._bcs, "periodic": axes}
        space: dict[str, Any] = {"coarse_mesh": coarse}
        if rtol is None or options:
            data: dict[str, Any] = {"dirichlet_values": cases[1:]}
            if axes:
                data = {"loads": [ufl.action(a, field.copy()) for field in cases]}
            chosen = options if rtol is None else _cheapest(options, rtol) | options
            space = {"coarse_space": create_coarse_space(a, coarse, **chosen, **common, **data)}
        self._problem = LinearProblem(a, self._load, rtol=rtol, **common, **space)

    def solve(self, fields: list[fem.Function]) -> NDArray:
        """Turn affine fields into the solutions, and return their relative errors."""
        affine, errors = [self._owned(field).copy() for field in fields], np.zeros(len(fields))
        rtols = dict.fromkeys(range(len(fields)), self._rtol)
        while rtols:
            solutions = self._solutions([affine[k] for k in rtols], [*rtols.values()])
            for (k, rtol), (u, error) in zip([*rtols.items()], solutions, strict=True):
                ratio = 1.0
                if self._body.periodic:
                    # In a porous cell, the fluctuation can have far more energy than the field.
                    own, whole, uniform = self._energies([u, affine[k] + u, affine[k]]).diagonal()
                    ratio, u = np.sqrt(abs(own) / max(whole, _NOTHING * uniform)), affine[k] + u
                set_owned(fields[k], u)
                errors[k] = error * ratio
                if rtol is None or self._rtol is None or errors[k] <= self._rtol or ratio == 1:
                    del rtols[k]
                else:
                    rtols[k] = min(rtol, self._rtol / ratio) / _MARGIN
        return errors

    def energy_products(self, fields: list[fem.Function]) -> NDArray[np.float64]:
        """The matrix of all ``a(u_i, u_j)``."""
        return self._energies([self._owned(field) for field in fields])

    def _owned(self, field: fem.Function) -> NDArray:
        return field.x.array[: len(self._body.free)]

    def _energies(self, fields: list[NDArray]) -> NDArray:
        rows = [[v @ forces for v in fields] for forces in map(self._forces, fields)]
        products = self._body.comm.allreduce(np.array(rows))
        return (products + products.T) / 2

    def _forces(self, u: NDArray) -> NDArray:
        return self._cg.fine.multiply(u) if self._cg else apply_action(self._a, u, Compiler())

    def _solutions(
        self, affine: list[NDArray], rtols: list[float | None]
    ) -> list[tuple[NDArray, float]]:
        if (cg := self._cg) is None:
            return [*map(self._in_space, affine, rtols)]
        zero, tasks = np.zeros(len(affine[0])), []
        with computing():
            for field, rtol in zip(affine, rtols, strict=True):
                load, held = (-self._forces(field), zero) if self._body.periodic else (zero, field)
                tasks.append(Task(load, held, relative_to_all(cg, held, rtol or EXACT)))
            results, self.route = solve_all(cg, tasks), cg.route
        return [(cg.fine.null.centred(u), found.error) for u, found in results]

    def _in_space(self, affine: NDArray, rtol: float | None) -> tuple[NDArray, float]:
        set_owned(self._affine, affine)
        problem = self._problem
        if rtol != self._rtol:
            keywords: dict[str, Any] = {"bcs": self._bcs, "coarse_space": problem.coarse_space}
            problem = LinearProblem(self._a, self._load, u=problem.u, rtol=rtol, **keywords)
        elif rtol is not None and not self._body.periodic:
            set_owned(problem.u, affine)  # A good start, as it is exact for a uniform sample.
        u, self.dim = self._owned(problem.solve()), problem.coarse_space.dim
        return u.copy(), problem.error_estimate


def _cheapest(space_options: dict[str, Any], rtol: float) -> dict[str, Any]:
    """Default options for a space that need not be accurate, as CG corrects its solutions."""
    if (
        Method.of(space_options.get("method", "enriched")).enriches
        and "tolerance" not in space_options
    ):
        return {"oversampling": 1, "tolerance": rtol}
    return {"tolerance": rtol}
