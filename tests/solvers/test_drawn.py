"""Whatever is drawn, an answer is right, or it says that it is not; and only for a good reason."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from drawn import EPS, Drawn, coarse_mesh, excused, seeds

pytestmark = pytest.mark.slow


def balanced_load(p):
    load, N = p.dense.whole.vector(p.L), p.motions
    return load - np.linalg.lstsq(N.T, load)[0] @ N


def check_solution(p, uh, load, rtol):
    exact, N = p.solution(load), p.motions
    gap, exact = (
        u - np.linalg.lstsq(N.T, u)[0] @ N for u in (p.dense.whole.vector(uh) - exact, exact)
    )
    noise = (100 * EPS) ** 2 * exact**2 @ p.dense.K.diagonal()
    assert gap @ p.forces(gap) <= rtol**2 * abs(exact @ p.forces(exact)) + noise, p.described
    assert np.abs(gap).max() <= 10 * rtol * np.abs(exact).max(), p.described


@pytest.mark.parametrize("seed", seeds(30))
def test_a_solution_is_right_in_energy_and_at_the_nodes(seed):
    p = Drawn(seed)
    rtol, way = p.rng.choice([1e-2, 1e-3, 1e-3, 1e-6]), p.rng.integers(5)
    options = {"coarse_mesh": coarse_mesh(p)} if way == 0 else {}
    options |= {"petsc_options": {"pc_type": "gamg"}} if way == 1 else {}
    load = balanced_load(p)
    with excused(p, rtol):
        common = {"bcs": p.bcs, "free": p.free, "periodic": p.periodic, "rtol": rtol}
        found = slod.LinearProblem(p.a, p.function(load), **common, **options).solve()
    check_solution(p, found, load, rtol)


@pytest.mark.parametrize("seed", seeds(8))
def test_a_sample_of_a_study_is_right(seed):
    p = Drawn(seed)
    rtol, decades = p.rng.choice([1e-2, 1e-3, 1e-3, 1e-5]), p.rng.choice([0.3, 1.5, 4])
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    du, dv = (ufl.sym(ufl.grad(w)) if w.ufl_shape else ufl.grad(w) for w in (u, v))
    fibres = p.field(p.modulus * (p.rng.random(p.shape) < p.rng.random()))
    samples = 10 ** (decades * p.rng.uniform(-1, 1, (12, 2)))
    parameters = [fem.Constant(p.mesh, value) for value in samples[5]]
    p.a = parameters[0] * p.a + parameters[1] * fibres * ufl.inner(du, dv) * ufl.dx
    load = balanced_load(p)
    with excused(p, rtol / 10 ** (2 * decades)):
        options = {"bcs": p.bcs, "free": p.free, "periodic": p.periodic, "rtol": rtol}
        study = slod.ParametricProblem(p.a, p.function(load), parameters=parameters, **options)
        (study.gradient if p.chance(0.3) else study.evaluate)([p.L, *p.bcs], samples)
        found = study.solve(samples[5])
    check_solution(p, found, load, rtol)


@pytest.mark.parametrize("seed", seeds(8))
def test_buckling_is_found_and_bounds_the_prestress_that_is_solved(seed):
    p = Drawn(seed, moved=False)
    rtol, k = p.rng.choice([1e-2, 1e-3, 1e-3, 1e-6]), int(p.rng.integers(1, 7))
    if p.free:
        return
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    stress = p.modulus * (p.image(1) * p.rng.random(p.shape) - p.rng.choice([0, 0.3, 0.8]))
    G = p.field(stress) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    K, B = (p.dense.Z.T @ A @ p.dense.Z for A in (p.dense.K, p.dense.whole.matrix(G).toarray()))
    inverses = scipy.linalg.eigvalsh(B, K)[::-1]
    if inverses[k - 1] < 1e-4 * np.abs(inverses).max() or EPS * p.softness > rtol / 100:
        return
    options = {"bcs": p.bcs, "periodic": p.periodic}
    factors, _ = slod.buckling_modes(slod.ReducedSpace(p.a, **options), G, k, rtol=rtol)
    assert factors * inverses[:k] == pytest.approx(1, abs=1.1 * rtol), p.described
    share = 1 + p.decades(-3, 0)
    with pytest.raises(slod.SLODError, match=r"indefinite|negative|move freely"):
        slod.ReducedSpace(p.a - fem.Constant(p.mesh, share / inverses[0]) * G, **options)


@pytest.mark.parametrize("seed", seeds(16))
def test_no_mode_is_wrong_or_skipped(seed):
    p = Drawn(seed)
    rtol, k = p.rng.choice([1e-2, 1e-3, 1e-3, 1e-6]), int(p.rng.integers(1, 16))
    if not p.dense.M.any():
        return
    exact, noise = p.eigenvalues(k)
    k = min(k, int(np.isfinite(exact).sum()))
    with excused(p, rtol):
        if p.periodic or p.chance(0.6):
            options = {"bcs": p.bcs, "free": p.free, "periodic": p.periodic}
            if p.chance(0.5):
                W = slod.create_coarse_space(p.a, coarse_mesh(p), oversampling=1, **options)
            else:
                W = slod.ReducedSpace(p.a, **options)
            values, modes = slod.eigenmodes(W, p.mass, k, rtol=rtol)
        else:
            values, modes = slod.fine_modes(p.a, p.mass, k, bcs=p.bcs, rtol=rtol)
    assert (np.abs(values - exact[:k]) <= 2 * rtol * values + noise[:k]).all(), p.described
    X = p.dense.whole.columns(modes)
    np.testing.assert_allclose(X.T @ p.dense.M @ X, np.eye(k), atol=1e-5)
