"""No mode of the fine mesh is skipped, in a cluster or elsewhere, and none is made up."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

import dolfinx_slod as slod
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._fine.definite import floor_outside
from dolfinx_slod._fine.mass import checked_mass
from dolfinx_slod._fine.system import FineForm
from gathered import Gathered
from problems import diffusion, elasticity, fins, tagged

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def field(p, image):
    return slod.image_coefficient(p.mesh, image, axes="xy")


def exact(p, mass, k):
    """By shift and invert, with enough spare modes to span any cluster."""
    fine = Gathered(p, mass)
    return np.sort(eigsh(fine.K, k + 40, fine.M, sigma=0, return_eigenvectors=False))[:k]


def comb(*args):
    mesh = slod.voxel_mesh(MPI.COMM_WORLD, fins(*args), axes="xy", void=0).mesh
    return elasticity(mesh=mesh, image=np.full((1, 1), 1e5), clamped=["ymin"])


@pytest.mark.three_ranks
@pytest.mark.parametrize("with_space", [False, True])
@pytest.mark.parametrize("teeth", [(24, 70, 3, 1, 2, 9), (20, 44, 4, 2, 4, 10)])
def test_the_lowest_mode_of_a_comb_is_that_of_its_one_longer_tooth(teeth, with_space):
    p = comb(*teeth)
    mass = slod.mass_form(p.V)
    if with_space:
        values = slod.eigenmodes(p.space(None, oversampling=1), mass, 2, rtol=1e-3)[0]
    else:
        values = slod.fine_modes(p.a, mass, 2, bcs=p.bcs, rtol=1e-3)[0]
    np.testing.assert_allclose(values, exact(p, mass, 2), rtol=2e-3)


def test_six_coated_heavy_cores():
    radius = np.hypot(*(np.indices((48, 32)) % 16 - 7.5))
    labels = (radius < 7).astype(int) + (radius < 4.5)
    moduli, densities = np.array([[4.35e9, 1.175e5, 4.08e10], [1180, 1300, 11600]])[:, labels]
    p = elasticity((48, 32), image=moduli, size=(0.048, 0.032), nu=0.45, clamped=["xmin"])
    mass = slod.mass_form(p.V, field(p, densities))
    values = slod.fine_modes(p.a, mass, 24, bcs=p.bcs, rtol=1e-3)[0]
    np.testing.assert_allclose(values, exact(p, mass, 24), rtol=2e-3)


def test_soft_and_heavy_speckles():
    rng = np.random.default_rng(0)
    p = elasticity((18, 10), image=np.where(rng.random((18, 10)) < 0.3, 1e-3, 1), clamped=["xmin"])
    mass = slod.mass_form(p.V, field(p, np.where(rng.random((18, 10)) < 0.05, 100.0, 1)))
    values = slod.fine_modes(p.a, mass, 10, bcs=p.bcs, rtol=1e-3)[0]
    np.testing.assert_allclose(values, exact(p, mass, 10), rtol=2e-3)


def test_the_count_by_cg_finds_a_mode_that_is_left_out():
    p = diffusion((20, 17), contrast=10)
    values, modes = slod.fine_modes(p.a, mass := slod.mass_form(p.V), 6, bcs=p.bcs)
    system = FineForm(p.a, body := Body(p.V, free_dofs(p.V, p.bcs))).system()
    rows = np.array([u.x.array[: len(body.free)] for u in modes]) / np.sqrt(values)[:, None]
    M = checked_mass(mass, body, Compiler())
    for kept, complete in (([0, 1, 2, 3], True), ([0, 1, 3, 4, 5], False)):
        floor = floor_outside(system.solver(), M, rows[kept], values[kept], 1.001 * values[2])[0]
        assert (floor > 0) == complete


@pytest.mark.parametrize("density", [0.0, 1e-9])
def test_a_light_beam_with_one_point_mass(density):
    p = elasticity((60, 6), size=(10, 1), image=np.full((1, 1), 2e11), clamped=["xmin"])
    tip = tagged(p.mesh, "dP", lambda x: np.hypot(x[0] - 10, x[1] - 0.5) < 1e-9)
    heavy, light = (
        slod.mass_form(p.V, 8e4, tip),
        slod.mass_form(p.V, field(p, np.full((1, 1), density))),
    )
    fine = Gathered(p, heavy)
    lowest = 1 / eigh(fine.M.toarray(), fine.K.toarray(), eigvals_only=True)[:-3:-1]
    for degree in (0, 2):
        W = p.space((10, 1), degree=degree)
        for k in (1, 2):
            values = slod.eigenmodes(W, heavy + light, k, rtol=1e-3)[0]
            np.testing.assert_allclose(values, lowest[:k], rtol=2e-3)
    if density:
        # The beam's own modes are those with the heavy point held.
        values = slod.fine_modes(p.a, heavy + light, 4, bcs=p.bcs, rtol=1e-3)[0]
        held = exact(p, slod.mass_form(p.V, 1e3, tip) + slod.mass_form(p.V, 1e-3), 4)[2:]
        np.testing.assert_allclose(values, [*lowest, *(1e-3 / density * held)], rtol=2e-3)


def test_refusals():
    p, speck = elasticity((10, 10), contrast=1, clamped=["xmin"]), np.zeros((10, 10))
    speck[5, 5] = 1
    one, stiffness = slod.mass_form(p.V).integrals()[0].integrand(), p.a.integrals()[0].integrand()
    for a, density, words in [
        (p.a, speck, "Only 8 modes carry mass"),
        (p.a, speck - 1, "density is negative"),
        (p.a, 1 - 3.9 * speck, "density is negative"),
        (p.a, 0 * speck, "mass is zero"),
        (field(p, 1 - 4 * speck) * stiffness * ufl.dx, 1 + speck, "stiffness is negative"),
        (p.a - 10 * one * ufl.dx, 1 + speck, "indefinite"),
    ]:
        with pytest.raises(slod.SLODError, match=words):
            slod.fine_modes(a, field(p, density) * one * ufl.dx, 12, bcs=p.bcs)


def test_a_form_that_is_definite_only_as_a_whole_has_its_modes():
    p = diffusion((10, 10), contrast=1)
    mass = slod.mass_form(p.V)
    values = slod.fine_modes(p.a - 10 * mass, mass, 3, bcs=p.bcs)[0]
    np.testing.assert_allclose(values, exact(p, mass, 3) - 10, rtol=1e-7)
