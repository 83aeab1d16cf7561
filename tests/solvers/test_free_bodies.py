"""Bodies that their supports leave free to move, against theory and pinned direct solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from scipy.sparse.linalg import eigsh

import dolfinx_slod as slod
import problems
from gathered import Gathered
from problems import diffusion, elasticity, off, support, surface

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning", "error::RuntimeWarning")


def integral(expression, mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(mesh))))


def pulled(shape, **options):
    """A random body, pulled at both ends; and its solution with a corner and a side held."""
    p = elasticity(shape, clamped=[], **options)
    v, dim = ufl.TestFunction(p.V), len(shape)
    p.L = [v[0] * surface(p.mesh, "xmax"), -v[0] * surface(p.mesh, "xmin")]
    x, pins = p.V.tabulate_dof_coordinates(), []
    for k in range(dim):
        corners = np.vstack([np.zeros(3), np.eye(3)[:k]])
        nodes = np.flatnonzero(np.isclose(x[:, None], corners).all(axis=2).any(axis=1))
        pins.append(fem.dirichletbc(0.0, (dim * nodes + k).astype(np.int32), p.V.sub(k)))
    p.reference = slod.fine_solution(p.a, p.L, bcs=pins)
    return p


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-6, None])
def test_a_pure_neumann_problem(rtol):
    p = diffusion((32, 32), image=np.ones((1, 1)), clamped=[], degree=2)
    x = ufl.SpatialCoordinate(p.mesh)
    exact = ufl.cos(np.pi * x[0]) * ufl.cos(2 * np.pi * x[1])
    L = 5 * np.pi**2 * exact * ufl.TestFunction(p.V) * ufl.dx
    u = slod.LinearProblem(p.a, L, free=True, rtol=rtol).solve()
    assert integral((u - exact) ** 2, p.mesh) ** 0.5 < (3e-5 if rtol else 5e-4)
    assert abs(integral(u, p.mesh)) < 1e-12


@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
@pytest.mark.parametrize("method", ["enriched", "slod", "lod"])
@pytest.mark.parametrize(
    ("shape", "boxes"), [((24, 24), (6, 6)), ((12, 12), (1, 1)), ((12, 12), (2, 2)), ((6, 6, 6), 3)]
)
def test_patches_of_any_size_give_the_strains_of_a_pinned_body(shape, boxes, method, patch_solver):
    p = pulled(shape, contrast=10)
    options = {"method": method, "patch_solver": patch_solver, "oversampling": 2}
    if boxes == (1, 1) and method != "enriched":
        with pytest.raises(slod.SLODError, match="too few functions"):
            p.space(boxes, free=True, **options)
        return
    W = p.space(boxes, free=True, loads=p.L, **options)
    u, x = (
        slod.LinearProblem(p.a, p.L, coarse_space=W, rtol=1e-6).solve(),
        ufl.SpatialCoordinate(p.mesh),
    )
    assert p.error(u) < 2e-6
    assert abs(integral(u[1], p.mesh)) + abs(integral(x[0] * u[1] - x[1] * u[0], p.mesh)) < 1e-12
    if method == "enriched":
        assert p.error(p.galerkin(W)) < 2e-3


@pytest.mark.parametrize("shape", [(2, 1), (4, 4), (40, 40)])
def test_the_default_solve_and_its_fallback(shape):
    p = pulled(shape)
    problem = slod.LinearProblem(p.a, p.L, free=True)
    assert p.error(problem.solve()) < 1e-3
    assert problem.factorised == (shape == (2, 1))


def test_only_what_the_supports_leave_open_is_taken_out():
    p = elasticity((16, 16), image=np.ones((1, 1)), nu=0.25, clamped=[])
    bcs = [support(p.V, "xmin", 0.0, 0), support(p.V, "xmax", 0.1, 0)]
    problem = slod.LinearProblem(p.a, [], bcs=bcs, free=True, rtol=1e-8)
    x, y, _ = p.V.tabulate_dof_coordinates().T
    assert off(problem.solve().x.array, np.c_[0.1 * x, -0.1 / 3 * (y - 0.5)].ravel()) < 1e-7
    force = 0.1 / (1 - 0.25**2)
    np.testing.assert_allclose(problem.reactions(), [[-force, 0], [force, 0]], atol=1e-8)


@pytest.mark.three_ranks
def test_refusals():
    p = elasticity((8, 8), clamped=[])
    with pytest.raises(slod.SLODError, match=r"move freely.*free=True"):
        slod.LinearProblem(p.a, p.L).solve()
    with pytest.raises(slod.SLODError, match=r"not in balance.*net force is \(1, 1\)"):
        slod.LinearProblem(p.a, p.L, free=True).solve()
    couple = [slod.point_load(p.V, (x, 0.5), (0, 6 * x - 3)) for x in (0, 1)]
    with pytest.raises(slod.SLODError, match=r"force is \(0, 0\), .* \(0.5, 0.5\) is \(3\)"):
        slod.LinearProblem(p.a, couple, free=True).solve()
    W = p.space((2, 2), free=True)
    with pytest.raises(slod.SLODError, match="Load 0 is not in balance"):
        slod.LoadCases(W, couple)
    with pytest.raises(slod.SLODError, match="ω = 0"):
        slod.harmonic_response(W, slod.mass_form(p.V), p.L, [0.0, 1.0])
    solid = np.ones((8, 8), dtype=int)
    solid[4] = 0
    mesh = slod.voxel_mesh(p.mesh.comm, solid, axes="xy", void=0, keep="ymin").mesh
    with pytest.raises(slod.SLODError, match="must move as one"):
        elasticity(mesh=mesh, clamped=[]).space((2, 2), free=True)


def test_load_cases_and_saving(shared_tmp_path):
    p = pulled((24, 24))
    load = fem.Function(p.V)
    for L in p.L:
        load.x.array[:] += fem.assemble_vector(fem.form(L)).array
    load.x.scatter_reverse(la.InsertMode.add)
    p.space((6, 6), free=True, loads=[load]).save(shared_tmp_path / "free.slod")
    W = slod.load_coarse_space(shared_tmp_path / "free.slod", p.a)
    assert W.free and W.condition_number() == np.inf
    u = slod.LinearProblem(p.a, p.L, free=True, rtol=1e-8).solve()
    table = slod.LoadCases(W, [load]).evaluate(ufl.TestFunction(p.V)[0] * surface(p.mesh, "xmax"))
    exact = p.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u[0] * surface(p.mesh, "xmax"))))
    assert table[0, 0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_heated_free_plate_bends_without_stress(rtol):
    """A temperature that is linear in y gives u = α (x y, (y² − x²) / 2), and a rigid motion."""
    mesh = problems.box_mesh((16, 16))
    V, Q = fem.functionspace(mesh, ("P", 2, (2,))), fem.functionspace(mesh, ("P", 1))
    material = slod.IsotropicMaterial(E=problems.blotches(mesh, 10, 1), nu=0.3, plane="stress")
    walls = [support(Q, "ymin", -0.5), support(Q, "ymax", 0.5)]
    coarse = slod.create_coarse_mesh(mesh, (4, 4))
    _, u = slod.ThermoelasticProblem(
        V,
        material,
        2.0,
        slod.diffusion_form(Q, 1.0),
        coarse,
        temperature_bcs=walls,
        free=True,
        rtol=rtol,
    ).solve()
    x, y, _ = V.tabulate_dof_coordinates().T - 0.5
    assert off(u.x.array, np.c_[2 * x * y, y**2 - x**2].ravel()) < 2e-3


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [None, 1e-4])
def test_a_free_beam_rings_as_euler_and_bernoulli_say(rtol):
    p = elasticity((100, 2), size=(100, 1), image=np.ones((1, 1)), nu=0.0, degree=2, clamped=[])
    W, mass = p.space((20, 1), free=True, degree=2, oversampling=2), slod.mass_form(p.V)
    values, modes = slod.eigenmodes(W, mass, 6, rtol=rtol)
    theory = np.array([4.7300, 7.8532, 10.9956]) ** 2 / 100**2 / 12**0.5
    assert (values[:3] == 0).all()
    np.testing.assert_allclose(np.sqrt(values[3:]), theory, rtol=3e-3)
    assert slod.frequency_errors(W, mass, values, modes).max() < 1e-3
    fine = Gathered(p, mass)
    shapes = np.array([fine.vector(mode) for mode in modes])
    np.testing.assert_allclose(shapes @ fine.M @ shapes.T, np.eye(6), atol=1e-6)
    assert np.abs(fine.K @ shapes[:3].T).max() < 1e-12
    assert (slod.eigenmodes(W, mass, 2)[0] == 0).all()


@pytest.mark.parametrize("boxes", [(1, 1, 1), (3, 2, 2)])
def test_the_modes_of_a_free_solid(boxes):
    p = elasticity((9, 6, 4), size=(3, 2, 1.3), contrast=10, clamped=[])
    mass = slod.mass_form(p.V, p.coefficient)
    fine = Gathered(p, mass)
    exact = np.sort(eigsh(fine.K, 14, fine.M, sigma=-0.01)[0])[:10]
    values = slod.eigenmodes(p.space(boxes, free=True, oversampling=1), mass, 10, rtol=1e-4)[0]
    np.testing.assert_allclose(values, exact, rtol=2e-4, atol=1e-10)


def test_an_open_motion_without_mass_is_refused():
    p = elasticity((8, 8), clamped=[])
    mass = ufl.TrialFunction(p.V)[0] * ufl.TestFunction(p.V)[0] * ufl.dx
    with pytest.raises(slod.SLODError, match="no mass"):
        slod.eigenmodes(p.space((2, 2), free=True, oversampling=1), mass, 4)


@pytest.mark.parametrize("first_shift", [None, 1e-6])
@pytest.mark.parametrize(
    ("shape", "boxes", "options"),
    [
        ((24, 24), (6, 6), {"periodic": "xy"}),
        ((24, 24), (2, 2), {"free": True}),
        ((6, 6, 6), (2, 2, 2), {"free": True}),
    ],
    ids=str,
)
def test_rigid_modes_do_not_blur_the_others(shape, boxes, options, first_shift, monkeypatch):
    if first_shift:
        monkeypatch.setattr(
            "dolfinx_slod._reduced.coarse_mass.choose_shift", lambda *_: first_shift
        )
    p = elasticity(shape, contrast=10, clamped=[])
    W, mass = p.space(boxes, degree=2, oversampling=1, **options), slod.mass_form(p.V)
    values, modes = slod.eigenmodes(W, mass, 20, tolerance=None)
    fine = Gathered(p, mass)
    shapes = fine.columns(modes)
    np.testing.assert_allclose(shapes.T @ fine.M @ shapes, np.eye(20), atol=2e-6)
    np.testing.assert_allclose(shapes.T @ fine.K @ shapes, np.diag(values), atol=2e-6 * values[-1])


@pytest.mark.parametrize("contrast", [3, 10])
def test_a_pushed_body_flies(contrast):
    p = elasticity((24, 24), contrast=contrast, clamped=[])
    W, mass = p.space((4, 4), free=True, degree=1, loads=[p.L]), slod.mass_form(p.V, 4.0)
    start, speed = fem.Function(p.V), fem.Function(p.V)
    start.x.array[:], speed.x.array[::2] = 2.0, 3.0
    run = slod.transient_response(W, mass, p.L, dt=0.5, steps=20, u0=start, v0=speed)
    exact = np.tile([2 + 3 * 10 + 10**2 / 8, 2 + 10**2 / 8], len(start.x.array) // 2)
    assert off(run.displacement(-1).x.array, exact) < 1e-6
    omega = np.linspace(0.01, 1, 20)
    shaken = slod.harmonic_response(W, mass, p.L, omega)
    np.testing.assert_allclose(shaken.evaluate(p.L)[:, 0], -2 / 4 / omega**2, 1e-5)
    assert shaken.error_estimate < 1e-3, "the space holds the answer, so only round-off is left"


@pytest.mark.three_ranks
@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_block_stands_on_a_slippery_floor(rtol):
    p = elasticity((8, 6, 5), size=(2, 1, 0.7), image=np.ones((1, 1, 1)), nu=0.0, clamped=[])
    p.force.value = (0, 0, -1)
    options = {"bcs": [support(p.V, "zmin", 0.0, 2)], "free": True, "rtol": rtol}
    z = p.V.tabulate_dof_coordinates()[:, 2]
    exact = np.outer(z * (z / 2 - 0.7), (0, 0, 1)).ravel()
    assert off(slod.LinearProblem(p.a, p.L, **options).solve().x.array, exact) < 1e-2
    p.force.value = (0.1, 0, -1)
    with pytest.raises(slod.SLODError, match="not in balance"):
        slod.LinearProblem(p.a, p.L, **options).solve()


@pytest.mark.parametrize("reused", [True, False])
def test_a_newton_loop_on_an_insulated_plate(reused):
    V = diffusion((16, 16), clamped=[]).V
    T, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    source = 10 * ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
    flux = (1 + ufl.inner(ufl.grad(T), ufl.grad(T))) * ufl.grad(T)
    F = (ufl.inner(flux, ufl.grad(v)) - source * v) * ufl.dx
    problem = None
    for _ in range(12):
        if not (reused and problem):
            problem = slod.LinearProblem(ufl.derivative(F, T), -F, free=True)
        T.x.array[:] += problem.solve().x.array
    residual = fem.assemble_vector(fem.form(F))
    residual.scatter_reverse(la.InsertMode.add)
    assert problems.largest(residual.array[: V.dofmap.index_map.size_local]) < 1e-12


def test_a_source_that_interpolation_has_put_out_of_balance():
    p = diffusion((32, 32), image=np.ones((1, 1)), clamped=[], simplex=True)
    source = fem.Function(p.V)
    source.interpolate(lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    problem = slod.LinearProblem(p.a, source * ufl.TestFunction(p.V) * ufl.dx, free=True)
    with pytest.warns(slod.SLODWarning, match=r"not in balance.*e-0[34] of its size"):
        u = problem.solve()
    assert off(u.x.array, source.x.array / (2 * np.pi**2)) < 2e-2
    source.x.array[:] = 0.1
    with pytest.raises(slod.SLODError, match="not in balance"):
        problem.solve()


def section(V, springs):
    """Three displacements on a 2D mesh."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    e, d = (ufl.sym(ufl.as_matrix([[*ufl.grad(w[i]), 0] for i in range(3)])) for w in (u, v))
    energy = 2 * ufl.inner(e, d) + ufl.tr(e) * ufl.tr(d)
    return (problems.blotches(V.mesh, 10, 1) * energy + springs * ufl.inner(u, v)) * ufl.dx


def plate(V, springs):
    """Reissner and Mindlin's, which tilts without energy."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    turns = [ufl.as_vector([w[1], w[2]]) for w in (u, v)]
    shears = [ufl.grad(w[0]) - turn for w, turn in zip((u, v), turns, strict=True)]
    bending = ufl.inner(*(ufl.sym(ufl.grad(turn)) for turn in turns))
    return (0.01 * bending + ufl.inner(*shears) + springs * ufl.inner(u, v)) * ufl.dx


@pytest.mark.parametrize("with_space", [False, True])
@pytest.mark.parametrize(("form", "count"), [(section, 4), (plate, 3)])
def test_the_form_says_which_motions_cost_nothing(form, count, with_space):
    mesh = problems.box_mesh((24, 24))
    V, springs = fem.functionspace(mesh, ("Lagrange", 1, (3,))), fem.Constant(mesh, 0.0)
    a, exact = form(V, springs), fem.Function(V)
    exact.interpolate(lambda x: [np.sin(3 * x[0]) - 9 * x[1], x[0] * x[1] + 9 * x[0], x[1] ** 2])
    options = {"coarse_mesh": slod.create_coarse_mesh(mesh, (4, 4))} if with_space else {}
    problem = slod.LinearProblem(a, ufl.action(a, exact), free=True, rtol=1e-6, **options)
    assert slod.error_norms(problem.solve(), exact, a).relative_energy < 2e-6
    assert len(problem._last[0].system.null) == count
    springs.value = 1e-7
    problem = slod.LinearProblem(a, ufl.action(a, exact), **options)
    assert off(problem.solve().x.array, exact.x.array) < 1e-2
