"""Whatever is drawn, an answer is right, or it says that it is not; and only for a good reason."""

import numpy as np
import pytest

import dolfinx_slod as slod
from drawn import DRAWS, EPS, Drawn, coarse_mesh, excused

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(DRAWS or 30))
def test_a_solution_is_right_in_energy_and_at_the_nodes(seed):
    p = Drawn(seed)
    rtol, way = p.rng.choice([1e-2, 1e-3, 1e-3, 1e-6]), p.rng.integers(5)
    options = {"coarse_mesh": coarse_mesh(p)} if way == 0 else {}
    options |= {"petsc_options": {"pc_type": "gamg"}} if way == 1 else {}
    whole, N = p.dense.whole, p.motions
    load = whole.vector(p.L)
    load -= np.linalg.lstsq(N.T, load)[0] @ N
    with excused(p, rtol):
        common = {"bcs": p.bcs, "free": p.free, "periodic": p.periodic, "rtol": rtol}
        found = whole.vector(slod.LinearProblem(p.a, p.function(load), **common, **options).solve())
    exact = p.solution(load)
    gap, exact = (u - np.linalg.lstsq(N.T, u)[0] @ N for u in (found - exact, exact))
    noise = (100 * EPS) ** 2 * exact**2 @ p.dense.K.diagonal()
    assert gap @ p.forces(gap) <= rtol**2 * abs(exact @ p.forces(exact)) + noise, p.described
    assert np.abs(gap).max() <= 10 * rtol * np.abs(exact).max(), p.described


@pytest.mark.parametrize("seed", range(DRAWS or 16))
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
