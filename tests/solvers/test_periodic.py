"""Periodic sides, against the fine matrix with the copies of each node joined by hand."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse import csr_array, identity
from scipy.sparse.linalg import eigsh, spsolve

import dolfinx_slod as slod
from gathered import Gathered
from problems import diffusion, elasticity, off, support

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


def everywhere(V, values):
    return np.concatenate(V.mesh.comm.allgather(values[: V.dofmap.index_map.size_local]))


def joined(p, axes, mass=None):
    """The gathered problem, and the matrix that copies the periodic unknowns to its free dofs."""
    fine, bs = Gathered(p, mass), p.V.dofmap.index_map_bs
    x = everywhere(p.V, p.V.tabulate_dof_coordinates()).round(9)
    x[:, axes] %= 1
    dofs = (
        np.unique(x + 0.0, axis=0, return_inverse=True)[1][:, None] * bs + np.arange(bs)
    ).ravel()
    columns = np.unique(dofs[fine.free], return_inverse=True)[1]
    return fine, csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))


def energy_error(p, axes, u):
    fine, E = joined(p, axes)
    K, b = E.T @ fine.K @ E, E.T @ fine.vector(p.L)
    exact = E @ spsolve((K + 1e-13 * identity(len(b))).tocsc(), b)
    error = fine.vector(u) - exact
    return np.sqrt(abs(error @ fine.K @ error) / (exact @ fine.K @ exact))


def wavy(p):
    """A load whose sum is zero."""
    x = ufl.SpatialCoordinate(p.mesh)
    p.L = (x[0] - 0.5) * (1 + x[1]) * ufl.inner(p.force, ufl.TestFunction(p.V)) * ufl.dx
    return p


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-3, None])
@pytest.mark.parametrize(("axes", "clamped"), [((0,), ["ymin"]), ((0, 1), []), ((1,), [])])
@pytest.mark.parametrize("physics", [elasticity, diffusion])
def test_the_default_solve(physics, axes, clamped, rtol):
    p = wavy(physics((40, 40), clamped=clamped))
    u = slod.LinearProblem(p.a, p.L, bcs=p.bcs, periodic=axes, rtol=rtol).solve()
    assert energy_error(p, list(axes), u) < 1e-3
    if not clamped:
        mean = fem.form(ufl.inner(u, p.force) * ufl.dx)
        assert abs(p.mesh.comm.allreduce(fem.assemble_scalar(mean))) < 1e-13


@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
@pytest.mark.parametrize(
    ("shape", "cells", "options"),
    [
        ((24, 24), (6, 6), {}),
        ((24, 24), (6, 6), {"method": "slod"}),
        ((12, 12), (1, 1), {}),
        ((12, 12), (2, 3), {"degree": 1}),
        ((16, 16), 9, {"simplex": True}),
        ((6, 6, 6), (3, 2, 1), {}),
    ],
    ids=str,
)
def test_patches_wrap_around(shape, cells, options, patch_solver):
    options, axes = dict(options), list(range(len(shape)))
    simplex = options.pop("simplex", False)
    p = wavy(elasticity(shape, contrast=10, clamped=[], simplex=simplex, degree=1 + simplex))
    W = p.space(
        cells, periodic=True, oversampling=2, loads=[p.L], patch_solver=patch_solver, **options
    )
    assert energy_error(p, axes, p.galerkin(W)) < (0.2 if "method" in options else 2e-3)
    assert (
        energy_error(p, axes, slod.LinearProblem(p.a, p.L, coarse_space=W, rtol=1e-6).solve())
        < 2e-6
    )
    fine, E = joined(p, axes)
    phi = fine.vector(W.basis_function(0))
    np.testing.assert_allclose(E @ (E.T @ phi / E.sum(axis=0)), phi, atol=1e-13)


@pytest.mark.three_ranks
def test_a_wrapped_patch_and_the_explicit_basis(shared_tmp_path):
    p = wavy(elasticity((20, 20), clamped=["ymin"]))
    p.space((5, 5), periodic="x", oversampling=1).save(shared_tmp_path / "cell.slod")
    W = slod.load_coarse_space(shared_tmp_path / "cell.slod", p.a, bcs=p.bcs)
    assert W.periodic == "x" and W.patch(0).coarse_cells.tolist() == [0, 1, 4, 5, 6, 9]
    x = W.stiffness.createVecRight()
    x.array[:] = np.sin(np.arange(*x.owner_range))
    assert off((W.explicit_prolongation() @ x).array, (W.prolongation @ x).array) < 1e-12
    with pytest.raises(slod.SLODError, match="periodic side"):
        _ = W.patch(0).inside_matrix
    p.coefficient.x.array[:] *= 1 + (
        p.coefficient.function_space.tabulate_dof_coordinates()[:, 0] < 0.1
    )
    W.update()
    assert (
        energy_error(p, [0], slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W).solve()) < 1e-3
    )


@pytest.mark.parametrize("shape", [(1, 12), (2, 12), (3, 2), (12, 12, 1)])
def test_cells_that_are_thin_or_tiny(shape):
    p = elasticity(shape, clamped=["ymin"])
    u = slod.LinearProblem(p.a, p.L, bcs=p.bcs, periodic="xz"[: len(shape) - 1], rtol=1e-6).solve()
    assert energy_error(p, [0, 2][: len(shape) - 1], u) < 2e-6


def test_large_cells_take_the_schwarz_smoother():
    p = wavy(elasticity((48, 48), clamped=[]))
    W = p.space((2, 2), periodic="xy", method="slod", oversampling=1)
    assert energy_error(p, [0, 1], slod.LinearProblem(p.a, p.L, coarse_space=W).solve()) < 1e-3


def test_a_support_on_one_copy_holds_all():
    p = diffusion((16, 16), image=np.ones((1, 1)), clamped=[])
    bcs = [support(p.V, "xmax", 3.0)]
    problem = slod.LinearProblem(p.a, p.L, bcs=bcs, periodic="xy", rtol=1e-8)
    x = p.V.tabulate_dof_coordinates()[:, 0]
    assert off(problem.solve().x.array, 3 + x * (1 - x) / 2) < 1e-8
    assert problem.reactions() == pytest.approx([-1.0])


def test_the_modes_of_a_cell():
    p = elasticity((24, 24), contrast=10, clamped=[])
    mass = slod.mass_form(p.V)
    fine, E = joined(p, [0, 1], mass)
    exact = np.sort(eigsh(E.T @ fine.K @ E, 8, E.T @ fine.M @ E, sigma=-1.0)[0])[:6]
    W = p.space((6, 6), periodic="xy", degree=2, oversampling=1)
    for rtol in (None, 1e-5):
        values = slod.eigenmodes(W, mass, 6, rtol=rtol)[0]
        np.testing.assert_allclose(values, exact, rtol=2 * (rtol or 1e-3), atol=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize("shape", [(8, 8), (4, 4, 4)])
def test_sides_that_do_not_line_up_are_refused_with_a_place(shape):
    p = diffusion(shape, clamped=["ymin"])
    x = p.mesh.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5), 1] += 0.03
    with pytest.raises(slod.SLODError, match=r"normal to x do not match.* \(1, 0.53"):
        p.space(2, periodic="x")


def test_other_refusals():
    p = diffusion((8, 8), clamped=[])
    for axes in ("z", "xx", (0, 2), [1.0], "left"):
        with pytest.raises(slod.SLODError, match="periodic must name axes"):
            slod.LinearProblem(p.a, p.L, periodic=axes)
    with pytest.raises(slod.SLODError, match=r"not in balance.*sum is 1"):
        slod.LinearProblem(p.a, p.L, periodic="xy").solve()
    bcs = [support(p.V, "xmin", 0.0), support(p.V, "xmax", 1.0)]
    with pytest.raises(slod.SLODError, match="differ between opposite"):
        slod.LinearProblem(p.a, p.L, bcs=bcs, periodic="x").solve()
    with pytest.raises(slod.SLODError, match="Pass the same to both"):
        slod.LinearProblem(p.a, [], periodic="x", coarse_space=p.space(2, periodic="xy"))
    bar = elasticity((4, 3, 3), clamped=[])
    with pytest.raises(slod.SLODError, match="free=True"):
        bar.space(2, periodic="x")
    assert (
        slod.eigenmodes(bar.space(2, periodic="x", free=True), slod.mass_form(bar.V), 5, rtol=1e-3)[
            0
        ]
        == 0
    ).sum() == 4
