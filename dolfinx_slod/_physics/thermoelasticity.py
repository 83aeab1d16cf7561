"""Heat conduction in one coarse space that drives thermal stress in another."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_slod._body.checks import require_same
from dolfinx_slod._errors import SLODError
from dolfinx_slod._patches.coarse_mesh import CoarseMesh
from dolfinx_slod._physics.coupled import CoupledProblem, as_list, is_time_step
from dolfinx_slod._physics.fields import Field, as_field
from dolfinx_slod._physics.forms import eigenstrain_load, elasticity_form
from dolfinx_slod._physics.heat import HeatConduction
from dolfinx_slod._physics.materials import Material
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.create import create_coarse_space


class ThermoelasticProblem(CoupledProblem):
    """This solves linear thermoelasticity, where the temperature acts on the body but not back.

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
        **space_options: These are passed on to :func:`create_coarse_space`, for both spaces.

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
        require_same(V.mesh.comm, "the options of the problem", (dt, rtol))
        a, reference = elasticity_form(V, material), reference_temperature
        initial = reference if initial_temperature is None else initial_temperature
        super().__init__(V, conduction, temperature_bcs, dt, initial, ("temperature", "conduction"))
        if (capacity is None) != (dt is None) or not (dt is None or is_time_step(dt)):
            raise SLODError("Give both capacity and a positive dt, or neither for a steady state.")
        if initial_temperature is not None and dt is None:
            raise SLODError("A steady state has no initial temperature. Give capacity and dt.")
        self.temperature, self._rise, self._reference = self._field, self._field.copy(), reference
        self._rise.x.array[:] -= reference
        self._heat = heat = HeatConduction(
            self._rise,
            conduction,
            None if dt is None else fem.Constant(V.mesh, 1 / dt) * capacity,
            heat_load,
            list(temperature_bcs),
            reference,
            coarse,
            rtol,
            space_options,
        )
        self.heat_space, expansion = heat.space, as_field(expansion, V.mesh, "expansion")

        def load_of(rise: fem.Function) -> ufl.Form:
            return eigenstrain_load(V, material, expansion * rise)

        loads = as_list(load)
        likely = [*loads, *map(load_of, heat.likely_rises())]
        self.elastic_space = W = create_coarse_space(
            a, coarse, bcs=bcs, loads=likely, **space_options
        )
        self._elastic = LinearProblem(
            a,
            [load_of(self._rise), *loads],
            bcs=bcs,
            u=self.displacement,
            coarse_space=W,
            rtol=rtol,
        )
        self.stress = material.stress(self.displacement, expansion * self._rise)
        self.von_mises = material.von_mises(self.displacement, expansion * self._rise)

    @property
    def error_estimates(self) -> tuple[float, float]:
        """These are the relative energy errors of the last thermal and elastic solves."""
        return self._heat.error_estimate, self._elastic.error_estimate

    def _advance(self, steps: int) -> None:
        self._rise.x.array[:] = self.temperature.x.array - self._reference
        self._heat.advance(steps)
        self._elastic.solve()
        self.temperature.x.array[:] = self._rise.x.array + self._reference
