"""NonlinearProblem and Preconditioner, against dolfinx with a direct solver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import dolfinx_slod as slod
from problems import LU, diffusion, direct, elasticity, largest, off, support


def neo_hookean(shape=(24, 24), **options):
    """A block between two plates, of which the right one moves by ``p.push``."""
    p = elasticity(shape, **{"contrast": 10, "clamped": ["xmin", "xmax"]} | options)
    p.u, p.push, p.force.value = fem.Function(p.V), p.bcs[1].g.value, 0.0
    F = ufl.Identity(2) + ufl.grad(p.u)
    log = ufl.ln(ufl.det(F))
    energy = p.coefficient * (ufl.inner(F, F) / 2 - log + log**2) * ufl.dx(degree=2)
    p.F = ufl.derivative(energy, p.u, ufl.TestFunction(p.V)) - p.L
    return p


def as_dolfinx(problem, F, bcs):
    """Solve from the same start in both ways, and return the numbers of Newton steps."""
    u, start = problem.u, problem.u.x.array.copy()
    theirs = petsc.NonlinearProblem(F, u, bcs=bcs, **LU)
    exact = theirs.solve().x.array.copy()
    assert theirs.solver.getConvergedReason() > 0
    u.x.array[:] = start
    assert problem.solve() is u
    assert off(u.x.array, exact) < 1e-6
    return problem.solver.getIterationNumber(), theirs.solver.getIterationNumber()


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [{}, LU], ids=["plain", "dolfinx's options"])
def test_a_squeezed_block_takes_dolfinxs_steps_with_one_multigrid(options):
    p = neo_hookean()
    problem, systems = slod.NonlinearProblem(p.F, p.u, bcs=p.bcs, **options), set()
    for p.push[0] in (-0.03, -0.08):
        ours, theirs = as_dolfinx(problem, p.F, p.bcs)
        assert ours <= theirs + 1
        assert ours < problem.solver.getLinearSolveIterations() < 30 * ours
        systems.add(problem._tangent._multigrid.system)
    assert (problem.route, len(systems)) == ("half_mesh", 1)
    p.coefficient.x.array[:], p.u.x.array[:], p.push[0] = p.coefficient.x.array**-4, 0.0, -1e-3
    as_dolfinx(problem, p.F, p.bcs)
    assert problem._tangent._multigrid.system not in systems


@pytest.mark.parametrize(("steps", "route"), [(1000, "half_mesh"), (8, "factorisation")])
def test_past_the_buckling_load_it_iterates_or_factorises(steps, route):
    p = neo_hookean((40, 4), size=(20, 1), contrast=1)
    p.force.value = [0, 1e-6]
    problem = slod.NonlinearProblem(p.F, p.u, bcs=p.bcs, petsc_options={"ksp_max_it": steps})
    for p.push[0] in (-0.05, -0.6):
        as_dolfinx(problem, p.F, p.bcs)
    assert problem.route == route
    with pytest.raises(slod.SLODError, match="indefinite"):
        slod.ReducedSpace(ufl.derivative(p.F, p.u), bcs=p.bcs)


def test_a_single_step_is_as_exact_as_a_direct_solve():
    p = diffusion((24, 24))
    F = ufl.action(p.a, u := fem.Function(p.V)) - p.L
    slod.NonlinearProblem(F, u, bcs=p.bcs, petsc_options={"snes_type": "ksponly"}).solve()
    assert p.error(u) < 1e-9


def test_bounds_and_a_ksp_of_ones_own():
    p = diffusion((16, 16), contrast=1)
    F = ufl.action(p.a, u := fem.Function(p.V)) - p.L
    problem = slod.NonlinearProblem(F, u, bcs=p.bcs)
    problem.solver.getKSP().setType("gmres")
    assert p.error(problem.solve()) < 1e-6
    u.x.array[:] = 0.0
    problem = slod.NonlinearProblem(F, u, bcs=p.bcs, petsc_options={"snes_type": "vinewtonrsls"})
    low, high = problem.x.copy(), problem.x.copy()
    low.set(-1.0), high.set(0.05)
    problem.solver.setVariableBounds(low, high)
    assert largest(problem.solve().x.array) == pytest.approx(0.05)


def test_a_failure_raises_and_leaves_the_last_solution():
    p = neo_hookean()
    options = {"snes_max_it": 5, "snes_error_if_not_converged": True}
    problem = slod.NonlinearProblem(p.F, p.u, bcs=p.bcs, petsc_options=options)
    p.push[0] = -0.02
    last = problem.solve().x.array.copy()
    p.push[0] = -1.5
    with pytest.raises(slod.ConvergenceError, match="smaller load step"):
        problem.solve()
    assert np.array_equal(p.u.x.array, last)
    p.push[0] = -0.04
    as_dolfinx(problem, p.F, p.bcs)


def test_a_tangent_that_is_not_symmetric():
    p = diffusion((24, 24))
    u, v, p.force.value = fem.Function(p.V), ufl.TestFunction(p.V), 100.0
    u.interpolate(lambda x: x[0] * x[1])
    F = p.coefficient * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - p.L
    as_dolfinx(problem := slod.NonlinearProblem(F, u, bcs=p.bcs), F, p.bcs)
    assert problem.route == "half_mesh"


def test_what_multigrid_cannot_take_is_factorised_with_a_warning():
    p = diffusion((8, 8))
    u, v = fem.Function(p.V), ufl.TestFunction(p.V)
    F = ufl.action(p.a, u) + u**3 * v * ufl.dx + ufl.avg(u) * ufl.avg(v) * ufl.dS - p.L
    with pytest.warns(slod.SLODWarning, match="Multigrid is not used.*dS"):
        problem = slod.NonlinearProblem(F, u, bcs=p.bcs)
    as_dolfinx(problem, F, p.bcs)


@pytest.mark.parametrize("of", ["form", "space"])
def test_a_preconditioner_serves_a_matrix_that_has_changed(of):
    p = elasticity((24, 24), clamped=["xmin"])
    p.bcs.append(support(p.V, "xmax", 0.1, component=0))
    options = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True}
    problem = petsc.LinearProblem(
        p.a, p.L, bcs=p.bcs, petsc_options=options, petsc_options_prefix="own_"
    )
    context = (
        slod.Preconditioner(p.a, bcs=p.bcs)
        if of == "form"
        else slod.Preconditioner(p.space((4, 4), oversampling=1))
    )
    problem.solver.getPC().setType("python")
    problem.solver.getPC().setPythonContext(context)
    for power in (1, 1.1 if of == "space" else -1):
        p.coefficient.x.array[:] **= power
        assert off(problem.solve().x.array, direct(p.a, p.L, bcs=p.bcs).solve().x.array) < 1e-7
        assert problem.solver.getIterationNumber() < 45
