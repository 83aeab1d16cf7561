"""Heat conduction in one coarse space that drives thermal stress in another."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.checks import is_function_in, space_of
from dolfinx_slod._fem.coarse_mesh import CoarseMesh
from dolfinx_slod._physics.fields import Field, as_field
from dolfinx_slod._physics.forms import eigenstrain_load, elasticity_form
from dolfinx_slod._physics.heat import HeatConduction
from dolfinx_slod._physics.materials import Material
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.create import create_coarse_space


class ThermoelasticProblem:
    """Linear thermoelasticity, in which the temperature acts on the body but not the reverse.

    The temperature solves ``capacity(Ṫ, q) + conduction(T, q) = heat_load(q)``, by backward Euler.
    The body follows without inertia, with the eigenstrain ``expansion (T - reference)``. Both
    coarse spaces are built here, for the data as it is now. Loads and Dirichlet values may change
    between solves, as in :class:`LinearProblem`.

    Args:
        V: The displacement space.
        material: The elastic material.
        expansion: The coefficient of thermal expansion, a scalar or a tensor.
        conduction: The bilinear form of conduction on a scalar space, with any convection term.
        coarse: The coarse mesh of both spaces.
        bcs: The supports.
        load: A mechanical load.
        temperature_bcs: The prescribed temperatures.
        heat_load: The linear form of heat sources and surface fluxes.
        capacity: The mass form of the heat capacity. Without it the problem is steady.
        dt: The time step, which goes with ``capacity``.
        initial_temperature: A number or a Function; by default the reference temperature.
        reference_temperature: The temperature at which the body is free of stress.
        rtol: The relative error allowed in each displacement, and in each step's change of
            temperature. ``None`` gives the Galerkin solutions.
        **space_options: Passed on to :func:`create_coarse_space`, for both spaces.

    Attributes:
        temperature: The present temperature.
        displacement: The present displacement.
        stress: The present stress, as UFL.
        von_mises: The present von Mises stress, as UFL.
        time: The time reached.
        heat_space: The coarse space of the temperature.
        elastic_space: The coarse space of the displacement.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        material: Material,
        expansion: Field,
        conduction: ufl.Form,
        coarse: CoarseMesh,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        load: Any = None,
        temperature_bcs: Sequence[fem.DirichletBC] = (),
        heat_load: ufl.Form | None = None,
        capacity: ufl.Form | None = None,
        dt: float | None = None,
        initial_temperature: float | fem.Function | None = None,
        reference_temperature: float = 0.0,
        rtol: float | None = 1e-3,
        **space_options: Any,
    ) -> None:
        a, Q = elasticity_form(V, material), space_of(conduction)
        if Q.mesh is not V.mesh or Q.value_shape != ():
            raise SLODError("conduction must be a form on a scalar space on the mesh of V.")
        if not all(Q._cpp_object.contains(bc.function_space) for bc in temperature_bcs):
            raise SLODError("temperature_bcs must be conditions on the space of conduction.")
        if (capacity is None) != (dt is None) or not (dt is None or 0 < dt < np.inf):
            raise SLODError("Give both capacity and a positive dt, or neither for a steady state.")
        if initial_temperature is not None and dt is None:
            raise SLODError("A steady state has no initial temperature. Give capacity and dt.")
        self.time, self._dt, self._reference = 0.0, dt, reference_temperature
        self.temperature = _initial(Q, initial_temperature, reference_temperature)
        self._rise = fem.Function(Q)
        self._rise.x.array[:] = self.temperature.x.array - reference_temperature
        self._heat = HeatConduction(
            self._rise,
            conduction,
            None if dt is None else fem.Constant(V.mesh, 1 / dt) * capacity,
            heat_load,
            list(temperature_bcs),
            reference_temperature,
            coarse,
            rtol,
            space_options,
        )
        self.heat_space = self._heat.space

        expansion = as_field(expansion, V.mesh, "expansion")
        mechanical = [] if load is None else list(load) if isinstance(load, Sequence) else [load]
        thermal = [eigenstrain_load(V, material, expansion * T) for T in self._heat.likely_rises()]
        self.elastic_space = create_coarse_space(
            a, coarse, bcs=bcs, loads=[*mechanical, *thermal], **space_options
        )
        eigenstrain = expansion * self._rise
        self.displacement = fem.Function(V, name="displacement")
        self._elastic = LinearProblem(
            a,
            [eigenstrain_load(V, material, eigenstrain), *mechanical],
            bcs=bcs,
            u=self.displacement,
            coarse_space=self.elastic_space,
            rtol=rtol,
        )
        self.stress = material.stress(self.displacement, eigenstrain)
        self.von_mises = material.von_mises(self.displacement, eigenstrain)

    def solve(self, steps: int = 1) -> tuple[fem.Function, fem.Function]:
        """Find the steady state, or advance in time if there is a capacity.

        Args:
            steps: The number of time steps, all with the present loads and Dirichlet values. The
                displacement is computed only after the last. With ``rtol=None`` the steps in
                between do not touch the fine mesh.

        Returns:
            ``temperature`` and ``displacement``, which the next call overwrites.
        """
        if not isinstance(steps, Integral) or steps < 1 or (self._dt is None and steps > 1):
            raise SLODError(f"steps must be a positive integer, and 1 if steady, not {steps!r}.")
        self._rise.x.array[:] = self.temperature.x.array - self._reference
        self._heat.advance(int(steps))
        self._elastic.solve()
        self.temperature.x.array[:] = self._rise.x.array + self._reference
        self.time += steps * (self._dt or 0.0)
        return self.temperature, self.displacement

    @property
    def error_estimates(self) -> tuple[float, float]:
        """The relative errors, in the energy norms, of the last thermal and elastic solve."""
        return self._heat.problem.error_estimate, self._elastic.error_estimate


def _initial(
    Q: fem.FunctionSpace, value: float | fem.Function | None, reference: float
) -> fem.Function:
    temperature = fem.Function(Q, name="temperature")
    if isinstance(value, fem.Function) and is_function_in(value, Q):
        temperature.x.array[:] = value.x.array
    elif value is None or isinstance(value, Real):
        temperature.x.array[:] = reference if value is None else value
    else:
        raise SLODError("initial_temperature must be a number, or a Function like the temperature.")
    return temperature
