"""Vibration modes, against the fine mesh and the analytic spectrum of a membrane."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

import dolfinx_slod as slod
import problems
from dolfinx_slod._reduced import coarse_mass
from gathered import Gathered

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def mass_of(problem, image):
    return slod.mass_form(problem.V, slod.image_coefficient(problem.mesh, image, axes="xy"))


@pytest.fixture(scope="module")
def plate():
    return problems.elasticity((24, 24), contrast=10, clamped=("xmin",))


@pytest.fixture(scope="module")
def mass(plate):
    return mass_of(plate, problems.random_image((24, 24), 3, seed=1))


@pytest.fixture(scope="module")
def W(plate):
    return plate.space((6, 6), degree=1)


@pytest.fixture
def by_slepc(monkeypatch):
    """Treat a small space as a large one."""
    monkeypatch.setattr(coarse_mass, "decomposing_pays", lambda K, solves: False)


@pytest.mark.three_ranks
def test_modes_match_the_fine_mesh_from_above(plate, W, mass):
    values, modes = slod.eigenmodes(W, mass, 8)
    fine = Gathered(plate, mass)
    errors = np.sqrt(values) / fine.frequencies(8) - 1
    assert errors.min() > -1e-9 and errors.max() < 1e-3
    X = fine.columns(modes)
    np.testing.assert_allclose(X.T @ fine.M @ X, np.eye(8), atol=1e-6)
    np.testing.assert_allclose(X.T @ fine.K @ X / values, np.eye(8), atol=1e-6)


def test_a_membrane_keeps_its_double_eigenvalues():
    membrane = problems.diffusion((32, 32), contrast=1)
    values, _ = slod.eigenmodes(membrane.space((8, 8), degree=1), mass_of(membrane, [[1.0]]), 10)
    exact = np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13, 17, 17])
    np.testing.assert_allclose(values, exact, rtol=1.5e-2)


def test_equal_separate_cells_give_every_copy_of_their_mode(by_slepc):
    heavy = np.zeros((16, 16))
    heavy[1::4, 1::4] = 1
    stiff = np.full((16, 16), 1e8)
    stiff[np.ix_(*2 * [np.flatnonzero(np.arange(16) % 4 < 2)])] = 1
    problem = problems.diffusion((16, 16), image=stiff)
    mass = mass_of(problem, heavy)
    values, _ = slod.eigenmodes(problem.space((4, 4)), mass, 16, tolerance=None)
    np.testing.assert_allclose(np.sqrt(values), Gathered(problem, mass).frequencies(16), rtol=1e-3)


def test_high_modes_draw_a_warning_and_have_estimates(plate, mass):
    W = plate.space((6, 6), oversampling=3)
    with pytest.warns(slod.SLODWarning, match="too high by"):
        values, modes = slod.eigenmodes(W, mass, 12)
    errors = np.sqrt(values) / Gathered(plate, mass).frequencies(12) - 1
    ratios = slod.frequency_errors(W, mass, values, modes) / errors
    assert errors.max() > 1e-3 and ratios.min() > 0.5 and ratios.max() < 2.5


def test_a_concentrated_mass_that_the_space_misses_draws_a_warning(plate, W):
    density = np.ones((24, 24))
    density[13, 9] = 1e5
    mass = mass_of(plate, density)
    with pytest.warns(slod.SLODWarning):
        values, _ = slod.eigenmodes(W, mass, 4)
    assert (np.sqrt(values) / Gathered(plate, mass).frequencies(4)).max() > 1.001


def test_a_mode_that_is_missing_altogether_draws_a_warning():
    # The second mode of a soft pocket has mean zero, so the paper's space does not see it.
    k = np.full((24, 24), 1e4)
    k[7:11, 7:11] = 1
    problem = problems.diffusion((24, 24), image=k)
    mass = mass_of(problem, [[1.0]])
    W = problem.space((4, 4), method="slod", oversampling=3)
    with pytest.warns(slod.SLODWarning, match="misses motions"):
        values, _ = slod.eigenmodes(W, mass, 2, tolerance=0.5)
    assert np.sqrt(values[1]) > 2 * Gathered(problem, mass).frequencies(2)[1]


def test_zero_density_on_a_part(plate, W):
    mass = mass_of(plate, [[0.0], [1.0]])
    values, _ = slod.eigenmodes(W, mass, 4)
    np.testing.assert_allclose(np.sqrt(values), Gathered(plate, mass).frequencies(4), rtol=1e-3)

    speck = np.zeros((24, 24))
    speck[12, 12] = 1
    with pytest.raises(slod.SLODError, match="Only 8 modes"):
        slod.eigenmodes(W, mass_of(plate, speck), 9)


def test_units_and_dirichlet_values_do_not_matter():
    image, found = problems.random_image((12, 12), 10), []
    for length, modulus, density, shift in [(1, 1, 1, 0), (1e-6, 2e11, 8e3, 1e-8)]:
        problem = problems.elasticity((12, 12), image=modulus * image, size=(length, length))
        problem.bcs = [problems.support(problem.V, "xmin", shift)]
        W = problem.space((3, 3), degree=2, oversampling=2)
        values, _ = slod.eigenmodes(W, mass_of(problem, [[density]]), 3)
        found.append(values * length**2 * density / modulus)
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.three_ranks
def test_all_modes_of_a_tiny_space():
    problem = problems.diffusion((8, 8))
    W, mass = problem.space((2, 1), method="slod", oversampling=1), mass_of(problem, [[1.0]])
    values, _ = slod.eigenmodes(W, mass, W.dim, tolerance=None)
    assert len(values) == 2 and (np.sqrt(values) >= Gathered(problem, mass).frequencies(2)).all()


def test_refusals(plate, W, mass, by_slepc):
    for k in (0, 2.5, W.dim + 1):
        with pytest.raises(slod.SLODError, match="modes"):
            slod.eigenmodes(W, mass, k)
    with pytest.raises(slod.SLODError, match="negative"):
        slod.eigenmodes(W, mass_of(plate, [[1.0], [-1.0]]), 2)
    with pytest.raises(slod.SLODError, match="mass is zero"):
        slod.eigenmodes(W, mass_of(plate, [[0.0]]), 2)
    u, v = ufl.TrialFunction(plate.V), ufl.TestFunction(plate.V)
    with pytest.raises(slod.SLODError, match="symmetric"):
        slod.eigenmodes(W, u[0] * v[1] * ufl.dx, 2)
    with pytest.raises(slod.SLODError):
        slod.eigenmodes(W, plate.L, 2)
    with pytest.raises(slod.ConvergenceError, match="SLEPc found"):
        slod.eigenmodes(W, slod.mass_form(plate.V), 20, max_iterations=1)


@pytest.mark.serial
def test_twenty_frequencies_of_cast_iron(shared_data):
    iron = np.load(shared_data / "cast_iron_ggg40_100.npz")["labels"][50, :96, :96] == 182
    problem = problems.elasticity((96, 96), image=np.where(iron, 210, 39.7), clamped=("xmin",))
    mass = mass_of(problem, np.where(iron, 7.87, 2.25))
    with warnings.catch_warnings(action="error"):
        values, _ = slod.eigenmodes(problem.space((6, 6), degree=2, oversampling=1), mass, 20)
    fine = Gathered(problem, mass)
    exact = np.sort(eigsh(fine.K, 20, fine.M, sigma=0, return_eigenvectors=False))
    np.testing.assert_allclose(np.sqrt(values), np.sqrt(exact), rtol=1e-3)


def on_springs(shape, size, softness):
    """Steel on a bed of springs of ``softness`` times its modulus, and its lowest eigenvalues."""
    p = problems.elasticity(shape, size=size, image=np.full([1] * len(shape), 210e9), clamped=[])
    p.a += slod.mass_form(p.V, softness * 210e9)
    mass = slod.mass_form(p.V, 7800.0)
    fine = Gathered(p, mass)
    return p, mass, np.sort(eigsh(fine.K, 10, fine.M, sigma=-1e5)[0])


@pytest.mark.parametrize("softness", [1e-3, 1e-6, 1e-9, 1e-11])
@pytest.mark.parametrize(
    ("shape", "size", "boxes", "rigid"),
    [((96, 24), (4, 1), (12, 3), 3), ((20, 4, 4), (5, 1, 1), (5, 1, 1), 6)],
)
def test_modes_of_a_body_on_soft_springs(shape, size, boxes, rigid, softness):
    p, mass, exact = on_springs(shape, size, softness)
    W = p.space(boxes, degree=2, oversampling=2)
    if softness < 1e-10:
        warnings.filterwarnings("ignore", "The springs are so soft")
    found = slod.eigenmodes(W, mass, 10)[0]
    np.testing.assert_allclose(found[rigid:], exact[rigid:], rtol=2e-3)
    np.testing.assert_allclose(found[:rigid], softness * 210e9 / 7800, rtol=2e-3 + 1e-12 / softness)
    np.testing.assert_allclose(
        slod.eigenmodes(W, mass, 2)[0], found[:2], rtol=1e-6 + 1e-12 / softness
    )


def test_springs_are_refused_only_when_round_off_hides_them():
    # Twisting a slender bar moves it little, so that motion has little round-off too.
    p, mass, _ = on_springs((120, 2, 2), (60, 1, 1), 1e-13)
    with pytest.warns(slod.SLODWarning, match="round-off"):
        found = slod.eigenmodes(p.space((15, 1, 1), degree=2, oversampling=2), mass, 7)[0]
    np.testing.assert_allclose(found[:6], 1e-13 * 210e9 / 7800, rtol=0.1)
    with pytest.raises(slod.SLODError, match="move freely"):
        on_springs((16, 4), (4, 1), 1e-17)[0].space((4, 1))


@pytest.mark.parametrize("change", ["stiffness", "updated stiffness", "density"])
def test_modes_from_before_a_change_are_not_called_exact(change):
    p = problems.elasticity((16, 16), clamped=("xmin",))
    W, density = p.space((4, 4), degree=2), p.coefficient.copy()
    mass = slod.mass_form(p.V, density)
    values, modes = slod.eigenmodes(W, mass, 3)
    assert slod.frequency_errors(W, mass, values, modes).max() < 1e-3
    (density if change == "density" else p.coefficient).x.array[:40] *= 3
    if change != "stiffness":
        W.update()
    with pytest.raises(slod.StaleSpaceError):
        slod.frequency_errors(W, mass, values, modes)


def test_the_modes_of_a_poorer_space_are_not_called_exact(plate, W, mass):
    values, modes = slod.eigenmodes(
        plate.space((4, 4), method="lod", oversampling=1), mass, 1, tolerance=None
    )
    error = np.sqrt(values) / Gathered(plate, mass).frequencies(1) - 1
    assert error / 3 < slod.frequency_errors(W, mass, values, modes) < 3 * error


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_modes_refined_on_the_fine_mesh(plate, mass, rtol):
    values, modes = slod.eigenmodes(plate.space((6, 6), oversampling=1), mass, 12, rtol=rtol)
    fine = Gathered(plate, mass)
    errors = np.sqrt(values) / fine.frequencies(12) - 1
    assert errors.min() > -1e-9 and errors.max() < rtol
    X = fine.columns(modes)
    np.testing.assert_allclose(X.T @ fine.M @ X, np.eye(12), atol=1e-6)


def test_refinement_finds_a_mode_that_the_space_misses_altogether():
    k = np.full((24, 24), 1e4)
    k[7:11, 7:11] = 1
    problem = problems.diffusion((24, 24), image=k)
    mass, W = mass_of(problem, [[1.0]]), problem.space((4, 4), method="slod", oversampling=3)
    values, _ = slod.eigenmodes(W, mass, 4, rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(values), Gathered(problem, mass).frequencies(4), rtol=1e-4)


@pytest.mark.parametrize("k", [6, 20])
def test_refinement_finds_more_missing_modes_than_it_first_looks_for(k):
    conductivity = np.full((32, 32), 1e4)
    for i, j in np.ndindex(4, 4):
        conductivity[8 * i + 2 : 8 * i + 5, 8 * j + 2 : 8 * j + 5] = 1 + 0.01 * (4 * i + j)
    problem = problems.diffusion((32, 32), image=conductivity)
    mass, W = mass_of(problem, [[1.0]]), problem.space((2, 2), method="slod", oversampling=1)
    values, _ = slod.eigenmodes(W, mass, k, rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(values), Gathered(problem, mass).frequencies(k), rtol=1e-4)


def test_refinement_on_soft_springs_and_with_parts_without_mass(plate):
    p, mass, exact = on_springs((48, 12), (4, 1), 1e-8)
    values, _ = slod.eigenmodes(p.space((8, 2), oversampling=1), mass, 10, rtol=1e-4)
    np.testing.assert_allclose(values, exact, rtol=2e-4)
    mass, W = mass_of(plate, [[0.0], [1.0]]), plate.space((2, 2), oversampling=1)
    values, _ = slod.eigenmodes(W, mass, 10, rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(values), Gathered(plate, mass).frequencies(10), rtol=1e-4)
    with pytest.raises(slod.ConvergenceError, match="rtol was not reached"):
        slod.eigenmodes(W, mass, 10, rtol=1e-12, max_iterations=2)


def test_connected_cells_find_the_lowest_modes_of_teeth_that_share_boxes():
    comb = np.ones((96, 16), dtype=int)
    comb[4:, np.arange(16) % 4 > 1] = 0
    mesh = slod.voxel_mesh(MPI.COMM_WORLD, comb, axes="xy", void=0).mesh
    p = problems.elasticity(mesh=mesh, image=np.ones((1, 1)), clamped=["xmin"])
    fine = Gathered(p, mass := slod.mass_form(p.V))
    exact, errors = np.sort(eigsh(fine.K, 10, fine.M, sigma=0)[0]), []
    for connected in (False, True):
        coarse = slod.create_coarse_mesh(mesh, (12, 2), connected=connected)
        W = slod.create_coarse_space(p.a, coarse, bcs=p.bcs, oversampling=1)
        errors.append(np.sqrt(slod.eigenmodes(W, mass, 10, tolerance=None)[0] / exact).max() - 1)
        if not connected:
            with pytest.warns(slod.SLODWarning, match="connected=True"):
                slod.eigenmodes(W, mass, 10)
    assert errors[1] < min(0.02, errors[0] / 3)


def test_the_error_of_a_slow_mode_does_not_pass_for_a_missed_one():
    beam = problems.elasticity((160, 8), size=(20, 1), clamped=["xmin"])
    W, mass = beam.space((40, 2), oversampling=1), slod.mass_form(beam.V)
    values, modes = slod.eigenmodes(W, mass, 12, tolerance=3e-3)
    fine = Gathered(beam, mass)
    errors = np.sqrt(values / np.sort(eigsh(fine.K, 12, fine.M, sigma=0)[0])) - 1
    np.testing.assert_allclose(slod.frequency_errors(W, mass, values, modes), errors, rtol=0.3)


@pytest.mark.parametrize(("clamped", "springs"), [(["xmin"], 0.0), ([], 0.0), ([], 1e-3)])
def test_the_modes_of_the_fine_mesh_are_those_of_a_dense_solver(clamped, springs):
    problem = problems.elasticity((8, 8), contrast=10, clamped=clamped)
    mass = slod.mass_form(problem.V)
    if springs:
        problem.a += slod.mass_form(problem.V, springs)
    values, modes = slod.fine_modes(problem.a, mass, 6, bcs=problem.bcs)
    fine = Gathered(problem, mass)
    exact = eigh(fine.K.toarray(), fine.M.toarray(), eigvals_only=True)[:6]
    np.testing.assert_allclose(values, exact, rtol=1e-6, atol=1e-10)
    X = fine.columns(modes)
    np.testing.assert_allclose(X.T @ fine.M @ X, np.eye(6), atol=1e-6)
    for k, form in ((0, mass), (2, problem.L)):
        with pytest.raises(slod.SLODError, match=r"positive integer|mass must"):
            slod.fine_modes(problem.a, form, k, bcs=problem.bcs)
