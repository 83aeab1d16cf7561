"""One layer of patches is enough, because the space holds the rigid motions."""

import io
import sys
from itertools import permutations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

import dolfinx_slod as slod
import scan_cases
from accuracy_cases import filled_rubber
from accuracy_meshes import pixel_mesh
from dolfinx_slod._parallel import factor_cost
from dolfinx_slod._space import construction, repair
from dolfinx_slod._space.redundancy import independent_functions
from gathered import Gathered
from problems import diffusion, elasticity, random_image, support

COMM = MPI.COMM_WORLD


def distance_from_space(problem, W, field):
    """Of a field with its Dirichlet dofs set to zero, relative and in the largest entry."""
    u = fem.Function(problem.V)
    u.interpolate(field)
    for bc in problem.bcs:
        bc.set(u.x.array, alpha=0.0)
    L = ufl.action(problem.a, u)
    found = slod.LinearProblem(problem.a, L, bcs=problem.bcs, coarse_space=W, rtol=None).solve()
    return COMM.allreduce(np.abs(found.x.array - u.x.array).max(initial=0), op=MPI.MAX)


def turn(x):
    return np.array([1 - x[1], 2 + x[0] - x[2], x[1]])


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "patch_solver", ["condensed", pytest.param("submesh", marks=pytest.mark.serial)]
)
@pytest.mark.parametrize("held", ["clamp", "rollers", "springs"])
@pytest.mark.parametrize(
    ("shape", "cells"), [((30, 24), (6, 6)), ((30, 24), 25), ((12, 9, 6), (4, 3, 2))]
)
def test_the_space_holds_the_rigid_motions(shape, cells, held, patch_solver):
    dim = len(shape)
    p = elasticity(shape, clamped=["xmin"] if held == "clamp" else [])
    if held == "rollers":
        p.bcs = [support(p.V, f"{'xyz'[k]}min", component=k) for k in range(dim)]
    if held == "springs":
        p.a += slod.mass_form(p.V, p.coefficient)
    W = p.space(cells, oversampling=1, patch_solver=patch_solver)
    assert distance_from_space(p, W, lambda x: turn(x)[:dim]) < 1e-8
    assert len(W.stiffness.getNearNullSpace().getVecs()) == 3 * dim - 3


@pytest.mark.parametrize("cells", [(6, 6), (12, 12)])
@pytest.mark.parametrize("large", [0, 5000])
def test_a_scalar_space_holds_the_constants_even_after_functions_are_dropped(
    cells, large, monkeypatch
):
    monkeypatch.setattr(repair, "_LARGE", large)
    p = diffusion((12, 12), clamped=["xmin"])
    assert distance_from_space(p, p.space(cells, oversampling=1), lambda x: 1 + 0 * x[0]) < 1e-8


def test_a_form_that_feels_rotations_holds_only_the_translations():
    p = elasticity((24, 24), clamped=["xmin"])
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    p.a = p.coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    W = p.space((6, 6), oversampling=1)
    assert distance_from_space(p, W, lambda x: 1 + 0 * x[:2]) < 1e-8
    assert len(W.stiffness.getNearNullSpace().getVecs()) == 2


@pytest.mark.serial
def test_a_slender_beam_needs_one_layer_where_the_papers_method_fails():
    p = elasticity((256, 16), size=(16, 1), contrast=10, clamped=["xmin"])
    errors = [
        p.error(p.galerkin(p.space((32, 2), method=m, oversampling=1)))
        for m in ("enriched", "slod")
    ]
    assert errors[0] < 0.1 and errors[1] > 0.9


@pytest.mark.slow
@pytest.mark.serial
def test_a_foam_needs_one_layer():
    case = scan_cases.foam(16)
    coarse = slod.create_coarse_mesh(case.V.mesh, case.coarse)
    W = slod.create_coarse_space(case.a, coarse, bcs=case.bcs, oversampling=1)
    u = slod.LinearProblem(case.a, case.L, bcs=case.bcs, coarse_space=W, rtol=None).solve()
    assert (
        slod.error_norms(
            u, slod.fine_solution(case.a, case.L, bcs=case.bcs), case.a
        ).relative_energy
        < 0.1
    )


@pytest.mark.three_ranks
def test_the_first_layer_reaches_past_a_sliver():
    """The box above the first holds one cell, through which the strut runs on to the right."""
    solid = np.zeros((24, 12), dtype=bool)
    solid[:6, :6] = solid[5, 6] = solid[6:, 6] = solid[5:, 11] = solid[23, 6:] = True
    solid[5, 5] = solid[6, 5] = False
    solid[4, 6] = True
    p = elasticity(mesh=pixel_mesh(solid), clamped=["xmin"])
    sizes = [
        p.space((4, 2), method=method, oversampling=1).patch(0).coarse_cells.tolist()
        for method in ("slod", "enriched")
    ]
    assert sizes == [[0, 1], [0, 1, 2]]


def test_the_basis_keeps_each_inside_node_once():
    W = elasticity((40, 40)).space((5, 5), oversampling=1)
    shapes = COMM.allreduce([f.values.shape[1:] for f in W._system.basis.functions])
    assert set(shapes) == {(2, 15 * 15), (2, 15 * 23), (2, 23 * 23)}


@pytest.mark.three_ranks
@pytest.mark.slow
def test_an_update_amends_the_repair_near_the_change_alone():
    image = random_image((96, 96), 10)
    p = elasticity((96, 96), image=image, clamped=["xmin"])
    W = p.space((24, 24), oversampling=1)
    before = W._system.basis.t
    image[45:47, 49:51] *= 1.5
    p.coefficient.x.array[:] = slod.image_coefficient(p.mesh, image, axes="xy").x.array
    assert W.update() == 9
    moved = COMM.allreduce(np.sum((W._system.basis.t != before).any(axis=1)))
    updated, new = p.galerkin(W), p.galerkin(p.space((24, 24), oversampling=1))
    assert slod.error_norms(updated, new, p.a).relative_energy < p.error(new) / 10
    assert 0 < moved < W.dim / 4
    assert distance_from_space(p, W, lambda x: turn(x)[:2]) < 1e-8


@pytest.mark.three_ranks
def test_an_amended_matrix_follows_cells_that_gain_and_lose_functions(monkeypatch):
    monkeypatch.setattr("dolfinx_slod._space.amending._FEW_CELLS", 1)
    image = random_image((60, 60), 3)
    p = elasticity((60, 60), image=image, clamped=["xmin"])
    W = p.space((10, 10), oversampling=1)
    dims = [W.dim]
    for factor in (1e4, 1.1, 1e-4):
        image[25:27, 31:33] *= factor
        image[28:30, 34:36] *= factor
        p.coefficient.x.array[:] = slod.image_coefficient(p.mesh, image, axes="xy").x.array
        assert W.update() == 9
        assert (W.stiffness - W.project(p.a)).norm() < 1e-9
        dims.append(W.dim)
    assert dims[0] < dims[1] == dims[2] > dims[3]


def test_auto_starts_small_and_says_what_a_long_round_costs(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(construction, "_LONG", 0)
    p = elasticity((48, 48), clamped=["xmin"])
    assert p.space((8, 8), tolerance=0.3).oversampling == 1
    assert p.error(p.galerkin(p.space((8, 8), tolerance=1e-2))) < 1e-2
    assert ("the space would be done now" in stream.getvalue()) == (COMM.rank == 0)


@pytest.mark.three_ranks
@pytest.mark.parametrize("method", ["enriched", "slod"])
def test_a_coarse_factor_that_does_not_pay_gives_way_to_multigrid(method, monkeypatch):
    p = elasticity((48, 48), clamped=["xmin"])
    expected = p.error(p.galerkin(p.space((12, 12), method=method, oversampling=2)))
    monkeypatch.setattr(factor_cost, "FLOPS", 1.0)
    W = p.space((12, 12), method=method, oversampling=2)
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W, rtol=None)
    assert p.error(problem.solve()) == pytest.approx(expected, rel=1e-4)
    assert problem.solver.pc.type == "gamg" and problem.solver.its < 100
    own = slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_mesh=W.coarse_mesh)
    assert p.error(own.solve()) <= own.error_estimate <= 1e-3 and own.solver.pc.type == "gamg"


def test_the_options_database_wins_over_the_defaults_of_multigrid(monkeypatch):
    monkeypatch.setattr(factor_cost, "FLOPS", 1.0)
    p = elasticity((64, 64), clamped=["xmin"])
    database = PETSc.Options("tight_")
    database["ksp_rtol"] = 3e-7
    try:
        problem = slod.LinearProblem(
            p.a,
            p.L,
            bcs=p.bcs,
            petsc_options_prefix="tight_",
            coarse_mesh=slod.create_coarse_mesh(p.mesh, (16, 16)),
        )
        assert p.error(problem.solve()) < 1e-3
        assert problem.solver.pc.type == "gamg" and problem.solver.rtol == 3e-7
    finally:
        del database["ksp_rtol"]


def test_rubber_is_factorised_unless_the_solver_must_be_iterative():
    case = filled_rubber(small=True)
    exact = slod.fine_solution(case.a, case.L, bcs=case.bcs)
    problem = slod.LinearProblem(case.a, case.L, bcs=case.bcs)
    assert slod.error_norms(problem.solve(), exact, case.a).relative_energy < 1e-8
    assert problem.factorised and problem.error_estimate < 1e-6
    assert problem.coarse_space.oversampling == 1
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 100_000}
    problem = slod.LinearProblem(case.a, case.L, bcs=case.bcs, petsc_options=options)
    assert slod.error_norms(problem.solve(), exact, case.a).relative_energy < 1e-3
    assert not problem.factorised


@pytest.mark.parametrize("shape", [(40, 40), (12, 12, 12)])
@pytest.mark.serial
def test_the_default_space_of_an_ordinary_solid_is_small(shape):
    p = elasticity(shape, contrast=10, clamped=["xmin"])
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_mesh=slod.create_coarse_mesh(p.mesh))
    assert p.error(problem.solve()) < 1e-3
    assert (
        not problem.factorised
        and problem.iterations <= 6
        and problem.coarse_space.oversampling == 1
    )
    assert problem.coarse_space.dim < len(Gathered(p).free) / 10


@pytest.mark.serial
@pytest.mark.parametrize("small", [0.4, 0.1, 1e-3])
def test_a_dependence_shows_even_in_a_pair_of_pivots(small):
    """After the first, the other two functions are parallel and of unequal size."""
    for order in permutations(range(3)):
        functions = np.array([[1, 0], [np.sqrt(1 - small**2), small], [0, 1]])[list(order)]
        gram = csr_array(functions @ functions.T + 1e-300)
        A = PETSc.Mat().createAIJ((3, 3), csr=(gram.indptr, gram.indices, gram.data))
        assert independent_functions(A).sum() == 2
