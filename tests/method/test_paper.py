"""The paper's claims on small meshes, and some of its numbers at full size."""

import functools

import numpy as np
import pytest

from paper.experiments import Experiment
from paper.tables import INDEPENDENT, PAPER, Point, agrees

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def experiment():
    return functools.cache(Experiment)


def error(experiment, method, cells, m, load="constant"):
    return experiment.errors(method, cells, m, [load])[load]


@pytest.mark.parametrize("material", ["constant", "random"])
def test_slod_decays_much_faster_than_lod(experiment, material):
    small = experiment(material, 48)
    slod, lod = (
        np.array([error(small, method, 12, m)["energy"] for m in (1, 2, 3)])
        for method in ("slod", "lod")
    )
    assert (lod[1:] < lod[:-1]).all()
    assert (slod[1:] / slod[:-1] < 0.1 * lod[1:] / lod[:-1]).all()
    assert slod[2] < 1e-3 * lod[2]


@pytest.mark.slow
def test_a_smooth_load_converges_as_h_cubed_and_h_squared(experiment):
    coarse, fine = (error(experiment("random", 128), "slod", n, 3, "smooth") for n in (8, 16))
    assert np.log2(coarse["l2"] / fine["l2"]) == pytest.approx(3, abs=0.3)
    assert np.log2(coarse["h1"] / fine["h1"]) == pytest.approx(2, abs=0.3)


def test_the_condition_number_grows_as_h_to_the_minus_two(experiment):
    spaces = [experiment("constant", 128).space("slod", cells, 2) for cells in (8, 16, 32)]
    rates = np.diff(np.log2([W.condition_number() for W in spaces]))
    assert rates == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("method", "cells", "m"), [("fine_norm", 0, 0), ("slod", 32, 2), ("lod", 32, 2)]
)
@pytest.mark.slow
def test_errors_match_the_independent_implementation(experiment, method, cells, m):
    ours = experiment("random", 256).errors(method, cells, m, ["constant", "smooth"])
    for load, norms in ours.items():
        point = Point("random", load, method, cells, m)
        for name, value in norms.items():
            assert agrees(point, value, INDEPENDENT[point][name]), (load, name)


def test_coarse_fem_matches_the_paper(experiment):
    ours = error(experiment("random", 256), "fem", 16, 0)
    theirs = PAPER[Point("random", "constant", "fem", 16)]
    assert ours["l2"] == pytest.approx(theirs["l2"], rel=1e-3)
    # The paper integrates errors with one Gauss rule on each coarse cell, which the H1 norm feels.
    assert ours["h1"] == pytest.approx(theirs["h1"], rel=0.03)
