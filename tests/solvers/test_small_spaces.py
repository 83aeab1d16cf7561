"""Modes, steps and sweeps from one dense decomposition, against the same with sparse matrices."""

import numpy as np
import pytest
import scipy.linalg

import dolfinx_slod as slod
from dolfinx_slod._reduced import coarse_mass
from problems import elasticity, random_image

SHAPE = (12, 12)


def body(**options):
    problem = elasticity(SHAPE, contrast=10, clamped=() if options else ("xmin",))
    density = slod.image_coefficient(problem.mesh, random_image(SHAPE, 2, seed=1), axes="xy")
    W = problem.space((3, 3), oversampling=2, **options)
    return problem, W, slod.mass_form(problem.V, density), density


def answers(problem, W, mass):
    tip = slod.point_load(problem.V, (1, 0.7), (0, 1))
    options = {"damping": (0.1, 0.02), "tolerance": None}
    values, _ = slod.eigenmodes(W, mass, 6, tolerance=None)
    start = {"u0": problem.galerkin(W)} if problem.bcs else {}
    steps = slod.transient_response(W, mass, tip, dt=0.2, steps=20, **start, **options)
    sweep = slod.harmonic_response(W, mass, tip, [0.3, 1.0, 2.5], **options)
    return values, steps.evaluate(tip), steps.kinetic_energy, sweep.evaluate(tip)


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [{}, {"free": True}])
def test_both_ways_give_the_same_answers(options, monkeypatch):
    dense = answers(*body(**options)[:3])
    monkeypatch.setattr(coarse_mass, "decomposing_pays", lambda K, solves: False)
    for found, expected in zip(dense, answers(*body(**options)[:3]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_the_decomposition_is_kept_until_the_mass_or_the_space_changes(monkeypatch):
    problem, W, mass, density = body()
    sizes, eigh = [], scipy.linalg.eigh

    def counted(A, *args, **options):
        sizes.append(len(A))
        return eigh(A, *args, **options)

    def decompositions():
        return problem.mesh.comm.allreduce(sizes.count(W.dim))

    monkeypatch.setattr(scipy.linalg, "eigh", counted)
    values = answers(problem, W, mass)[0]
    assert decompositions() == 1
    density.x.array[:] *= 4
    np.testing.assert_allclose(answers(problem, W, mass)[0], values / 4, rtol=1e-9)
    problem.coefficient.x.array[:] *= 8
    W.update()
    np.testing.assert_allclose(answers(problem, W, mass)[0], values * 2, rtol=1e-6)
    assert decompositions() == 3
