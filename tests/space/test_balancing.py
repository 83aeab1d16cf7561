"""Ranks with few distinct patches solve some for the others, and the space stays the same."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_slod as slod
from dolfinx_slod._space import balancing, construction
from problems import elasticity, random_image

COMM = MPI.COMM_WORLD

pytestmark = pytest.mark.three_ranks


def busy_corner(comm):
    """A long strip that is uniform but for one end."""
    image = np.ones((120, 16))
    image[:24] = random_image((24, 16), 100.0)
    return elasticity(image.shape, image=image, comm=comm)


@pytest.mark.parametrize("solver", ["condensed", "submesh"])
def test_patches_that_gather_on_one_rank_are_spread_over_all(solver, monkeypatch):
    serial = busy_corner(MPI.COMM_SELF)
    expected = serial.error(serial.galerkin(serial.space((60, 8), method="slod", oversampling=2)))

    sizes, choose = [], construction.choose_functions

    def counting(responses, *arguments):
        sizes.append(len(responses.energies))
        return choose(responses, *arguments)

    monkeypatch.setattr(construction, "choose_functions", counting)
    monkeypatch.setattr(balancing, "_PART", 10**4)
    problem = busy_corner(COMM)
    W = problem.space((60, 8), method="slod", oversampling=2, patch_solver=solver)
    assert problem.error(problem.galerkin(W)) == pytest.approx(expected, rel=1e-5)

    owned = COMM.allgather(W._system.construction.patches_solved)
    work = COMM.allgather(np.sum(np.square(sizes)))
    assert COMM.allreduce(len(sizes)) == sum(owned)
    assert COMM.size == 1 or max(owned) > 1.4 * np.mean(owned)
    assert max(work) < 1.15 * np.mean(work)


def test_an_error_in_a_borrowed_patch_reaches_every_rank(monkeypatch):
    choose = construction.choose_functions

    def failing(*arguments):
        if COMM.rank == COMM.size - 1:
            raise slod.SLODError("on the last rank")
        return choose(*arguments)

    monkeypatch.setattr(construction, "choose_functions", failing)
    with pytest.raises(slod.SLODError, match="on the last rank"):
        busy_corner(COMM).space((60, 8), method="slod", oversampling=2)


@pytest.mark.parametrize("seed", range(20))
def test_no_rank_ends_with_more_than_the_mean_and_a_piece_from_each_lender(seed):
    rng = np.random.default_rng([seed, COMM.rank])
    work = rng.uniform(1, 4, rng.choice([0, 1, 10, 100]))
    ranks = balancing._solving_ranks(COMM, work)
    totals = COMM.allreduce(np.bincount(ranks, work, COMM.size).astype(float))
    assert totals.max() <= max(1.1 * totals.mean(), totals.mean() + 4 * COMM.size)
