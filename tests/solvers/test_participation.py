"""Participation factors and effective masses, against a bar and dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from gathered import Gathered
from problems import diffusion, elasticity


def test_the_modes_of_a_bar_carry_8_over_pi_squared_and_so_on():
    p = diffusion((96, 2), contrast=1.0, clamped=["xmin"], size=(6, 0.25))
    R, mass = slod.ReducedSpace(p.a, bcs=p.bcs), slod.mass_form(p.V, 2.0)
    found = slod.modal_participation(R, mass, slod.eigenmodes(R, mass, 3, rtol=1e-8)[1])
    assert found.total_mass == pytest.approx([3])
    shares = 8 / (np.pi * np.array([[1], [3], [5]])) ** 2
    np.testing.assert_allclose(found.effective_masses, 3 * shares, rtol=2e-3)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["reduced", "slod", "plain"])
def test_scaled_modes_with_a_point_mass_agree_with_lapack_and_with_shaking(kind):
    p = elasticity((8, 4), clamped=["xmin"], size=(2, 1))
    corner = dmesh.locate_entities(p.mesh, 0, lambda x: np.isclose(x[0] + x[1], 3))
    tags = dmesh.meshtags(p.mesh, 0, corner, np.ones_like(corner))
    dP = ufl.Measure("dP", p.mesh, subdomain_data=tags)(1)
    mass = slod.mass_form(p.V, 3.0) + slod.mass_form(p.V, 1.5, dP)
    W = p.space((2, 1)) if kind == "slod" else slod.ReducedSpace(p.a, bcs=p.bcs)
    _, modes = slod.eigenmodes(W, mass, 18, rtol=1e-10)
    for k, mode in enumerate(modes):
        mode.x.array[:] *= (-2.0) ** (k % 5)
    found = slod.modal_participation(p.V if kind == "plain" else W, mass, modes)

    fine = Gathered(p, mass)
    values, shapes = scipy.linalg.eigh(fine.K.toarray(), fine.M.toarray())
    moved = [ufl.replace(mass, {mass.arguments()[1]: fem.Constant(p.mesh, r)}) for r in np.eye(2)]
    exact = (shapes.T @ fine.columns(moved))[:18] ** 2
    np.testing.assert_allclose(found.effective_masses, exact, atol=1e-4)
    assert found.total_mass == pytest.approx([7.5, 7.5])

    omega, shaking = np.sqrt(values[0]) / 2, np.array([1.0, -2.0])
    sweep = slod.harmonic_response(W, mass, [], omega, support_acceleration=shaking, rtol=1e-6)
    first, response = fine.vector(modes[1]), fine.vector(sweep.displacement(0)[0])
    coordinate = first @ fine.M @ response / (first @ fine.M @ first)
    assert coordinate == pytest.approx(-found.factors[1] @ shaking / (values[1] - omega**2), 1e-4)


def test_the_rigid_motions_of_a_free_body_take_all_the_mass_and_bad_modes_are_refused():
    p = elasticity((8, 4), clamped=[], size=(2, 1))
    R, mass = slod.ReducedSpace(p.a, free=True), slod.mass_form(p.V, 3.0)
    _, modes = slod.eigenmodes(R, mass, 5)
    masses = slod.modal_participation(R, mass, modes).effective_masses
    assert masses[:3].sum(axis=0) == pytest.approx([6, 6])
    assert masses[3:].max() < 1e-12
    for bad, cause in [
        ([modes[0], fem.Function(p.V)], "Mode 1 .* no mass"),
        ([p.coefficient], "Functions in the space"),
        (modes[0], "a list"),
    ]:
        with pytest.raises(slod.SLODError, match=cause):
            slod.modal_participation(R, mass, bad)
