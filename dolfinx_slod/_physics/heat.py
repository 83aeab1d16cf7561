"""Heat conduction in a coarse space: the thermal half of thermoelasticity."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._patches.coarse_mesh import CoarseMesh
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.coarse_space import levels_of
from dolfinx_slod._space.create import create_coarse_space

# The steps of the trial run whose temperatures become loads of the elastic space. Diffusion slows
# down as it goes, so they grow geometrically.
_SNAPSHOTS = (1, 4, 16, 64)


class HeatConduction:
    """Backward Euler steps, or the steady state if there is no ``storage`` (capacity over dt).

    The unknown is the ``rise`` above the reference temperature, so that a large offset such as
    293 K costs no accuracy.
    """

    def __init__(
        self,
        rise: fem.Function,
        conduction: ufl.Form,
        storage: ufl.Form | None,
        load: ufl.Form | None,
        bcs: Sequence[fem.DirichletBC],
        reference: float,
        coarse: CoarseMesh,
        rtol: float | None,
        space_options: dict[str, Any],
    ) -> None:
        Q = rise.function_space
        self._rise, self._storage, self._bcs, self._reference = rise, storage, bcs, reference
        self._prescribed = fem.Function(Q)
        self._read_prescribed()
        shifted = [fem.dirichletbc(self._prescribed, np.array(bc.dof_indices()[0])) for bc in bcs]

        sources = [] if load is None else [load]
        if reference:
            # Only terms without a gradient, such as convection, feel the reference temperature.
            offset = {conduction.arguments()[1]: fem.Constant(Q.mesh, -float(reference))}
            sources.append(expand_derivatives(ufl.replace(conduction, offset)))
        a, stored, likely = conduction, [], []
        if storage is not None:
            a, stored = conduction + storage, [ufl.action(storage, rise)]
            # The stored heat is as rough as the capacity, which plain polynomials would miss.
            likely = [ufl.action(storage, T) for T in (*_linear_fields(Q), rise.copy())]
            space_options = {"degree": 2, **space_options}
        self.space = create_coarse_space(
            a, coarse, bcs=shifted, loads=sources + likely, **space_options
        )
        common: dict[str, Any] = {"bcs": shifted, "coarse_space": self.space}
        self.problem = self._galerkin = LinearProblem(a, sources + stored, rtol=None, **common)
        if rtol is not None:
            # The unknown is the change in a step. Errors relative to the whole temperature would
            # add up over many small steps.
            flow = [-ufl.action(conduction, rise)] if stored else []
            self.problem = LinearProblem(a, sources + flow, rtol=rtol, **common)
        self._projected: tuple[int, Any] = (-1, None)

    @property
    def error_estimate(self) -> float:
        """The estimated relative error of the last solve."""
        return self.problem.error_estimate

    def advance(self, steps: int) -> None:
        """Take the steps with the present data."""
        rise = self._rise.x.array
        self._read_prescribed()
        if self.problem is self._galerkin or self._storage is None:
            if steps > 1:
                self._galerkin_steps(steps - 1)
            rise[:] = self.problem.solve().x.array
            return
        self._prescribed.x.array[:] -= rise
        for _ in range(steps):
            rise += self.problem.solve().x.array
            self._prescribed.x.array[:] = 0
        self._read_prescribed()

    def likely_rises(self) -> list[fem.Function]:
        """Typical temperature rises, from a trial run with the present data."""
        if self._storage is None:
            return [self._galerkin.solve().copy()]
        rises, start = _linear_fields(self._rise.function_space)[:1], self._rise.x.array.copy()
        for steps in np.diff(_SNAPSHOTS, prepend=0).tolist():
            self._galerkin_steps(steps)
            rises.append(self._rise.copy())
        self._rise.x.array[:] = start
        return rises

    def _galerkin_steps(self, steps: int) -> None:
        """Take Galerkin steps. After the first, each change follows from the last in the space."""
        W, increment = self.space, self._rise.copy()
        storage = cast(ufl.Form, self._storage)
        self._rise.x.array[:] = self._galerkin.solve().x.array
        increment.x.array[:] = self._rise.x.array - increment.x.array
        if self._projected[0] != W.revision:
            self._projected = (W.revision, W.project(storage))
        stored, solver = W.restrict(ufl.action(storage, increment)), levels_of(W).solver
        change, total = W.stiffness.createVecs()
        for _ in range(steps - 1):
            change.array_w[:] = solver.solve_array(stored.array_r.copy())
            total.axpy(1.0, change)
            self._projected[1].mult(change, stored)
        self._rise.x.array[:] += W.prolong(total).x.array

    def _read_prescribed(self) -> None:
        values = self._prescribed.x.array
        values[:] = self._reference
        for bc in self._bcs:
            bc.set(values)
        values -= self._reference


def _linear_fields(Q: fem.FunctionSpace) -> list[fem.Function]:
    """The constant 1, and each coordinate scaled to run from 0 to 1."""
    low, high = bounding_box(Q.mesh)
    scaled: NDArray = (Q.tabulate_dof_coordinates()[:, : len(low)] - low) / (high - low)
    fields = [fem.Function(Q) for _ in range(1 + len(low))]
    for field, values in zip(fields, (1.0, *scaled.T), strict=True):
        field.x.array[:] = values
    return fields
