"""Multigrid on the fine mesh, and the forces of supports, against direct solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import dolfinx_slod as slod
from dolfinx_slod._fine import reference
from dolfinx_slod._fine.checked_cg import Goal
from problems import diffusion, direct, elasticity, support


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
@pytest.mark.parametrize("physics", [elasticity, diffusion])
def test_a_large_problem_is_solved_to_its_tolerance(physics, rtol, monkeypatch):
    p = physics((10, 10, 10), contrast=1e2, clamped=["xmin"])
    p.bcs.append(support(p.V, "xmax", 1e-3))
    p.reference = direct(p.a, p.L, bcs=p.bcs).solve()
    monkeypatch.setitem(reference._LARGE, 3, 100)
    monkeypatch.setattr(reference, "_EXACT_SOLVES", 1)
    assert 1e-13 < p.error(slod.fine_solution(p.a, p.L, bcs=p.bcs, rtol=rtol)) < rtol


def test_where_multigrid_fails_the_matrix_is_factorised(monkeypatch):
    p = elasticity((8, 8, 8), clamped=["xmin"])
    p.reference = direct(p.a, p.L, bcs=p.bcs).solve()
    monkeypatch.setitem(reference._LARGE, 3, 100)
    monkeypatch.setattr(reference, "relative_to_all", lambda *_: Goal(1e-8, max_steps=1))
    monkeypatch.setattr(reference, "_EXACT_SOLVES", 1)
    assert p.error(slod.fine_solution(p.a, p.L, bcs=p.bcs)) < 1e-11


def test_a_large_problem_may_have_terms_that_couple_cells(monkeypatch):
    p = diffusion((14, 14, 14), clamped=["xmin"])
    jumps = (ufl.jump(ufl.grad(w), ufl.FacetNormal(p.mesh)) for w in p.a.arguments())
    p.a += 1e-3 * ufl.inner(*jumps) * ufl.dS
    p.reference = direct(p.a, p.L, bcs=p.bcs).solve()
    monkeypatch.setitem(reference._LARGE, 3, 100)
    monkeypatch.delattr(reference, "solve_directly")
    assert p.error(slod.fine_solution(p.a, p.L, bcs=p.bcs)) < 1e-8


def nodal_sums(p, u, sign=1):
    """The residual of an exact solution, summed over each support."""
    residual = fem.assemble_vector(fem.form(sign * (ufl.action(p.a, u) - p.L)))
    residual.scatter_reverse(la.InsertMode.add)
    sums = []
    for dofs, owned in (bc.dof_indices() for bc in p.bcs):
        sums.append(np.bincount(dofs[:owned] % 2, residual.array[dofs[:owned]], 2) + 0.0)
    return p.mesh.comm.allreduce(np.array(sums))


@pytest.mark.three_ranks
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rtol", [1e-2, None])
def test_reactions_are_as_good_as_the_solution(rtol, sign):
    p = elasticity((96, 16), size=(6, 1), contrast=1e3, clamped=["xmin"])
    p.bcs.append(support(p.V, "xmax", 2.0))
    problem = slod.LinearProblem(sign * p.a, sign * p.L, bcs=p.bcs, rtol=rtol)
    with pytest.raises(slod.SLODError, match="Call solve"):
        problem.reactions()
    problem.solve()
    exact = nodal_sums(p, p.reference, sign)
    assert np.abs(problem.reactions() - exact).max() < 0.1 * (rtol or 1e-3) * np.abs(exact).max()


def test_the_reactions_of_a_simply_supported_beam():
    p = elasticity((64, 8), size=(8, 1), clamped=[])
    p.bcs = [support(p.V, "xmin", 0.0, 1), support(p.V, "xmax", 0.0, 1)]
    pivot = np.flatnonzero(np.abs(p.V.tabulate_dof_coordinates() - [0, 0.5, 0]).sum(axis=1) < 1e-9)
    p.bcs.append(fem.dirichletbc(0.0, (2 * pivot).astype(np.int32), p.V.sub(0)))
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs)
    problem.solve()
    np.testing.assert_allclose(problem.reactions(), [[0, -4], [0, -4], [-8, 0]], atol=1e-3)
