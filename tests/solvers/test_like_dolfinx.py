"""A dolfinx script with one name changed gives dolfinx's answer."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import dx, grad, inner

import dolfinx_slod as slod
from dolfinx_slod._body.elements import ElementAssembler
from problems import (
    LU,
    blotches,
    box_mesh,
    diffusion,
    direct,
    elasticity,
    largest,
    off,
    support,
    tagged,
)

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")


@pytest.fixture
def p():
    problem = diffusion((32, 32), contrast=3, clamped=["xmin"])
    problem.u, problem.v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    return problem


def assert_agree(a, L, rtol=1e-3, **options):
    exact = direct(a, L, **options).solve().x.array.copy()
    found = slod.LinearProblem(a, L, rtol=rtol, **LU, **options).solve()
    assert off(found.x.array, exact) < 2e-3


def right_half(p):
    cells = dmesh.locate_entities(p.mesh, 2, lambda x: x[0] > 0.49)
    return dmesh.create_submesh(p.mesh, 2, cells)[:2]


# Cell matrices


@pytest.mark.three_ranks
def test_a_boundary_tag_that_also_marks_inner_facets(p):
    ds = tagged(p.mesh, "ds", lambda x: x[0] > 0.9)
    p.a, p.L = p.a + 5 * p.u * p.v * ds, p.L + 3 * p.v * ds
    W = p.space((4, 4), loads=[p.L], oversampling=2)
    assert off(p.galerkin(W).x.array, direct(p.a, p.L, bcs=p.bcs).solve().x.array) < 2e-3


@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
def test_an_element_with_its_own_order_of_dofs(patch_solver):
    p = diffusion((12, 12))
    order = [3, 8, 0, 5, 1, 7, 2, 6, 4]
    V = fem.functionspace(p.mesh, basix.ufl.element("P", "quadrilateral", 2, dof_ordering=order))
    p.V, p.a, p.bcs = V, slod.diffusion_form(V, p.coefficient), [support(V, "xmin")]
    p.L = ufl.SpatialCoordinate(p.mesh)[0] * ufl.TestFunction(V) * dx
    assert p.error(p.galerkin(p.space((4, 4), loads=[p.L], patch_solver=patch_solver))) < 1e-3


@pytest.mark.three_ranks
def test_cell_matrices_that_are_not_dolfinxs_are_refused(p, monkeypatch):
    W, matrices = p.space((4, 4), oversampling=1), ElementAssembler.matrices

    def one_cell_off(self, a, cells, **options):
        elements = matrices(self, a, cells, **options)
        elements.table[:1] *= 1.001 if p.mesh.comm.rank == 0 else 1
        return elements

    monkeypatch.setattr(ElementAssembler, "matrices", one_cell_off)
    for call in (lambda: p.space((4, 4)), lambda: W.project(slod.mass_form(p.V))):
        with pytest.raises(slod.SLODError, match="differs from dolfinx's own"):
            call()


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_point_spring(p, rtol):
    corner = tagged(p.mesh, "dP", lambda x: x[0] + x[1] > 2 - 1e-9)
    assert_agree(p.a + 10 * p.u * p.v * corner, p.L + p.v * corner, rtol, bcs=p.bcs)


@pytest.mark.three_ranks
def test_a_body_on_slanted_point_springs_alone():
    p = elasticity((16, 16), clamped=[])
    u, v, along = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), ufl.as_vector((0.6, 0.8))
    points = tagged(p.mesh, "dP", lambda x: np.abs(np.sin(4 * np.pi * x[:2])).max(axis=0) < 1e-9)
    a = p.a + (inner(u, v) + 30 * inner(u, along) * inner(v, along)) * points
    assert_agree(a, p.L, rtol=None)
    with pytest.raises(slod.SLODError, match="dP terms without derivatives"):
        slod.LinearProblem(a + inner(grad(u), grad(v)) * points, p.L).solve()


# The problem's own space


@pytest.mark.parametrize("kind", ["form", "point form", "vector"])
def test_its_own_space_follows_the_load(p, kind):
    source = fem.Function(p.V)
    source.x.array[:] = 1.0
    points = tagged(p.mesh, "dP", lambda x: np.isclose(x[1], 0.5))
    L = {"form": source * p.v * dx, "point form": source * p.v * points, "vector": source}[kind]
    problem = slod.LinearProblem(p.a, L, bcs=p.bcs, rtol=None)
    problem.solve()
    source.interpolate(lambda x: np.sin(30 * x[0]) * np.sin(30 * x[1]))
    exact = slod.fine_solution(p.a, L, bcs=p.bcs)
    assert slod.error_norms(problem.solve(), exact, p.a).relative_energy < 1e-3


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_its_own_space_follows_the_mesh_and_the_supports(p, rtol):
    ours, theirs = slod.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=rtol), direct(p.a, p.L, bcs=p.bcs)
    ours.solve()
    p.mesh.geometry.x[:, 0] *= 1.1
    assert off(ours.solve().x.array, theirs.solve().x.array) < 2e-3
    ours.bcs = theirs.bcs = [*p.bcs, support(p.V, "ymax", 0.0)]
    assert off(ours.solve().x.array, theirs.solve().x.array) < 2e-3
    ours.bcs[1].g.value[...] = 0.5
    assert off(ours.solve().x.array, theirs.solve().x.array) < 2e-3


def test_the_time_step_is_set_after_the_problem_is_made(p):
    dt = fem.Constant(p.mesh, 0.0)
    a = p.u * p.v / dt * dx + p.a
    problems = [Problem(a, p.L, bcs=p.bcs) for Problem in (slod.LinearProblem, direct)]
    with pytest.raises(slod.SLODError, match="infinite"):
        problems[0].solve()
    dt.value = 0.1
    assert off(*(problem.solve().x.array for problem in problems)) < 2e-3


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "nest"},
        {"kind": "no such type"},
        {"P": 1.0},
        {"entity_maps": [1]},
        {"petsc_options": "lu"},
        {"petsc_options": {"pc_type": "no such type"}},
        {"rtol": 2},
        {"u": 0.0},
        {"coarse_space": (4, 4)},
    ],
    ids=str,
)
def test_a_bad_argument_is_refused_at_once(p, options):
    with pytest.raises(slod.SLODError, match=next(iter(options))):
        slod.LinearProblem(p.a, p.L, bcs=p.bcs, **options)


# Keywords and attributes


@pytest.mark.parametrize("kind", [None, "mpi"])
def test_keywords_of_dolfinx(p, kind):
    exact = direct(p.a, p.L, bcs=p.bcs).solve().x.array
    u = fem.Function(fem.functionspace(p.mesh, ("Lagrange", 1)))
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, u=u, kind=kind, P=p.a, entity_maps=None, **LU)
    assert problem.solve() is u and off(u.x.array, exact) < 2e-3
    assert problem.P_mat.norm() == problem.A.norm() and problem.preconditioner.rank == 2


@pytest.mark.three_ranks
@pytest.mark.parametrize("sign", [1, -1])
def test_attributes_of_dolfinx(p, sign):
    p.bcs.append(support(p.V, "xmax", 0.3))
    ours, theirs = (P(sign * p.a, p.L, bcs=p.bcs) for P in (slod.LinearProblem, direct))
    assert (ours.a.rank, ours.L.rank, ours.P_mat) == (2, 1, None)
    ours.solve()
    A, b, x = ours.A, ours.b, ours.x
    for _ in range(2):
        theirs.solve()
        assert (A - theirs.A).norm() < 1e-12 and off(b.array, theirs.b.array) < 1e-12
        assert off(x.array, theirs.x.array) < 2e-3 and ours.solver.getConvergedReason() > 0
        p.coefficient.x.array[:] *= 2
        ours.solve()


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_source_and_a_material_on_a_submesh(p, rtol):
    part, cell_map = right_half(p)
    field, inside = blotches(part, 1.0, 9.0), tagged(p.mesh, "dx", lambda x: x[0] > 0.49)
    a = field * inner(grad(p.u), grad(p.v)) * inside
    a += inner(grad(p.u), grad(p.v)) * inside("everywhere")
    options = {"bcs": p.bcs, "entity_maps": [cell_map]}
    ours = slod.LinearProblem(a, field * p.v * inside, rtol=rtol, **options)
    for _ in range(2):
        exact = direct(a, field * p.v * inside, **options).solve()
        assert off(ours.solve().x.array, exact.x.array) < 2e-3
        field.x.array[:] **= 2
    with pytest.raises(slod.SLODError, match="entity_maps"):
        slod.LinearProblem(a, p.L, bcs=p.bcs)


@pytest.mark.parametrize("over", ["part", "whole"])
def test_an_unknown_on_a_submesh(p, over):
    part, cell_map = right_half(p)
    V = fem.functionspace(part, ("Lagrange", 1))
    measure = ufl.dx(part) if over == "part" else tagged(p.mesh, "dx", lambda x: x[0] > 0.49)
    a, L = slod.diffusion_form(V, p.coefficient, measure), ufl.TestFunction(V) * measure
    assert_agree(a, L, rtol=None, bcs=[support(V, "xmax")], entity_maps=[cell_map])


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_residual_with_the_other_sign(p, rtol):
    p.bcs.append(support(p.V, "xmax", 0.3))
    a, L = ufl.system(p.L - p.a)
    assert_agree(a, L, rtol, bcs=p.bcs)
    given = slod.LinearProblem(a, L, bcs=p.bcs, rtol=rtol, coarse_space=p.space((4, 4)))
    assert p.error(given.solve()) < 1e-3 > given.error_estimate


# Whatever comes


def draw_problem(rng):
    """A small problem of random cells, degree, measures, supports, offset and units."""
    dim, simplex, degree, vector = (
        rng.choice([2, 2, 3]),
        rng.random() < 0.5,
        *rng.integers(2, size=2),
    )
    degree = 1 + degree * (dim == 2)
    length, modulus = 10.0 ** rng.integers(-6, 4), 10.0 ** rng.integers(-6, 12)
    shape = rng.integers(*((14, 40) if dim == 2 else (6, 11)), dim) // degree
    mesh = box_mesh(shape.tolist(), size=length * rng.uniform(0.5, 2, dim), simplex=simplex)
    image = modulus * 10 ** (rng.integers(5) * (rng.random((7,) * dim) > 0.6))
    p = (elasticity if vector else diffusion)(mesh=mesh, image=image, degree=degree, clamped=[])
    offset = np.full(p.V.value_shape, rng.choice([0, 293, 1e5]), dtype=float)

    def constant(value):
        return fem.Constant(mesh, np.asarray(value, dtype=float))

    def somewhere(kind):
        axis, share = rng.integers(dim), rng.uniform(0.3, 0.5)
        return tagged(mesh, kind, lambda x: x[axis] < share * length)

    # A term that is not drawn has a zero factor, so that few forms are compiled.
    u, v, held = (
        ufl.TrialFunction(p.V),
        ufl.TestFunction(p.V),
        rng.permutation(4)[: rng.integers(1, 4)],
    )
    a, L = 0, 0
    for k, (kind, power) in enumerate([("dx", -2), ("ds", -1), ("dP", dim - 2)]):
        measure, unit = somewhere(kind), modulus * length ** float(power)
        spring = constant(unit * 10 ** rng.uniform(-1, 2) * (k in held))
        a += spring * inner(u, v) * measure
        force = constant(unit * rng.normal(size=p.V.value_shape) / (100 if kind == "dP" else 1))
        L += inner(spring * constant(offset) + force, v) * measure
        if kind == "dx":
            a += ufl.Form(
                [i.reconstruct(subdomain_data=measure.subdomain_data()) for i in p.a.integrals()]
            )
    bcs = [support(p.V, "xmax", offset.flat[0] + rng.normal())] if 3 in held else []
    return a, L, bcs, offset.flat[0], p.a


@pytest.mark.parametrize("seed", range(24))
def test_the_default_solve_is_dolfinxs(seed):
    a, L, bcs, offset, stiffness = draw_problem(np.random.default_rng(seed))
    problem, exact = slod.LinearProblem(a, L, bcs=bcs), direct(a, L, bcs=bcs).solve()
    found = problem.solve()
    assert largest(found.x.array - offset) < 2 * largest(exact.x.array - offset)
    for u in (found, exact):
        u.x.array[:] -= offset
    assert slod.error_norms(found, exact, a).relative_energy < 1e-3
    assert slod.error_norms(found, exact, stiffness).relative_energy < 1e-2
