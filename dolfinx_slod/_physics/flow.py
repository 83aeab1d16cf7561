"""Time steps of Biot's equations, either to a tolerance or within the coarse spaces."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.balance import Balance
from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import (
    LoadSum,
    apply_form,
    dirichlet_data,
    num_owned_dofs,
    set_owned,
)
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._physics.checked_step import Loading, checked_step
from dolfinx_slod._physics.coarse_flow import CoarseFlow
from dolfinx_slod._physics.pressure_system import Biot, PressureSystem
from dolfinx_slod._space.coarse_space import CoarseSpace, levels_of

# An error estimate needs one digit.
_ESTIMATE_RTOL = 0.1
# A residual is a small difference of large terms, so the product with S in it needs more digits.
_RESIDUAL_RTOL = _ESTIMATE_RTOL**4
# This only ends an estimate that does not converge.
_MAX_ESTIMATE_STEPS = 1000


class Flow:
    """Advances both fields, and remembers the data to which the displacement last responded."""

    def __init__(
        self,
        forms: Biot,
        pressure: fem.Function,
        displacement: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        loads: list,
        pressure_bcs: Sequence[fem.DirichletBC],
        fluid_loads: list,
    ) -> None:
        self._forms, self.pressure, self._displacement = forms, pressure, displacement
        self._bcs, self._pressure_bcs, self.iterations = bcs, pressure_bcs, 0
        self._load = LoadSum(loads, forms.V, Compiler(), "load")
        self._inflow = LoadSum(fluid_loads, forms.Q, Compiler(), "fluid_load")
        self._stiffness, self._balance = Compiler().compile(forms.a), Balance()
        # _felt holds the load, the force of the pressure and the Dirichlet values of the last step.
        # _u is the displacement under them.
        self._felt, self._u = (
            np.zeros((3, num_owned_dofs(forms.V))),
            np.zeros(num_owned_dofs(forms.V)),
        )
        self._errors: Callable[[], tuple[float, float]] | None = None

    def solve_with(
        self,
        rtol: float | None,
        elastic: CoarseSpace,
        scalar: CoarseSpace,
        slowest: float | None = None,
    ) -> None:
        """Set the tolerance and the spaces, for the time step as it is now."""
        forms, self._rtol, self._spaces = self._forms, rtol, (elastic, scalar)
        self._equations = PressureSystem(forms, levels_of(elastic), levels_of(scalar), slowest)
        self._snapshot = Snapshot(forms.V.mesh, [forms.a, forms.relaxed])
        if rtol is None:
            self._coarse = CoarseFlow(elastic, scalar, self._equations.coupling, forms)

    def advance(self, steps: int) -> None:
        """Take the steps with the present data. If that fails, nothing has changed."""
        if self._snapshot.is_stale():
            raise StaleSpaceError("The coefficients have changed. Create a new problem.")
        if [self._equations.body, self._equations.fluid] != [*map(levels_of, self._spaces)]:
            self.solve_with(self._rtol, *self._spaces)
        system, body, fluid = self._equations, self._equations.body, self._equations.fluid
        p, u = self.pressure.x.array[: len(fluid.system.free)].copy(), self._u
        load, inflow = self._load.assemble(), system.dt * self._inflow.assemble()
        self._balance.require(body.system.body, body.system.null, load[:, None])
        held = (
            body.system.body.on_all_copies(dirichlet_data(self._forms.V, self._bcs))
            * ~body.system.free
        )
        drains = fluid.system.body.on_all_copies(dirichlet_data(self._forms.Q, self._pressure_bcs))
        # Differences are taken first, so that data which stays the same leaves no round-off.
        new = np.array([load, system.push(p), held]) - self._felt
        data, spent = Loading(load, inflow, drains, new[0] + new[1], new[2]), system.iterations
        with computing():
            if self._rtol is None:
                p, u, self._errors = self._galerkin_steps(data, p, held, steps)
            else:
                for _ in range(steps):
                    p, u, errors = checked_step(system, data, p, u, self._rtol)
                    data = replace(data, force=0 * load, moved=0 * load)
                self._errors = lambda: errors
        self.iterations += system.iterations - spent
        self._felt, self._u = (
            np.array([load, system.push(p), held]),
            np.where(body.system.free, u, held),
        )
        set_owned(self.pressure, p)
        set_owned(self._displacement, self._u)

    @property
    def error_estimates(self) -> tuple[float, float]:
        """The errors of the last step, relative to the whole pressure and displacement."""
        if self._errors is None:
            raise SLODError("There is no solution yet. Call solve() first.")
        return self._errors()

    def _galerkin_steps(
        self, data: Loading, p: NDArray, held: NDArray, steps: int
    ) -> tuple[NDArray, NDArray, Callable[[], tuple[float, float]]]:
        system = self._equations
        lifting = np.where(system.fluid.system.free, 0.0, data.drains - p)
        w = self._galerkin_response(data.force + system.push(lifting), data.moved)
        r = data.inflow - system.drained(p + lifting) - system.stored(lifting) - system.swell(w)
        p = p + lifting + (change := self._coarse.change(r))
        if steps > 2:
            p += self._coarse.change(data.inflow - system.drained(p), steps - 2)
        if steps > 1:
            p += (change := self._coarse.change(r := data.inflow - system.drained(p)))
        u = self._galerkin_response(load := data.load + system.push(p), held)
        return p, u, cache(partial(self._galerkin_errors, r, change, p, load, u))

    def _galerkin_response(self, load: NDArray, held: NDArray) -> NDArray:
        body = self._equations.body
        offset, u = body.system.motions.split_offset(held)
        forces = partial(apply_form, self._stiffness, self._forms.V)
        u = body.cg.lifted(load, u * ~body.system.free, forces, body.system.comm)
        return body.system.null.centred(u + offset)

    def _galerkin_errors(
        self, r: NDArray, change: NDArray, p: NDArray, load: NDArray, u: NDArray
    ) -> tuple[float, float]:
        system, body, spent = self._equations, self._equations.body, self._equations.iterations
        with computing():
            missed = system.solve(r - system.apply(change, _RESIDUAL_RTOL), _ESTIMATE_RTOL)
            error, norm = (abs(system.dot(x, system.apply(x, _ESTIMATE_RTOL))) for x in (missed, p))
            elastic = body.cg.estimate(
                load, body.system.motions.split_offset(u)[1], _MAX_ESTIMATE_STEPS
            )
        self.iterations += system.iterations - spent
        return float(np.sqrt(error / norm)) if error else 0.0, elastic.error
