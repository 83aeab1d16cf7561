"""Peaks over a run or a sweep, against dolfinx state by state."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from problems import elasticity

OMEGA = np.linspace(0.2, 6, 18)


@pytest.fixture(scope="module")
def p():
    return elasticity((8, 4), clamped=["xmin"], size=(2, 1))


def by_hand(p, expression, states, dx=ufl.dx):
    """The averages over the owned cells, whose area is 1 / 16, with a row for each state."""
    u, Q = fem.Function(p.V), fem.functionspace(p.mesh, ("DG", 0))
    form, rows = fem.form(16 * expression(u) * ufl.TestFunction(Q) * dx), []
    for u.x.array[:] in states:
        rows.append(fem.assemble_vector(form).array[: Q.dofmap.index_map.size_local].copy())
    return np.array(rows)


def owned(field):
    return field.x.array[: field.function_space.dofmap.index_map.size_local]


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["reduced", "slod"])
def test_the_peak_of_a_run(p, kind):
    W = p.space((2, 1)) if kind == "slod" else slod.ReducedSpace(p.a, bcs=p.bcs)
    run = slod.transient_response(
        W, slod.mass_form(p.V), p.L, dt=0.2, steps=40, amplitude=np.sin, tolerance=None
    )
    for expression in (p.material.von_mises, lambda u: p.material.stress(u)[0, 0] - 50):
        exact = by_hand(p, expression, (run.displacement(i).x.array for i in range(41)))
        np.testing.assert_allclose(owned(run.peak(expression)), exact.max(axis=0), rtol=1e-10)
    for at in (-1, [3, 20], slice(30, None), run.times > 5):
        largest = np.atleast_2d(exact[at]).max(axis=0)
        np.testing.assert_allclose(owned(run.peak(expression, at)), largest, rtol=1e-10)
    (rough,) = by_hand(p, p.material.von_mises, [run.displacement(9).x.array], ufl.dx(degree=1))
    np.testing.assert_allclose(owned(run.peak(p.material.von_mises, 9, quadrature_degree=1)), rough)


@pytest.fixture(scope="module")
def sweep(p):
    """Two loads a quarter of a cycle apart, so that the stress turns and does not just swell."""
    loads = [slod.point_load(p.V, (2, 1), (3, 0)), slod.point_load(p.V, (2, 0), (0, 1))]
    R, mass = slod.ReducedSpace(p.a, bcs=p.bcs), slod.mass_form(p.V)
    return slod.harmonic_response(R, mass, loads, OMEGA, amplitude=[1, 1j], loss_factor=0.2)


@pytest.mark.three_ranks
def test_the_peak_of_a_sweep_is_also_over_the_cycle(p, sweep):
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 720))
    for expression in (p.material.von_mises, lambda u: p.material.stress(u)[0, 0] - 50):
        for i in (0, 9, 17):
            real, imaginary = (part.x.array for part in sweep.displacement(i))
            exact = by_hand(p, expression, np.outer(turns, real + 1j * imaginary).real).max(axis=0)
            np.testing.assert_allclose(owned(sweep.peak(expression, i)), exact, rtol=1e-4)
    each = [owned(sweep.peak(expression, i)).copy() for i in range(len(OMEGA))]
    np.testing.assert_allclose(owned(sweep.peak(expression)), np.max(each, axis=0), rtol=1e-10)


def test_bad_input_is_refused(p, sweep):
    for expression, cause in [
        (p.material.von_mises(fem.Function(p.V)), "takes a function"),
        (lambda u: u[0] * ufl.dx, "not a form"),
        (p.material.stress, r"shape \(2, 2\)"),
        (lambda u: slod.cell_average(u[0], p.mesh), "does not hold the displacement"),
        (lambda u: ufl.sqrt(u[0]), "NaN"),
    ]:
        with pytest.raises(slod.SLODError, match=cause):
            sweep.peak(expression, 0)
    with pytest.raises(slod.SLODError, match="quadrature_degree"):
        sweep.peak(p.material.von_mises, quadrature_degree=-1)
    for at in (18, 0.2, [], "all", True, slice(3, 3)):
        with pytest.raises(slod.SLODError, match="by their indices"):
            sweep.peak(p.material.von_mises, at)
