"""Buckling, and forms that are definite only as a whole: against LAPACK, and Euler's column."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from dolfinx_slod._fine import routes
from gathered import Gathered
from problems import diffusion, direct, elasticity, largest, off, support, surface


def stressed(stress, shape=(16, 8), **options):
    """A cantilever, a form G of its stress, and all positive factors."""
    p = elasticity(shape, **{"contrast": 10, "clamped": ["xmin"], "size": (2, 1)} | options)
    sigma = p.material.stress(p.reference) if stress is None else fem.Constant(p.mesh, stress)
    dense = Gathered(p, G := slod.buckling_form(p.V, sigma))
    inverses = scipy.linalg.eigvalsh(dense.M.toarray(), dense.K.toarray())[::-1]
    return p, G, 1 / inverses[inverses > 1e-12 * np.abs(inverses).max()]


STRESSES = {
    "compression": [[-1.0, 0], [0, 0]],
    "shear": [[0, 1.0], [1.0, 0]],
    "mostly tension": [[1.0, 0], [0, -0.02]],
    "bending": None,
}


@pytest.mark.three_ranks
@pytest.mark.parametrize("stress", STRESSES)
def test_the_factors_are_the_smallest_positive_ones(stress):
    p, G, exact = stressed(STRESSES[stress])
    factors, modes = slod.buckling_modes(slod.ReducedSpace(p.a, bcs=p.bcs), G, 4)
    assert (factors / exact[:4] - 1) == pytest.approx(5e-4, abs=5.001e-4)
    dense = Gathered(p, G)
    for factor, mode in zip(factors, modes, strict=True):
        u = dense.vector(mode)
        assert u @ dense.K @ u == pytest.approx(factor * u @ dense.M @ u, rel=1e-8)
        assert u.max() == largest(u) == 1


def test_a_slod_space_gives_the_fine_factors_too():
    p, G, exact = stressed(None)
    factors, _ = slod.buckling_modes(p.space((4, 2), oversampling=1), G, 2, rtol=1e-6)
    assert factors == pytest.approx(exact[:2], rel=1e-6)


def test_eulers_column_buckles_in_two_planes():
    length = 30
    p = elasticity((30, 1, 1), contrast=1, nu=0, clamped=["xmin"], size=(length, 1, 1), degree=2)
    push = -ufl.TestFunction(p.V)[0] * surface(p.mesh, "xmax")
    G = slod.buckling_form(p.V, p.material.stress(slod.LinearProblem(p.a, push, bcs=p.bcs).solve()))
    factors, _ = slod.buckling_modes(slod.ReducedSpace(p.a, bcs=p.bcs), G, 3)
    euler = np.pi**2 / 12 / (2 * length) ** 2
    assert factors / euler == pytest.approx([1, 1, 9], rel=6e-3)


def test_bad_input_names_the_cause():
    p, G, _ = stressed([[1.0, 0], [0, 1.0]], (6, 4))
    R, (u, v) = slod.ReducedSpace(p.a, bcs=p.bcs), (ufl.TrialFunction(p.V), ufl.TestFunction(p.V))
    calls = {
        "never buckles": lambda: slod.buckling_modes(R, G, 1),
        "only 60 positive": lambda: slod.buckling_modes(R, -G, 61),
        "G is zero": lambda: slod.buckling_modes(R, fem.Constant(p.mesh, 0.0) * G, 1),
        "not symmetric": lambda: slod.buckling_modes(R, u[0] * v[1] * ufl.dx, 1),
        "turns the free body": lambda: slod.buckling_modes(slod.ReducedSpace(p.a, free=True), G, 1),
        "stress of shape": lambda: slod.buckling_form(p.V, 1.0),
    }
    for words, call in calls.items():
        with pytest.raises(slod.SLODError, match=words):
            call()


@pytest.mark.three_ranks
@pytest.mark.parametrize("route", ["soonest", "gamg"])
def test_a_prestress_is_solved_up_to_buckling_and_no_further(route, monkeypatch):
    p, G, exact = stressed(STRESSES["compression"], (32, 16), simplex=True)
    if route == "gamg":
        monkeypatch.setattr(routes, "_FEWEST", np.inf)
        monkeypatch.setattr(routes, "_candidates", lambda costs, *_: [costs.algebraic(None)])
    load = fem.Constant(p.mesh, 0.0)
    problem = slod.LinearProblem(a := p.a - load * G, p.L, bcs=p.bcs)
    for share in (1e-6, -3, 0.99):
        load.value = share * exact[0]
        assert off(problem.solve().x.array, direct(a, p.L, bcs=p.bcs).solve().x.array) < 1e-3
    assert problem.route == ("gamg" if route == "gamg" else "half_mesh")
    for share in (1.0001, 1.05, 3, 12):
        load.value = share * exact[0]
        for call in (problem.solve, lambda: slod.ReducedSpace(a, bcs=p.bcs)):
            with pytest.raises(slod.SLODError, match=r"indefinite|negative"):
                call()


def test_the_frequencies_of_a_prestressed_body():
    p, G, exact = stressed(STRESSES["compression"])
    p.a, mass = p.a - fem.Constant(p.mesh, 0.7 * exact[0]) * G, slod.mass_form(p.V)
    values, _ = slod.eigenmodes(slod.ReducedSpace(p.a, bcs=p.bcs), mass, 3)
    assert np.sqrt(values) == pytest.approx(Gathered(p, mass).frequencies(3), rel=1e-3)
    with pytest.raises(slod.SLODError, match="ReducedSpace"):
        p.space((4, 2))
    with pytest.raises(slod.SLODError, match="indefinite"):
        slod.ReducedSpace(p.a, free=True)


def test_a_negative_mass_term_feels_a_shift_of_the_supports():
    p = diffusion((24, 24), contrast=1)
    p.a, p.bcs = (
        p.a - slod.mass_form(p.V, shift := fem.Constant(p.mesh, 15.0)),
        [support(p.V, "all", 3.0)],
    )
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs)
    assert off(problem.solve().x.array, direct(p.a, p.L, bcs=p.bcs).solve().x.array) < 1e-3
    shift.value = 2 * np.pi**2 * 1.01
    with pytest.raises(slod.SLODError, match="as a whole"):
        problem.solve()
