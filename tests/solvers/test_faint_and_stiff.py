"""Terms that are far fainter or far stiffer than the rest of a form must not spoil the answer."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.elements import ElementAssembler
from problems import diffusion, direct, elasticity, largest, off, random_image, support, surface

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")
SPECKLES = np.where(np.random.default_rng(0).random((40, 40)) < 0.3, 100.0, 1.0)


def with_sink(sink):
    """A problem that the constant 1 / sink solves exactly."""
    p = diffusion((40, 40), contrast=2, clamped=[])
    p.a += slod.mass_form(p.V, sink)
    return p


@pytest.mark.three_ranks
@pytest.mark.parametrize(("sink", "rtol"), [(3e-9, 1e-3), (1e-10, 1e-3), (1e-7, 1e-7)])
def test_a_faint_sink_gives_its_exact_solution(sink, rtol):
    p = with_sink(sink)
    assert largest(sink * slod.LinearProblem(p.a, p.L, rtol=rtol).solve().x.array - 1) < rtol


def test_dolfinx_sees_and_corrects_a_changed_matrix_in_the_answer(monkeypatch):
    exact = ElementAssembler.matrices

    def slightly_off(self, *args, **options):
        elements = exact(self, *args, **options)
        table = elements.table + 1e-13 * np.eye(4)[:, :, None, None]
        return replace(elements, table=table, split=None)

    monkeypatch.setattr(ElementAssembler, "matrices", slightly_off)
    p = with_sink(3e-9)
    assert largest(3e-9 * slod.LinearProblem(p.a, p.L).solve().x.array - 1) < 1e-3
    p = with_sink(3e-11)
    with pytest.warns(slod.SLODWarning, match="may be off"):
        slod.LinearProblem(p.a, p.L, rtol=1e-2).solve()


def test_a_space_for_a_form_with_another_faint_sink_does_not_answer_for_that_one():
    p = with_sink(1e-6)
    a = slod.diffusion_form(p.V, p.coefficient) + slod.mass_form(p.V, 1.2e-6)
    uh = slod.LinearProblem(a, p.L, coarse_space=p.space((4, 4), oversampling=1)).solve()
    assert largest(1.2e-6 * uh.x.array - 1) < 1e-3


def test_coarse_cells_that_differ_only_in_a_faint_sink_are_not_taken_for_equal():
    p = diffusion((40, 40), contrast=1, clamped=[])
    sinks = slod.image_coefficient(p.mesh, np.array([[1e-9], [3e-9], [3e-9], [3e-9]]), axes="xy")
    p.a += slod.mass_form(p.V, sinks)
    assert largest(2.5e-9 * p.galerkin(p.space((8, 8), oversampling=1)).x.array - 1) < 5e-3


def test_a_weak_direction_keeps_its_own_conductivity_in_each_cell():
    p = diffusion((40, 40), contrast=2, clamped=["ymin"])
    across = slod.image_coefficient(p.mesh, 1e-10 * random_image((40, 40), 2, seed=1), axes="xy")
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    p.a = p.coefficient * (u.dx(0) * v.dx(0) + across * u.dx(1) * v.dx(1)) * ufl.dx
    p.reference = direct(p.a, p.L, bcs=p.bcs).solve()
    assert p.error(slod.LinearProblem(p.a, p.L, bcs=p.bcs).solve()) < 2e-3


@pytest.mark.serial
def test_only_cells_with_proportional_factors_share_a_matrix():
    p = elasticity((24, 24))
    E, lam = p.coefficient, p.coefficient.copy()
    lam.x.array[:] *= 0.7
    plain = slod.elasticity_form(p.V, slod.IsotropicMaterial(E=1.0, nu=0.3)).integrals()[0]
    forms = [
        (slod.elasticity_form(p.V, slod.IsotropicMaterial(lam=lam, mu=E)), 1),
        ((1e-3 + E**3) * plain.integrand() * ufl.dx, 1),
        (p.a + slod.mass_form(p.V, 5.0, surface(p.mesh, "xmin")), 25),
        (p.a + slod.mass_form(p.V, 1e-12), 24**2),
    ]
    cells, assembler = np.arange(24**2, dtype=np.int32), ElementAssembler(p.V, Compiler())
    for a, kinds in forms:
        scaled = assembler.matrices(a, cells, scaled=True)
        assert kinds <= len(scaled.table) <= kinds + 2
        assert off(scaled[:], assembler.matrices(a, cells)[:]) < 1e-12


@pytest.mark.three_ranks
@pytest.mark.parametrize("penalty", [1e9, 1e30])
@pytest.mark.parametrize("with_space", [False, True])
def test_temperatures_set_by_a_penalty_are_solved_inside_too(penalty, with_space):
    p = diffusion((40, 40), image=SPECKLES, clamped=[])
    exact = direct(p.a, p.L, bcs=[support(p.V, "xmin", 1.0)]).solve()
    wall, factor = surface(p.mesh, "xmin"), fem.Constant(p.mesh, penalty)
    a, L = p.a + slod.mass_form(p.V, factor, wall), p.L + factor * ufl.TestFunction(p.V) * wall
    options = {"coarse_mesh": slod.create_coarse_mesh(p.mesh, (4, 4))} if with_space else {}
    uh = slod.LinearProblem(a, L, **options).solve()
    assert off(uh.x.array - 1, exact.x.array - 1) < 1e-2


@pytest.mark.parametrize("penalty", [1e12, 1e20])
def test_a_plate_that_a_penalty_clamps_is_held(penalty):
    p = elasticity((16, 12), contrast=1, clamped=["xmin"])
    a, mass = p.a + slod.mass_form(p.V, penalty, surface(p.mesh, "xmin")), slod.mass_form(p.V)
    assert p.error(slod.LinearProblem(a, p.L).solve()) < 1e-3
    exact = slod.fine_modes(p.a, mass, 5, bcs=p.bcs)[0]
    np.testing.assert_allclose(slod.fine_modes(a, mass, 5, bcs=[])[0], exact, rtol=1e-6)


def test_nodes_that_the_steps_do_not_reach_draw_a_warning():
    p = diffusion((40, 40), image=SPECKLES, clamped=[])
    wall = surface(p.mesh, "all")
    a = p.a + slod.mass_form(p.V, 1e12, wall)
    L = 1e12 * ufl.SpatialCoordinate(p.mesh)[0] ** 2 * ufl.TestFunction(p.V) * wall
    with pytest.warns(slod.SLODWarning, match="at the nodes.*max_iterations"):
        slod.LinearProblem(a, L, max_iterations=3).solve()
