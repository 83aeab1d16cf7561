"""Biot's poroelasticity, with the pressure in one coarse space and the displacement in another."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_slod._body.checks import check_between, check_form, require_same, space_of
from dolfinx_slod._errors import SLODError
from dolfinx_slod._method.method import Method
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, default_coarse_mesh
from dolfinx_slod._physics.coupled import CoupledProblem, as_list, is_time_step
from dolfinx_slod._physics.fields import Field, as_field, require_scalar
from dolfinx_slod._physics.flow import Flow
from dolfinx_slod._physics.forms import elasticity_form
from dolfinx_slod._physics.materials import Material
from dolfinx_slod._physics.pressure_system import Biot
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.create import create_coarse_space

# The step sizes of the trial run, in units of dt. Diffusion slows down as it goes, so they grow.
_TRIAL_STEPS = (1, 1, 3, 9, 27, 81, 243)
# The trial states only shape the spaces, so they can be rough, and a guess will do for the smallest
# eigenvalue of the preconditioned pressure system.
_TRIAL_RTOL, _TRIAL_SLOWEST = 0.1, 0.1


class PoroelasticProblem(CoupledProblem):
    """This solves linear poroelasticity, coupled both ways, by backward Euler from rest.

    With b(v, q) = ∫ α q div v, the body solves ``a(u, v) − b(v, p) = load(v)`` without inertia,
    and the fluid ``b(u̇, q) + storage(ṗ, q) + flow(p, q) = fluid_load(q)``. Loads and Dirichlet
    values may change between solves. With little storage and small steps, the elements must be a
    stable pair, such as degree 2 for u and 1 for p.

    Args:
        V: The displacement space.
        material: The drained material.
        biot_coefficient: α, a scalar.
        flow: The bilinear form of Darcy's law on a scalar space: diffusion with the mobility.
        coarse: The coarse mesh of both spaces.
        dt: The time step.
        storage: The mass form of one over Biot's modulus. By default there is none.
        bcs: The supports.
        load: A mechanical load, which the total stress balances.
        pressure_bcs: The prescribed pressures. The rest of the surface is sealed.
        fluid_load: The linear form of sources and inflows.
        initial_pressure: A number or a Function.
        rtol: The error allowed in each field, in the energy norm and at the nodes, relative to
            the smaller of the field and its change in the step. ``None`` gives the Galerkin
            solutions. Both spaces are then built to resolve the states of a trial run, which takes
            seven growing time steps on the fine mesh.
        **space_options: These are passed on to :func:`create_coarse_space`, for both spaces.

    Attributes:
        pressure: The present pressure.
        displacement: The present displacement.
        stress: The present total stress, σ(u) − α p I, as UFL.
        von_mises: The present von Mises stress, as UFL.
        time: The time reached.
        iterations: The CG steps on the coupled fine system so far, those of a trial run included.
        pressure_space: The coarse space of the pressure.
        elastic_space: The coarse space of the displacement.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        material: Material,
        biot_coefficient: Field,
        flow: ufl.Form,
        coarse: CoarseMesh,
        *,
        dt: float,
        storage: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        load: Any = None,
        pressure_bcs: Sequence[fem.DirichletBC] = (),
        fluid_load: ufl.Form | None = None,
        initial_pressure: float | fem.Function = 0.0,
        rtol: float | None = 1e-3,
        **space_options: Any,
    ) -> None:
        a = elasticity_form(V, material)
        super().__init__(V, flow, pressure_bcs, dt, initial_pressure, ("pressure", "flow"))
        if not is_time_step(dt):
            raise SLODError(f"dt must be a positive number, not {dt!r}.")
        with collective(V.mesh.comm):
            if rtol is not None:
                check_between("rtol", rtol, 0, 1)
        require_same(V.mesh.comm, "the options of the problem", (dt, rtol))
        self.pressure, Q = self._field, self._field.function_space
        if storage is not None:
            check_form(storage, 2, "storage", Q)
        require_scalar(biot_coefficient, "biot_coefficient")
        alpha = as_field(biot_coefficient, V.mesh, "biot_coefficient")
        forms = Biot(a, material, alpha, flow, storage, dt)
        data = list(bcs), as_list(load), list(pressure_bcs), as_list(fluid_load)

        states: list[fem.Function] = []
        self._trial_iterations = 0
        if rtol is None:
            states, self._trial_iterations = _trial_run(forms, self.pressure, data, space_options)
        elif Method.of(space_options.get("method", "enriched")).enriches:
            space_options = {"oversampling": 1, **space_options}

        likely = [*as_list(load), *map(forms.load_of, states)]
        self.elastic_space = create_coarse_space(a, coarse, bcs=bcs, loads=likely, **space_options)
        likely = [*as_list(fluid_load), *(ufl.action(forms.relaxed, p) for p in states)]
        self.pressure_space = create_coarse_space(
            forms.relaxed, coarse, bcs=pressure_bcs, loads=likely, **space_options
        )
        self._flow = Flow(forms, self.pressure, self.displacement, *data)
        self._flow.solve_with(rtol, self.elastic_space, self.pressure_space)
        identity = ufl.Identity(V.mesh.geometry.dim)
        self.stress = material.stress(self.displacement) - alpha * self.pressure * identity
        self.von_mises = material.von_mises(self.displacement)

    @property
    def iterations(self) -> int:
        """This counts the CG steps on the coupled fine system, including those of a trial run."""
        return self._trial_iterations + self._flow.iterations

    @property
    def error_estimates(self) -> tuple[float, float]:
        """These are the relative energy errors of the last pressure and displacement."""
        return self._flow.error_estimates

    def _advance(self, steps: int) -> None:
        self._flow.advance(steps)


def _rough_space(a: ufl.Form, **options: Any) -> CoarseSpace:
    """One layer of patches on the default cells, which is enough to precondition."""
    V = space_of(a)
    coarse = default_coarse_mesh(V.mesh, V.dofmap.index_map.size_global)
    return create_coarse_space(a, coarse, oversampling=1, **options)


def _trial_run(
    forms: Biot, start: fem.Function, data: tuple, space_options: dict[str, Any]
) -> tuple[list[fem.Function], int]:
    """Typical pressures from a rough fine run, and the number of CG steps that it took."""
    kept = {key: value for key, value in space_options.items() if key in ("free", "periodic")}
    trial = Flow(forms, start.copy(), fem.Function(forms.V), *data)
    (bcs, _, pressure_bcs, _), dt, states = data, float(forms.dt.value), []
    elastic = _rough_space(forms.a, bcs=bcs, **kept)
    for factor, repeats in groupby(_TRIAL_STEPS):
        forms.dt.value[...] = factor * dt
        scalar = _rough_space(forms.relaxed, bcs=pressure_bcs, **kept)
        trial.solve_with(_TRIAL_RTOL, elastic, scalar, _TRIAL_SLOWEST)
        for _ in repeats:
            trial.advance(1)
            states.append(trial.pressure.copy())
    forms.dt.value[...] = dt
    return states, trial.iterations
