"""Local changes, and repeated cells: what is computed once, and what is computed again."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from problems import diffusion, elasticity, random_image, support, surface

COMM = MPI.COMM_WORLD


def set_image(problem, image):
    problem.coefficient.x.array[:] = slod.image_coefficient(problem.mesh, image, axes="xy").x.array


def assert_same_space(problem, W, other):
    assert (W.dim, W.oversampling) == (other.dim, other.oversampling)
    assert (W.stiffness - other.stiffness).norm() < 1e-6
    difference = slod.error_norms(problem.galerkin(W), problem.galerkin(other), problem.a)
    assert difference.relative_energy < 1e-8


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", ["slod", "enriched"])
def test_an_update_rebuilds_the_patches_around_a_defect(method):
    image = random_image((32, 32), 10)
    problem = elasticity((32, 32), image=image)
    options = {"method": method, "oversampling": 2}
    W = problem.space((8, 8), **options)
    assert W.update() == W.revision == 0
    image[13:15, 17:19] = 1e-4
    set_image(problem, image)
    assert W.update() == 25
    assert_same_space(problem, W, problem.space((8, 8), **options))


@pytest.mark.three_ranks
def test_a_series_of_small_updates_equals_a_new_build():
    image = random_image((48, 48), 10)
    problem, options = diffusion((48, 48), image=image), {"method": "slod", "oversampling": 2}
    W = problem.space((16, 16), **options)
    for i, j in [(23, 24), (0, 0), (25, 23), (40, 7)]:
        image[i, j] *= 100
        set_image(problem, image)
        assert 0 < W.update() <= 25
    assert_same_space(problem, W, problem.space((16, 16), **options))


def test_an_update_follows_loads_and_supports_and_grows_patches_anew():
    image = random_image((32, 32), 1e3)
    problem = elasticity((32, 32), image=image, clamped=["xmin"])
    problem.bcs.append(support(problem.V, "xmax", 0.0))
    problem.L = slod.eigenstrain_load(problem.V, problem.material, 0.01)
    W = problem.space((8, 8), loads=[problem.L])
    image[3, 4] = 1e4
    set_image(problem, image)
    problem.bcs[1].g.value[:] = (0.02, 0.0)
    W.update()
    assert_same_space(problem, W, problem.space((8, 8), loads=[problem.L]))


@pytest.mark.three_ranks
def test_a_change_on_one_rank_makes_the_space_stale_on_all():
    problem = diffusion()
    W = problem.space((4, 4), oversampling=2)
    solver = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse_space=W, rtol=None)
    if COMM.rank == 0:
        problem.coefficient.x.array[0] *= 1 + 1e-9
    for call in (solver.solve, lambda: W.restrict(problem.L), lambda: slod.Preconditioner(W)):
        with pytest.raises(slod.StaleSpaceError, match="update"):
            call()
    W.update()
    assert problem.error(solver.solve()) < 1e-2
    problem.mesh.geometry.x[:] *= 2
    with pytest.raises(slod.StaleSpaceError, match="moved"):
        W.update()


def test_a_refused_update_loses_nothing():
    problem = diffusion()
    W = problem.space((4, 4), oversampling=2)
    error, good = problem.error(problem.galerkin(W)), problem.coefficient.x.array.copy()
    problem.coefficient.x.array[3] = -1.0
    with pytest.raises(slod.SLODError, match="negative"):
        W.update()
    problem.coefficient.x.array[:] = good
    assert W.update() == 0
    assert problem.error(problem.galerkin(W)) == pytest.approx(error)


def test_an_update_notices_that_an_elastic_support_has_gone():
    problem = diffusion(clamped=[])
    spring = problem.coefficient.copy()
    u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    problem.a += spring * u * v * surface(problem.mesh, "xmin")
    W = problem.space((4, 4), oversampling=2)
    spring.x.array[:] = 0.0
    with pytest.raises(slod.SLODError, match="move freely"):
        W.update()


def shuffled_grid(n):
    """A grid of squares with sides that binary numbers cannot hold, numbered at random."""
    rng = np.random.default_rng(0)
    number = rng.permutation((n + 1) ** 2).reshape(n + 1, n + 1)
    x = np.empty((number.size, 2))
    x[number] = np.stack(np.meshgrid(*2 * [np.linspace(0.1, 0.8, n + 1)], indexing="ij"), axis=-1)
    cells = np.stack([number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:]], -1)
    cells = rng.permutation(cells.reshape(-1, 4))
    cells[::2] = cells[::2, ::-1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    return dmesh.create_mesh(MPI.COMM_SELF, cells, element, x)


def distinct(W):
    """The numbers of cell problems and of blocks of functions that are stored."""
    problems, functions = W._system.construction.problems.values(), W._system.basis.functions
    return len(set(problems)), len({id(f.values) for f in functions})


@pytest.mark.serial
@pytest.mark.parametrize(("factor", "cells", "patches"), [(1.0, 9, 49), (1 + 1e-9, 10, 49 + 25)])
def test_equal_cells_are_stored_once_and_nearly_equal_ones_are_not(
    factor, cells, patches, tmp_path
):
    image = np.tile(random_image((3, 3), 1e4), (13, 13))
    image[19, 19] *= factor
    problem = elasticity(image=image, mesh=shuffled_grid(39))
    W = problem.space((13, 13), oversampling=2)
    assert distinct(W) == (cells, patches)
    assert W._system.construction.patches_solved == patches
    W.save(tmp_path / "space")
    assert distinct(slod.load_coarse_space(tmp_path / "space", problem.a, bcs=problem.bcs)) == (
        cells,
        patches,
    )


@pytest.mark.three_ranks
def test_sharing_does_not_change_the_space():
    image = np.tile(random_image((4, 4), 100), (9, 9))
    errors = []
    for noise in (0.0, 1e-9):
        problem = elasticity(
            (36, 36), image=image * (1 + noise * random_image((36, 36), 2)), clamped=["xmin"]
        )
        errors.append(problem.error(problem.galerkin(problem.space((9, 9), oversampling=2))))
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
