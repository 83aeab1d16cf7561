"""Apparent tensors, against laminates, the classical bounds and the fine mesh."""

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
