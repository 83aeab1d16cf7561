"""Neither an offset nor an earlier step hides what is new in a solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, inner

import dolfinx_slod as slod
from problems import blotches, diffusion, direct, elasticity, largest, off

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def heated_plate(cells):
    """A spot of heat that moves over an insulated plate: the forms, the old state, the spot."""
    p = diffusion((cells, cells), contrast=1, clamped=[])
    u, v, x = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), ufl.SpatialCoordinate(p.mesh)
    centre, old = fem.Constant(p.mesh, 0.2), fem.Function(p.V)
    source = 2000 * ufl.exp(-((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2) / 0.03**2)
    return *ufl.system((u - old) / 1e-3 * v * dx + p.a - source * v * dx), old, centre


@pytest.mark.parametrize(
    ("anew", "cells", "steps"), [pytest.param(False, 96, 50, marks=pytest.mark.slow), (True, 40, 8)]
)
@pytest.mark.parametrize("start", ["uniform", "uneven"])
def test_heat_steps_from_room_temperature(anew, cells, steps, start):
    a, L, old, centre = heated_plate(cells)

    def rise(Problem):
        old.interpolate(lambda x: 293 + (start == "uneven") * 30 * np.cos(np.pi * x[1]))
        first, problem = old.x.array.copy(), Problem(a, L)
        for step in range(steps):
            centre.value = 0.2 + 0.012 * step
            old.x.array[:] = (Problem(a, L) if anew else problem).solve().x.array
        return old.x.array - first

    assert off(rise(slod.LinearProblem), rise(direct)) < 2e-3


@pytest.mark.three_ranks
def test_a_wall_between_air_films_in_kelvin():
    p = diffusion((128, 128), simplex=True, clamped=[])
    u, v, x = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), ufl.SpatialCoordinate(p.mesh)
    warm, cold = ufl.conditional(x[0] < 1e-9, 7.7, 0), ufl.conditional(x[0] > 1 - 1e-9, 25, 0)
    a = slod.diffusion_form(p.V, blotches(p.mesh, 50, 0.04)) + (warm + cold) * u * v * ufl.ds
    L = (293 * warm + 273 * cold) * v * ufl.ds
    problem, exact = slod.LinearProblem(a, L), direct(a, L).solve()
    assert largest(problem.solve().x.array - exact.x.array) < 0.05
    error = slod.error_norms(problem.u, exact, a).relative_energy
    assert error <= problem.error_estimate < 10 * error


@pytest.mark.parametrize(
    ("anew", "cells", "steps"),
    [pytest.param(False, 20, 400, marks=[pytest.mark.slow, pytest.mark.serial]), (True, 6, 25)],
)
def test_a_newmark_loop(anew, cells, steps):
    p, dt = elasticity((8 * cells, cells), size=(8, 1), clamped=["xmin"]), 0.005
    u, v, x = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), ufl.SpatialCoordinate(p.mesh)
    guess, force = fem.Function(p.V), fem.Constant(p.mesh, 0.0)
    material = slod.IsotropicMaterial(E=blotches(p.mesh, 2e3, 2e2), nu=0.3)
    a = 4 / dt**2 * inner(u, v) * dx + slod.elasticity_form(p.V, material)
    L = (
        4 / dt**2 * inner(guess, v) * dx
        + ufl.conditional(x[0] > 8 - 1e-9, force, 0) * v[1] * ufl.ds
    )

    def march(Problem):
        problem = Problem(a, L, bcs=p.bcs)
        position, speed, rate = np.zeros((3, guess.x.array.size))
        for step in range(1, steps + 1):
            force.value = np.sin(np.pi * min(step * dt / 0.5, 1))
            guess.x.array[:] = position + dt * speed + dt**2 / 4 * rate
            position = (Problem(a, L, bcs=p.bcs) if anew else problem).solve().x.array.copy()
            rate, before = 4 / dt**2 * (position - guess.x.array), rate
            speed = speed + dt / 2 * (rate + before)
        return position, speed

    assert max(map(off, march(slod.LinearProblem), march(direct))) < 2e-3


def test_the_strain_of_a_body_that_soft_springs_let_travel():
    p = elasticity((40, 40), clamped=[])
    a, L = p.a + slod.mass_form(p.V, 1e-5), slod.point_load(p.V, (1, 1), (1, 0.3))
    found, exact = slod.LinearProblem(a, L).solve(), slod.fine_solution(a, L, bcs=[])
    assert slod.error_norms(found, exact, p.a).relative_energy < 1.5e-3


def test_a_small_change_of_a_static_load():
    p = elasticity((32, 32), clamped=["xmin"])
    extra = fem.Function(p.V).x
    problem = slod.LinearProblem(p.a, [p.L, extra], bcs=p.bcs, rtol=1e-4)
    before = problem.solve().x.array.copy()
    assert (problem.solve().x.array == before).all() and problem.iterations == 0
    extra.array[:] = slod.point_load(p.V, (0.6, 0.4), (1e-3, 0)).array
    exact = slod.fine_solution(p.a, [p.L, extra], bcs=p.bcs).x.array
    assert off(problem.solve().x.array - before, exact - before) < 1e-3


def test_a_loop_that_comes_to_rest_ends_at_round_off():
    p = diffusion((32, 32), clamped=[])
    old = fem.Function(p.V)
    old.interpolate(lambda x: 293 + x[0])
    storage = slod.mass_form(p.V, 1.0)
    problem = slod.LinearProblem(p.a + storage, ufl.action(storage, old), u=old)
    for _ in range(20):
        problem.solve()
    assert largest(old.x.array - 293.5) < 1e-6 and problem.iterations <= 3
