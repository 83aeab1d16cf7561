"""Hooke's law and the forms built from it, against values worked out by hand."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_slod as slod
from problems import box_mesh

E, NU = 200.0, 0.3
LAM, MU = E * NU / ((1 + NU) * (1 - 2 * NU)), E / (2 * (1 + NU))
GRADIENT = np.array([[0.3, -0.2, 0.5], [0.7, 0.1, -0.4], [0.2, 0.6, -0.9]])
PAIRS = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


def linear_displacement(d):
    V = fem.functionspace(box_mesh((2,) * d), ("Lagrange", 1, (d,)))
    u = fem.Function(V)
    u.interpolate(lambda x: GRADIENT[:d, :d] @ x[:d])
    return u, (GRADIENT + GRADIENT.T)[:d, :d] / 2


def assert_everywhere(expr, u, expected):
    values = slod.cell_average(expr, u.function_space.mesh).x.array.reshape(-1, np.size(expected))
    assert np.allclose(values, np.ravel(expected), rtol=1e-11, atol=1e-11)


def energy(form, u):
    local = fem.assemble_scalar(fem.form(ufl.replace(form, dict.fromkeys(form.arguments(), u))))
    return u.function_space.mesh.comm.allreduce(local)


def von_mises(stress):
    s = np.linalg.eigvalsh(stress)
    return np.sqrt(((s - np.roll(s, 1)) ** 2).sum() / 2)


def random_voigt():
    root = np.random.default_rng(0).normal(size=(6, 6))
    return root @ root.T + np.eye(6)


def fourth_order(voigt):
    index = np.empty((3, 3), dtype=int)
    for n, (i, j) in enumerate(PAIRS):
        index[i, j] = index[j, i] = n
    return voigt[index[:, :, None, None], index]


@pytest.mark.parametrize("constants", [{"E": E, "nu": NU}, {"lam": LAM, "mu": MU}])
@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_isotropic_stress_with_thermal_strain(constants, plane):
    u, strain = linear_displacement(2)
    thermal = 0.25
    elastic = np.pad(strain, (0, 1)) - thermal * np.eye(3)
    if plane == "stress":
        elastic[2, 2] = -NU / (1 - NU) * np.trace(elastic[:2, :2])
    stress = LAM * np.trace(elastic) * np.eye(3) + 2 * MU * elastic
    material = slod.IsotropicMaterial(**constants, plane=plane)
    both = [*(material.stress(u, thermal)[ij] for ij in np.ndindex(2, 2))]
    both.append(material.von_mises(u, thermal))
    assert_everywhere(ufl.as_vector(both), u, [*stress[:2, :2].ravel(), von_mises(stress)])


def test_energy_of_a_thin_plate():
    u, strain = linear_displacement(2)
    a = slod.elasticity_form(u.function_space, slod.IsotropicMaterial(E=E, nu=NU, plane="stress"))
    exact = E / (1 - NU**2) * (NU * np.trace(strain) ** 2 + (1 - NU) * (strain**2).sum())
    assert energy(a, u) == pytest.approx(exact)


@pytest.mark.parametrize("convert", [np.asarray, fourth_order])
def test_anisotropic_stress(convert):
    u, strain = linear_displacement(3)
    eigenstrain = np.diag([0.1, 0.2, 0.3])
    stress = np.einsum("ijkl,kl", fourth_order(random_voigt()), strain - eigenstrain)
    material = slod.AnisotropicMaterial(convert(random_voigt()))
    assert_everywhere(material.stress(u, eigenstrain), u, stress)


def test_a_3d_tensor_in_the_plane():
    u, strain = linear_displacement(2)
    C, plane = random_voigt(), np.ix_([0, 1, 5], [0, 1, 5])
    reduced = {"strain": C[plane], "stress": np.linalg.inv(np.linalg.inv(C)[plane])}
    for name, matrix in reduced.items():
        xx, yy, xy = matrix @ [strain[0, 0], strain[1, 1], 2 * strain[0, 1]]
        for material in slod.AnisotropicMaterial(C, plane=name), slod.AnisotropicMaterial(matrix):
            assert_everywhere(material.stress(u), u, [xx, xy, xy, yy])


def test_entries_may_mix_numbers_and_functions():
    u, strain = linear_displacement(2)
    mu = slod.image_coefficient(u.function_space.mesh, [[MU]], axes="xy")
    C = [[LAM + 2 * mu, LAM, 0], [LAM, LAM + 2 * mu, 0], [0, 0, mu]]
    a = slod.elasticity_form(u.function_space, slod.AnisotropicMaterial(C))
    assert energy(a, u) == pytest.approx(LAM * np.trace(strain) ** 2 + 2 * MU * (strain**2).sum())


def test_diffusion_and_mass():
    V = fem.functionspace(box_mesh((2, 2)), ("Lagrange", 1))
    u = fem.Function(V)
    u.interpolate(lambda x: x[0] + 2 * x[1])
    assert energy(slod.diffusion_form(V, [[3, 1], [1, 2]]), u) == pytest.approx(15)
    assert energy(slod.mass_form(V, 3), u) == pytest.approx(8)


def test_a_sweep_compiles_one_form():
    V = linear_displacement(2)[0].function_space
    materials = [slod.IsotropicMaterial(E=E, nu=nu) for E, nu in [(1, 0), (2.5, 0.3)]]
    assert len({slod.elasticity_form(V, m).signature() for m in materials}) == 1
    assert len({slod.eigenstrain_load(V, materials[0], t).signature() for t in (0, 1e-3)}) == 1


@pytest.mark.parametrize(
    ("constants", "cause"),
    [
        ({"E": 1, "nu": 0.5}, "below 0.5"),
        ({"E": 1, "nu": -1}, "above -1"),
        ({"E": 0, "nu": 0.3}, "void"),
        ({"E": np.nan, "nu": 0.3}, "finite"),
        ({"E": "210", "nu": 0.3}, "real number"),
        ({"E": np.ones((4, 4)), "nu": 0.3}, "image_coefficient"),
        ({"E": 1, "mu": 1}, "either"),
        ({"lam": -1, "mu": 1}, "lam must"),
        ({"lam": 1, "mu": 1, "plane": "axisymmetric"}, "plane must"),
    ],
)
def test_wrong_constants_are_refused(constants, cause):
    with pytest.raises(slod.SLODError, match=cause):
        slod.IsotropicMaterial(**constants)


@pytest.mark.three_ranks
def test_one_incompressible_cell_is_refused_on_every_rank():
    image = np.full((8, 8), 0.3)
    image[7, 7] = 0.5
    with pytest.raises(slod.SLODError, match="nu must"):
        slod.IsotropicMaterial(E=1, nu=slod.image_coefficient(box_mesh((8, 8)), image, axes="xy"))


@pytest.mark.parametrize(
    ("C", "cause"),
    [
        (np.eye(4), "shapes"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (np.diag([1, 1, -1]), "positive definite"),
        ([[1, 0], [0]], "same length"),
    ],
)
def test_wrong_tensors_are_refused(C, cause):
    with pytest.raises(slod.SLODError, match=cause):
        slod.AnisotropicMaterial(C)


def test_forms_that_do_not_fit_the_space_are_refused():
    plane, solid = (linear_displacement(d)[0].function_space for d in (2, 3))
    scalar = fem.functionspace(plane.mesh, ("Lagrange", 1))
    steel = slod.IsotropicMaterial(E=E, nu=NU)
    for cause, form, *arguments in [
        ("one component", slod.elasticity_form, scalar, steel),
        ("for 2D", slod.elasticity_form, solid, slod.IsotropicMaterial(E=E, nu=NU, plane="stress")),
        ("2D tensor", slod.elasticity_form, solid, slod.AnisotropicMaterial(np.eye(3))),
        ("Say plane", slod.elasticity_form, plane, slod.AnisotropicMaterial(np.eye(6))),
        ("material must", slod.elasticity_form, plane, 210.0),
        ("eigenstrain must", slod.eigenstrain_load, plane, steel, [1, 2]),
        ("scalar space", slod.diffusion_form, plane, 1),
        ("positive", slod.diffusion_form, scalar, -1),
        ("negative", slod.mass_form, scalar, -1),
    ]:
        with pytest.raises(slod.SLODError, match=cause):
            form(*arguments)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_degree_of_the_elements_averages_a_gradient_in_voxels_exactly(degree):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 3, 2, mesh.CellType.hexahedron)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    u.interpolate(lambda x: np.sin(3 * x[0] * x[1] + x[2]))
    exact = slod.cell_average(ufl.grad(u), domain).x.array
    quick = slod.cell_average(ufl.grad(u), domain, quadrature_degree=degree).x.array
    np.testing.assert_allclose(quick, exact, atol=1e-12)
    with pytest.raises(slod.SLODError, match="quadrature_degree"):
        slod.cell_average(u, domain, quadrature_degree=-1)
