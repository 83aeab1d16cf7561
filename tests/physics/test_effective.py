"""Apparent tensors, against laminates, the classical bounds and the fine mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
import problems


def hooke(E, dim, nu=0.3):
    """The Voigt matrix of an isotropic material, in plane strain or 3D."""
    lam, mu = E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))
    normal = np.arange(3 * dim - 3) < dim
    return lam * np.outer(normal, normal) + mu * np.diag(1 + normal)


def apparent(problem, boxes, **options):
    coarse = slod.create_coarse_mesh(problem.mesh, boxes)
    return slod.effective_stiffness(problem.V, problem.material, coarse, **options)


def fine_tensor(problem, facets=None):
    """The mean stresses of direct solves on the unit square or cube, not their energies."""
    V, mesh, dim = problem.V, problem.mesh, problem.mesh.geometry.dim
    pairs = [(i, i) for i in range(dim)] + ([(0, 1)] if dim == 2 else [(1, 2), (0, 2), (0, 1)])
    facets = problems.side(mesh, "all") if facets is None else facets
    g, u, pick = fem.Function(V), fem.Function(V), fem.Constant(mesh, np.zeros((dim, dim)))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim - 1, facets))]
    mean_stress = fem.form(ufl.inner(problem.material.stress(u), pick) * ufl.dx)
    units = [np.outer(np.eye(dim)[i], np.eye(dim)[j]) for i, j in pairs]
    tensor = np.empty((len(pairs), len(pairs)))
    for column, unit in zip(tensor.T, units, strict=True):
        g.interpolate(lambda x, unit=unit: unit @ x[:dim])
        u.x.array[:] = slod.fine_solution(problem.a, fem.Function(V), bcs=bcs).x.array
        for i, component in enumerate(units):
            pick.value = component
            column[i] = mesh.comm.allreduce(fem.assemble_scalar(mean_stress))
    return tensor


def relative_error(tensor, exact):
    return (np.abs(tensor - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))).max()


@pytest.mark.parametrize(("shape", "size"), [((8, 8), (3e-6, 1e-6)), ((4, 4, 4), (1, 2, 3))])
def test_a_uniform_sample_gives_back_its_tensor(shape, size):
    problem = problems.elasticity(shape, image=np.full([1] * len(shape), 2e11), size=size)
    result = apparent(problem, (2,) * len(shape))
    assert relative_error(result.tensor, hooke(2e11, len(shape))) < 1e-8


def test_a_laminate():
    # Along the layers the exact field is the prescribed one if ν = 0. Across them, the sides
    # stiffen a boundary layer, whose share falls as the sample gets wider than thick.
    layers = np.tile([1.0, 10.0], 4)[None, :]
    voigt, reuss = layers.mean(), 1 / (1 / layers).mean()
    across = []
    for width in (4, 8):
        problem = problems.elasticity((8 * width, 16), image=layers, nu=0.0, size=(width, 1))
        C = apparent(problem, (width, 2), rtol=1e-6).tensor
        assert C[0, 0] == pytest.approx(voigt, rel=1e-6)
        across.append(C[1, 1])
    assert reuss < across[1] < across[0] < 1.2 * reuss
    assert 2 * across[1] - across[0] == pytest.approx(reuss, rel=1e-3)


def test_a_composite_matches_the_fine_mesh_and_lies_between_the_bounds():
    E = np.where(slod.random_inclusions((32, 32), radius=2.5, fraction=0.3, seed=0), 100.0, 1.0)
    problem = problems.elasticity((32, 32), image=E)
    result = apparent(problem, (4, 4))
    assert relative_error(result.tensor, fine_tensor(problem)) < 1e-3
    assert result.error_estimate < 1e-3 and len(result.solutions) == 3
    assert np.linalg.eigvalsh(hooke(E.mean(), 2) - result.tensor).min() > 0
    assert np.linalg.eigvalsh(result.tensor - hooke(1 / (1 / E).mean(), 2)).min() > 0


def test_a_poor_space_reports_its_error_or_iterates_it_away():
    problem = problems.elasticity((24, 24))
    exact, poor = fine_tensor(problem), {"method": "slod", "oversampling": 2}
    galerkin = apparent(problem, (4, 4), rtol=None, oversampling=1)
    error = relative_error(galerkin.tensor, exact)
    assert error / 4 < galerkin.error_estimate < 4 * error
    assert relative_error(apparent(problem, (4, 4), rtol=1e-6, **poor).tensor, exact) < 1e-6


def test_the_walls_of_a_pore_are_free():
    def outside_pore(x):
        return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) > 0.24

    square = problems.box_mesh((16, 16))
    mesh = dmesh.create_submesh(square, 2, dmesh.locate_entities(square, 2, outside_pore))[0]
    problem = problems.elasticity(mesh=mesh, image=np.ones((1, 1)))
    sides = np.concatenate([problems.side(mesh, s) for s in ("xmin", "xmax", "ymin", "ymax")])
    result = apparent(problem, (4, 4))
    assert relative_error(result.tensor, fine_tensor(problem, np.sort(sides))) < 1e-3
    assert result.tensor[0, 0] < 0.6 * hooke(1, 2)[0, 0]


def test_the_conductivity_of_a_laminate():
    problem = problems.diffusion((64, 16), image=np.tile([1.0, 10.0], 4)[None, :], size=(8, 1))
    coarse = slod.create_coarse_mesh(problem.mesh, (8, 2))
    k = slod.effective_conductivity(problem.V, problem.coefficient, coarse).tensor
    assert k[0, 0] == pytest.approx(5.5, rel=1e-3) and abs(k[0, 1]) < 1e-3
    assert 1 / 0.55 < k[1, 1] < 1.1 / 0.55


def test_refusals():
    problem = problems.elasticity((8, 8))
    with pytest.raises(slod.SLODError, match="rtol"):
        apparent(problem, (2, 2), rtol=-1)
    with pytest.raises(slod.SLODError, match="leave out bcs"):
        apparent(problem, (2, 2), bcs=problem.bcs)
    problem.mesh.geometry.x[:, 0] += 0.3 * problem.mesh.geometry.x[:, 1]
    with pytest.raises(slod.SLODError, match="must be a box"):
        apparent(problem, (2, 2))


@pytest.mark.serial
@pytest.mark.slow
def test_a_crop_of_cast_iron(shared_data):
    labels = np.load(shared_data / "cast_iron_ggg40_100.npz")["labels"][:48:4, :48:4, :48:4]
    problem = problems.elasticity((12, 12, 12), image=np.where(labels.T == 182, 210, 39.7))
    assert relative_error(apparent(problem, (3, 3, 3)).tensor, fine_tensor(problem)) < 1e-3


def tensor_of(image, boundary, physics="elasticity", **options):
    """Of an image of moduli or conductivities, with pores where it is zero."""
    mesh = slod.voxel_mesh(
        MPI.COMM_WORLD, image, axes="xyz"[: image.ndim], void=0, keep=boundary
    ).mesh
    p = getattr(problems, physics)(mesh=mesh, image=image, clamped=[])
    coarse, options = slod.create_coarse_mesh(mesh), {"boundary": boundary, "rtol": 1e-6, **options}
    if p.material is None:
        return slod.effective_conductivity(p.V, p.coefficient, coarse, **options).tensor
    return slod.effective_stiffness(p.V, p.material, coarse, **options).tensor


def phases(shape, pores=0.0):
    rng = np.random.default_rng(3)
    return np.where(rng.random(shape) < pores, 0, rng.choice([1, 20], shape))


@pytest.mark.three_ranks
@pytest.mark.parametrize("boundary", ["mixed", "periodic"])
@pytest.mark.parametrize("options", [{}, {"method": "fine"}, {"rtol": None}], ids=str)
def test_a_laminate_gives_its_exact_means(boundary, options):
    E = np.array([1, 1, 10, 3] * 4)
    image, exact = np.tile(E, (20, 1)), np.zeros((3, 3))
    M, lam, mu = (hooke(1, 2)[i, j] * E for i, j in ((0, 0), (0, 1), (2, 2)))
    exact[1, 1], exact[2, 2] = 1 / np.mean(1 / M), 1 / np.mean(1 / mu)
    exact[0, 1] = exact[1, 0] = np.mean(lam / M) * exact[1, 1]
    exact[0, 0] = np.mean(M - lam**2 / M) + np.mean(lam / M) ** 2 * exact[1, 1]
    C, k = (
        tensor_of(image, boundary, physics, **options) for physics in ("elasticity", "diffusion")
    )
    assert relative_error(k, np.diag([E.mean(), 1 / np.mean(1 / E)])) < 1e-6
    if boundary == "periodic":
        assert relative_error(C, exact) < 1e-6
    assert relative_error(C[:2, :2], exact[:2, :2]) < 1e-6


def test_a_checkerboard_approaches_the_geometric_mean():
    boards = (np.kron([[1, 4], [4, 1]], np.ones((n, n), int)) for n in (4, 8, 32))
    excess = [tensor_of(board, "periodic", "diffusion")[0, 0] / 2 - 1 for board in boards]
    assert 0 < 4 * excess[2] < excess[1] < excess[0] / 2 and excess[2] < 3e-3


@pytest.mark.parametrize("physics", ["elasticity", "diffusion"])
@pytest.mark.parametrize(("shape", "pores"), [((20, 16), 0), ((20, 16), 0.25), ((6, 5, 4), 0.4)])
def test_cutting_elsewhere_changes_nothing_and_mirroring_gives_the_mixed_tensor(
    shape, pores, physics
):
    image = mirrored = phases(shape, pores)
    axes = tuple(range(len(shape)))
    periodic = tensor_of(image, "periodic", physics)
    assert relative_error(tensor_of(np.roll(image, 3, axes), "periodic", physics), periodic) < 3e-6
    assert relative_error(tensor_of(image, "periodic", physics, method="fine"), periodic) < 3e-6
    assert np.linalg.eigvalsh(tensor_of(image, "kinematic", physics) - periodic).min() > 0
    for axis in axes:
        mirrored = np.concatenate([mirrored, np.flip(mirrored, axis)], axis)
    assert (
        relative_error(tensor_of(image, "mixed", physics), tensor_of(mirrored, "periodic", physics))
        < 3e-6
    )


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [{}, {"method": "fine"}], ids=str)
@pytest.mark.parametrize("boundary", ["mixed", "periodic"])
@pytest.mark.parametrize("columns", [[2, 3, 4, 5, 10, 11, 12, 13], [0, 1, 2, 3, 12, 13, 14, 15]])
def test_struts_that_can_slide_carry_load_only_along_themselves(columns, boundary, options):
    image = np.zeros((16, 32), dtype=int)
    image[columns] = 1
    with pytest.warns(slod.SLODWarning, match="does not connect the opposite sides along x"):
        C, k = (tensor_of(image, boundary, name, **options) for name in ("elasticity", "diffusion"))
    np.testing.assert_allclose(k, np.diag([0, 0.5]), atol=1e-7)
    np.testing.assert_allclose(C, np.diag([0, 0.5 / (1 - 0.3**2), 0]), atol=1e-6)


@pytest.mark.slow
def test_the_periodic_tensor_of_a_piece_of_cast_iron(shared_data):
    labels = np.load(shared_data / "cast_iron_ggg40_100.npz")["labels"][:32, :32, :32]
    mesh = problems.box_mesh(labels.shape)
    tables = {87: 39.7, 182: 210}, {87: 0.2225, 182: 0.3}
    E, nu = (slod.image_coefficient(mesh, labels, axes="zyx", values=table) for table in tables)
    V, material = fem.functionspace(mesh, ("P", 1, (3,))), slod.IsotropicMaterial(E=E, nu=nu)
    C = slod.effective_stiffness(V, material, boundary="periodic", rtol=1e-5).tensor
    independent = [[90.935, 28.583, 27.920], [28.583, 95.432, 29.337], [27.920, 29.337, 95.287]]
    np.testing.assert_allclose(C[:3, :3], independent, atol=5e-3)
