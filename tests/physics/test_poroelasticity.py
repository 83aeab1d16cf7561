"""Biot's equations, against Terzaghi, Mandel and the coupled solution on the fine mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq

import dolfinx_slod as slod
import problems
from application_jobs.consolidation import errors, sandstone
from biot import FineBiot
from problems import largest, support, surface

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def block(shape, boxes, size=None):
    """E = 1 and ν = 0.2, with α = 1 and a unit mobility."""
    mesh = problems.box_mesh(shape, size=size)
    V, Q = fem.functionspace(mesh, ("P", 2, (2,))), fem.functionspace(mesh, ("P", 1))
    material, coarse = slod.IsotropicMaterial(E=1.0, nu=0.2), slod.create_coarse_mesh(mesh, boxes)
    return V, Q, (V, material, 1.0, slod.diffusion_form(Q, 1.0), coarse)


@pytest.mark.parametrize(
    ("rtol", "sides"), [(1e-3, "rollers"), (None, "rollers"), (None, "periodic")]
)
def test_terzaghis_column(rtol, sides):
    V, Q, arguments = block((4, 32), (1, 8), size=(0.125, 1))
    rollers = [support(V, name, component=0) for name in ("xmin", "xmax") if sides == "rollers"]
    compliance, storage, steps = 0.9, 0.3, 20 if rtol else 100
    problem = slod.PoroelasticProblem(
        *arguments,
        storage=slod.mass_form(Q, storage),
        dt=0.1 / steps,
        bcs=[support(V, "ymin"), *rollers],
        pressure_bcs=[support(Q, "ymax")],
        load=-ufl.TestFunction(V)[1] * surface(V.mesh, "ymax"),
        rtol=rtol,
        periodic=None if rollers else "x",
    )
    p, u = problem.solve(steps)
    k, start = (np.arange(200) + 0.5) * np.pi, compliance / (compliance + storage)
    # Each term decays as backward Euler makes it.
    terms = 2 * start * np.sin(k) / k * (1 + k**2 / (compliance + storage) * 0.1 / steps) ** -steps
    assert (
        largest(p.x.array - np.cos(np.outer(Q.tabulate_dof_coordinates()[:, 1], k)) @ terms) < 1e-3
    )
    assert largest(u.x.array) == pytest.approx(compliance * (1 - terms @ (np.sin(k) / k)), rel=2e-3)
    assert problem.time == pytest.approx(0.1) and max(problem.error_estimates) < 2e-3


def test_the_pressure_in_mandels_slab_first_rises():
    V, Q, arguments = block((24, 4), (6, 1), size=(1, 0.25))
    roots = [
        brentq(lambda b: np.tan(b) - 0.8 / 0.3 * b, n * np.pi + 0.1, (n + 0.5) * np.pi - 1e-9)
        for n in range(200)
    ]
    b, plate, shear = np.array(roots), support(V, "ymax", component=1), 1 / 2.4
    bcs = [support(V, "xmin", component=0), support(V, "ymin", component=1), plate]
    problem = slod.PoroelasticProblem(
        *arguments, dt=0.005, bcs=bcs, pressure_bcs=[support(Q, "xmax")]
    )
    centre = []
    for step in range(1, 17):
        decay = np.sin(b) / (b - np.sin(b) * np.cos(b)) * np.exp(-(b**2) * step * 0.005 / 0.9)
        plate.g.value[...] = 0.25 / shear * (0.5 * decay @ np.cos(b) - 0.4)
        centre.append(largest(problem.solve()[0].x.array))
        assert centre[-1] == pytest.approx(decay @ (1 - np.cos(b)), rel=0.015)
    assert max(centre) > 1.04 * centre[0] > 0.5


@pytest.mark.parametrize("rtol", [1e-3, None])
@pytest.mark.parametrize(
    "options", [{}, {"storage": 0, "dt": 1e-9}, {"degree": 1, "soft_pores": 1}], ids=str
)
def test_sandstone_follows_the_fine_mesh_at_every_step(options, rtol):
    arguments, keywords = sandstone(32, 32, **options)
    coarse, fine = (
        slod.create_coarse_mesh(arguments[0].mesh, (8, 8)),
        FineBiot(*arguments, **keywords),
    )
    problem = slod.PoroelasticProblem(*arguments, coarse, rtol=rtol, **keywords)
    for steps in (1, 1, 1, 2 if rtol else 50):
        found = errors(arguments, problem.solve(steps), fine.solve(steps))
        assert max(found) < (2e-3 if rtol else 1e-2)
    assert problem.iterations > 0


def test_changing_data_and_steps_that_stay_coarse():
    arguments, keywords = sandstone(16, 16)
    V, Q = arguments[0], arguments[3].arguments()[0].ufl_function_space()
    factor, keywords["pressure_bcs"] = fem.Constant(V.mesh, 1.0), [support(Q, "ymax", 0.2)]
    keywords["load"] = factor * keywords["load"]
    coarse, fine = slod.create_coarse_mesh(V.mesh, (4, 4)), FineBiot(*arguments, **keywords)
    checked, one, many = (
        slod.PoroelasticProblem(*arguments, coarse, rtol=r, **keywords) for r in (1e-3, None, None)
    )
    for factor.value, keywords["pressure_bcs"][0].g.value[...] in ((1.0, 0.2), (3.0, -1.0)):
        exact = fine.solve(5)
        assert max(errors(arguments, checked.solve(5), exact)) < 2e-3
        for _ in range(5):
            one.solve()
        assert max(errors(arguments, many.solve(5), (one.pressure, one.displacement))) < 1e-8


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_free_sealed_block_swells_by_what_flows_in(rtol):
    V, Q, arguments = block((8, 8), (2, 2))
    source = 2 * ufl.TestFunction(Q) * ufl.dx
    problem = slod.PoroelasticProblem(*arguments, dt=0.1, fluid_load=source, free=True, rtol=rtol)
    problem.solve()
    p, u = problem.solve(2)
    assert largest(u.x.array - 0.3 * (V.tabulate_dof_coordinates()[:, :2] - 0.5).ravel()) < 2e-4
    assert largest(p.x.array - 0.6 / (2 * 1.2 * 0.6)) < 1e-3


def test_refusals():
    V, Q, arguments = block((4, 4), (2, 2))
    with pytest.raises(slod.SLODError, match="dt must be"):
        slod.PoroelasticProblem(*arguments, dt=0.0)
    with pytest.raises(slod.SLODError, match="pressure_bcs must be"):
        slod.PoroelasticProblem(*arguments, dt=1.0, pressure_bcs=[support(V, "all")])
    with pytest.raises(slod.SLODError, match="cannot swell"):
        slod.PoroelasticProblem(*arguments, dt=1.0, bcs=[support(V, "all")])
    with pytest.raises(slod.SLODError, match="rtol must be"):
        slod.PoroelasticProblem(*arguments, dt=1.0, rtol=0.0)
    weight = ufl.TestFunction(V)[1] * ufl.dx
    with pytest.raises(slod.SLODError, match="balance"):
        slod.PoroelasticProblem(*arguments, dt=1.0, free=True, load=weight).solve()
    storage = fem.Constant(V.mesh, 1.0)
    problem = slod.PoroelasticProblem(
        *arguments, dt=1.0, bcs=[support(V, "all")], storage=slod.mass_form(Q, storage)
    )
    storage.value = 2.0
    with pytest.raises(slod.StaleSpaceError):
        problem.solve()
