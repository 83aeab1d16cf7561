"""Results follow what the user has changed in place, and can be told apart in a file."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from gathered import Gathered
from problems import direct, elasticity, off, support


def half(p, side):
    cells = np.arange(p.mesh.topology.index_map(2).size_local, dtype=np.int32)
    return 1, cells[side * (dmesh.compute_midpoints(p.mesh, 2, cells)[:, 0] - 0.5) > 0]


def test_reactions_are_those_of_the_last_solve_after_the_supports_were_replaced():
    p = elasticity((21, 13), clamped=["xmin"])
    problem = slod.LinearProblem(p.a, [], bcs=[*p.bcs, support(p.V, "xmax", 0.01)], rtol=1e-8)
    problem.solve()
    before = problem.reactions()
    problem.bcs[1] = support(p.V, "ymin")
    np.testing.assert_array_equal(problem.reactions(), before)
    np.testing.assert_allclose(before[0], -before[1], rtol=1e-6)


def test_the_kept_mass_follows_a_changed_list_of_cells():
    p = elasticity((8, 8), contrast=1, clamped=["xmin"])
    W, heavy = p.space((2, 2), degree=1, oversampling=1), [half(p, 1)]
    mass = slod.mass_form(p.V) + slod.mass_form(
        p.V, 9.0, ufl.dx(1, domain=p.mesh, subdomain_data=heavy)
    )
    slod.eigenmodes(W, mass, 2, tolerance=None)
    heavy[0] = half(p, -1)
    values, _ = slod.eigenmodes(W, mass, 2, tolerance=None)
    np.testing.assert_allclose(np.sqrt(values), Gathered(p, mass).frequencies(2), rtol=1e-2)


def test_problems_and_spaces_follow_a_changed_list_of_cells():
    p = elasticity((8, 8), contrast=1, clamped=["xmin"])
    dx = ufl.dx(1, domain=p.mesh, subdomain_data=(cells := [half(p, 1)]))
    p.a, L = p.a + slod.mass_form(p.V, 9.0, dx), ufl.TestFunction(p.V)[1] * dx
    W, problem = p.space((2, 2)), slod.LinearProblem(p.a, L, bcs=p.bcs, rtol=1e-8)
    problem.solve()
    cells[0] = half(p, -1)
    exact = direct(p.a, L, bcs=p.bcs).solve().x.array
    assert off(problem.solve().x.array, exact) < 1e-7
    with pytest.raises(slod.StaleSpaceError):
        W.check_current()
    W.update()
    uh = slod.LinearProblem(p.a, L, bcs=p.bcs, coarse_space=W, rtol=1e-8).solve()
    assert off(uh.x.array, exact) < 1e-7


def test_returned_functions_go_into_one_file(shared_tmp_path):
    p = elasticity((8, 8), contrast=1, clamped=["xmin"])
    W, mass = p.space((2, 2), degree=1), slod.mass_form(p.V)
    run = slod.transient_response(W, mass, p.L, dt=0.1, steps=2, tolerance=None)
    functions = [
        uh := p.galerkin(W),
        *(p.reference, p.coefficient, W.basis_function(0), W.basis_function(1)),
        *slod.eigenmodes(W, mass, 2, tolerance=None)[1],
        *slod.fine_modes(p.a, mass, 2, bcs=p.bcs)[1],
        *(run.displacement(1), run.velocity(1), slod.LoadCases(W, [p.L]).solution(0)),
        *slod.harmonic_response(W, mass, p.L, [0.1], tolerance=None).displacement(0),
        *(slod.cell_average(f(uh), p.mesh) for f in (p.material.stress, p.material.von_mises)),
        fem.Function(p.V),
    ]
    with io.XDMFFile(p.mesh.comm, shared_tmp_path / "all.xdmf", "w") as file:
        file.write_mesh(p.mesh)
        for function in functions:
            file.write_function(function)
    assert len({function.name for function in functions}) == len(functions)
