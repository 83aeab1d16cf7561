"""The coarse space: its operators against dolfinx's, on both patch solvers and any ranks."""

import io
import sys

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

import dolfinx_slod as slod
from dolfinx_slod._parallel.comm import traffic
from dolfinx_slod._parallel.progress import progress_bar
from problems import diffusion, elasticity

COMM = MPI.COMM_WORLD


def dense(matrix):
    rows = matrix.convert("dense", PETSc.Mat()).getDenseArray()
    return np.vstack(matrix.comm.tompi4py().allgather(rows))


def assembled(form):
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return dense(matrix)


def whole(vector):
    return np.concatenate(COMM.allgather(vector.array_r))


@pytest.fixture(scope="module", params=["enriched", "slod"])
def built(request):
    problem = elasticity((18, 15), clamped=["xmin"])
    return problem, problem.space((6, 5), method=request.param, oversampling=2)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "method", ["enriched", "slod", pytest.param("lod", marks=pytest.mark.serial)]
)
@pytest.mark.parametrize("make", [elasticity, diffusion])
@pytest.mark.parametrize(("shape", "cells"), [((24, 20), (6, 5)), ((15, 6, 6), (5, 2, 2))])
def test_patch_solvers_and_rank_counts_agree(shape, cells, make, method):
    results = []
    for comm, solver in [(MPI.COMM_SELF, "condensed"), (COMM, "condensed"), (COMM, "submesh")]:
        problem = make(shape, clamped=["xmin"], comm=comm)
        W = problem.space(cells, method=method, oversampling=2, patch_solver=solver)
        results.append((dense(W.stiffness), problem.error(problem.galerkin(W))))
    for stiffness, error in results[1:]:
        np.testing.assert_allclose(stiffness, results[0][0], atol=1e-6)
        assert error == pytest.approx(results[0][1], rel=1e-4, abs=1e-10)


@pytest.mark.three_ranks
def test_coarse_operators_are_those_of_the_fine_ones(built):
    problem, W = built
    P, mass = dense(W.explicit_prolongation()), slod.mass_form(problem.V, problem.coefficient)
    stiffness = dense(W.stiffness)
    np.testing.assert_allclose(stiffness, P.T @ assembled(problem.a) @ P, atol=1e-11)
    np.testing.assert_allclose(stiffness.diagonal(), 1.0, atol=1e-9)
    np.testing.assert_allclose(dense(W.project(mass)), P.T @ assembled(mass) @ P, atol=1e-15)
    b = fem.petsc.assemble_vector(fem.form(problem.L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    for load in (problem.L, b):
        np.testing.assert_allclose(whole(W.restrict(load)), P.T @ whole(b), atol=1e-15)


@pytest.mark.three_ranks
@pytest.mark.parametrize("count", [0, 1, 40])
def test_chosen_rows_of_the_prolongation(built, count):
    _, W = built
    owned = W.prolongation.getLocalSize()[0]
    dofs = np.random.default_rng(COMM.rank).permutation(owned)[:count]
    chosen = np.concatenate(COMM.allgather(np.isin(np.arange(owned), dofs)))
    P = np.column_stack([whole(u.x.petsc_vec) for u in map(W.basis_function, range(W.dim))])
    rows = dense(W.explicit_prolongation(dofs))
    np.testing.assert_allclose(rows, chosen[:, None] * P, atol=1e-13)


def test_an_unsymmetric_form_is_projected_as_it_is(built):
    problem, W = built
    form = ufl.TrialFunction(problem.V)[0].dx(0) * ufl.TestFunction(problem.V)[1] * ufl.dx
    P = dense(W.explicit_prolongation())
    np.testing.assert_allclose(dense(W.project(form)), P.T @ assembled(form) @ P, atol=1e-14)


@pytest.mark.three_ranks
def test_the_ways_up_agree(built):
    _, W = built
    P, values = dense(W.explicit_prolongation()), np.random.default_rng(0).normal(size=W.dim)
    x, y = W.prolongation.createVecs()
    x.array_w[:] = values[slice(*x.owner_range)]
    W.prolongation.mult(x, y)
    np.testing.assert_allclose(whole(y), P @ values, atol=1e-13)
    for u, expected in [
        (W.prolong(x), P @ values),
        (W.prolong(values), P @ values),
        (W.basis_function(7), P[:, 7]),
    ]:
        np.testing.assert_allclose(whole(u.x.petsc_vec), expected, atol=1e-13)


def test_a_patch_is_a_submesh_that_holds_its_functions(built):
    problem, W = built
    patch = W.patch(7)
    assert patch.coarse_cells.tolist() == [i + 6 * j for j in range(4) for i in range(4)]
    assert patch.submesh.topology.index_map(2).size_global == 16 * 9

    def stretch(x):
        return np.array([x[0] ** 2, x[0] * x[1]])

    inside = fem.Function(fem.functionspace(problem.mesh, ("DG", 0)))
    inside.x.array[patch.cells] = 1.0

    def energy_inside(u):
        density = ufl.inner(problem.material.stress(u), ufl.grad(u))
        return COMM.allreduce(fem.assemble_scalar(fem.form(inside * density * ufl.dx)))

    u, on_patch = fem.Function(problem.V), fem.Function(patch.function_space)
    u.interpolate(stretch)
    on_patch.interpolate(stretch)
    values = whole(on_patch.x.petsc_vec)
    assert values @ dense(patch.matrix) @ values == pytest.approx(energy_inside(u))
    for i in W.function_indices(7):
        assert energy_inside(W.basis_function(i)) == pytest.approx(1.0)


@pytest.mark.parametrize("method", ["slod", "lod"])
def test_the_quantities_of_the_theorems(method):
    problem = diffusion((24, 24))
    W = problem.space((6, 6), method=method, oversampling=1, delta=0.3)
    P, A, V = dense(W.explicit_prolongation()), assembled(problem.a), problem.V
    figures = W.diagnostics()
    assert (figures.max_coefficient <= 0.3).all()
    assert figures.rank.any() == (method == "slod")

    # The cells' load vectors, and the nodes' places, to recover each companion from A φ.
    indicator = fem.Function(fem.functionspace(problem.mesh, ("DG", 0)))
    form, G = fem.form(indicator * ufl.TestFunction(V) * ufl.dx), []
    for t in range(36):
        indicator.x.array[: len(W.coarse_mesh.labels)] = W.coarse_mesh.labels == t
        b = fem.petsc.assemble_vector(form)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        G.append(whole(b))
    G = np.array(G).T
    x = np.vstack(COMM.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]))
    free = (np.abs(x - 0.5) < 0.499).all(axis=1)
    companions, tractions = np.zeros((36, 36)), []
    for t in range(36):
        cells = W.patch(t).coarse_cells
        inside = free & (np.abs(6 * x - [t % 6 + 0.5, t // 6 + 0.5]) < 1.499).all(axis=1)
        companions[cells, t] = np.linalg.lstsq(G[np.ix_(inside, cells)], (A @ P[:, t])[inside])[0]
        tractions.append(np.linalg.norm((A @ P[:, t] - G @ companions[:, t])[free]))
    np.testing.assert_allclose(
        np.concatenate(COMM.allgather(figures.traction)), tractions, rtol=1e-8
    )
    gram = np.linalg.eigvalsh(companions.T @ companions / 36)
    assert W.companion_gram_min() == pytest.approx(gram[0], rel=1e-5)
    assert W.condition_number() == pytest.approx(np.linalg.cond(P.T @ A @ P), rel=1e-4)


@pytest.mark.three_ranks
@pytest.mark.parametrize("cells", [(1, 1), (2, 1)])
def test_ranks_with_no_coarse_cell(cells, shared_tmp_path):
    problem = elasticity((6, 6))
    W = problem.space(cells, loads=[problem.L])
    W.save(shared_tmp_path / "space")
    loaded = slod.load_coarse_space(shared_tmp_path / "space", problem.a, bcs=problem.bcs)
    assert problem.error(problem.galerkin(loaded)) < 1e-10


@pytest.mark.parametrize("method", ["enriched", "slod"])
@pytest.mark.parametrize("cells", [(12, 12), (6, 12)])
def test_redundant_functions_are_dropped(cells, method):
    problem = elasticity((12, 12))
    W = problem.space(cells, method=method, oversampling=2)
    assert W.dim <= 2 * 11**2
    assert np.linalg.eigvalsh(dense(W.stiffness))[0] > 0


def test_a_short_cache_changes_nothing():
    problem = elasticity((24, 20))
    plenty, short, none = (
        dense(problem.space((6, 5), oversampling=2, cache_bytes=size).stiffness)
        for size in (None, 3e5, 0)
    )
    np.testing.assert_allclose(short, plenty, atol=1e-7)
    np.testing.assert_allclose(none, plenty, atol=1e-7)


def test_auto_grows_some_patches_and_meets_its_tolerance():
    problem = elasticity((48, 48), clamped=["xmin"])
    W = problem.space((12, 12), loads=[problem.L], tolerance=2e-5)
    assert problem.error(problem.galerkin(W)) < 2e-5
    assert set().union(*COMM.allgather(set(W._system.layers.values()))) == {2, 3}


@pytest.mark.serial
def test_auto_meets_a_tight_tolerance():
    problem = elasticity((32, 32), clamped=["xmin"])
    tighter = problem.space((8, 8), loads=[problem.L], tolerance=1e-6)
    assert problem.error(problem.galerkin(tighter)) < 1e-6


def test_auto_warns_when_larger_patches_do_not_help():
    problem = elasticity((24, 24))
    with pytest.warns(slod.SLODWarning, match="enriched"):
        problem.space((8, 8), method="slod", loads=[slod.point_load(problem.V, (0.5, 0.5), (1, 0))])


def test_the_rounds_of_exchange_do_not_grow_with_the_patches():
    rounds = []
    for n in (12, 24):
        problem, before = diffusion((2 * n, 2 * n)), traffic.rounds
        problem.space((n, n), method="slod", oversampling=2)
        rounds.append(traffic.rounds - before)
    assert rounds[0] == rounds[1]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only_and_from_one_rank(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar(COMM, 10) as bar:
        assert bar.disable != (terminal and COMM.rank == 0)


def test_wrong_indices_vectors_and_a_destroyed_space():
    W = diffusion((8, 8)).space((2, 2), method="slod", oversampling=1)
    for call in (lambda: W.patch(4), lambda: W.basis_function(-1), lambda: W.prolong(np.ones(3))):
        with pytest.raises(slod.SLODError):
            call()
    for call in (lambda: W.basis_function(0), lambda: W.prolongation):
        W.destroy()
        with pytest.raises(slod.SLODError, match="destroyed"):
            call()


@pytest.mark.three_ranks
def test_a_patch_shows_the_matrices_that_its_functions_come_from(built):
    _, W = built
    patch, indices = W.patch(14), W.function_indices(14)
    assert len(patch.own_companions) == len(indices)
    # Of the 16 x 16 nodes, those on the left are held, and those on the right are on the rim.
    assert (patch.inside_matrix.getSize(), patch.rim_matrix.getSize()) == ((448, 448), (32, 448))
    G_I, G_R = (
        np.vstack(COMM.allgather(patch.companions[part])) for part in (patch.inside, patch.rim)
    )
    X = np.linalg.solve(dense(patch.inside_matrix), G_I)
    if W.method == "slod":
        phi = W.basis_function(indices[0]).x.array[patch.parent_dofs]
        assert not phi[patch.rim].any()
        phi = np.concatenate(COMM.allgather(phi[patch.inside]))
        load = np.linalg.lstsq(X, phi)[0]
        np.testing.assert_allclose(X @ load, phi, atol=1e-9)
        traction = np.linalg.norm(dense(patch.rim_matrix) @ phi - G_R @ load)
        expected = np.concatenate(COMM.allgather(W.diagnostics().traction))[indices[0]]
        assert traction == pytest.approx(expected, rel=1e-4, abs=1e-10)
