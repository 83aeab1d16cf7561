"""The default method on what engineers bring: any contrast, supports, loads, meshes and units."""

import gc
import warnings

from mpi4py import MPI

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from accuracy import measure
from accuracy_cases import CASES, MissingData
from accuracy_meshes import pixel_mesh, plate_with_hole
from problems import box_mesh, diffusion, elasticity, random_image, side, support, surface

BOTH_SOLVERS = pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])


def assert_resolved(p, boxes=(7, 7), **options):
    """The Galerkin solution, with no iteration to mend it, is right; and so is its estimate."""
    W = p.space(boxes, loads=[p.L], **options)
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W, rtol=None)
    error = p.error(problem.solve())
    assert error < 1e-3
    assert problem.error_estimate / 2 - 1e-8 < error < 2 * problem.error_estimate + 1e-8
    return W


def square(**options):
    return elasticity((28, 28), **options)


def distributed(p, value, measure):
    value = fem.Constant(p.mesh, np.array(value, dtype=float))
    return ufl.inner(value, ufl.TestFunction(p.V)) * measure


def cell_tags(mesh, tag_at):
    """Tag each cell by its midpoint."""
    dim = mesh.topology.dim
    count = mesh.topology.index_map(dim).size_local + mesh.topology.index_map(dim).num_ghosts
    cells = np.arange(count, dtype=np.int32)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1).T
    return dmesh.meshtags(mesh, dim, cells, np.asarray(tag_at(x), dtype=np.int32))


def pin(V, point, component):
    vertices = dmesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[:2].T, point).all(axis=1))
    V.mesh.topology.create_connectivity(0, 2)
    part = V.sub(component)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 0, vertices), part)


# The accuracy table. The rubber boot has no small version.

PARALLEL = ("channels", "plate_with_a_hole")


@pytest.mark.filterwarnings("ignore::dolfinx_slod._errors.SLODWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in PARALLEL else pytest.mark.serial)
        for name in CASES
        if name != "rubber_boot"
    ],
)
@pytest.mark.slow
def test_a_small_version_of_the_accuracy_table(name):
    try:
        case = CASES[name](small=True)
    except MissingData as reason:
        pytest.skip(str(reason))
    result = measure(case)
    assert not result.misses(), result.cells()


# Supports


@pytest.mark.three_ranks
def test_rollers_one_of_them_moved():
    p = square(clamped=[])
    p.bcs = [support(p.V, *roller) for roller in [("xmin", 0, 0), ("ymin", 0, 1), ("xmax", 0.1, 0)]]
    assert_resolved(p)


def test_a_roller_moved_by_a_function():
    p = square(clamped=["ymin"])
    scalar, _ = p.V.sub(1).collapse()
    values = fem.Function(scalar)
    values.interpolate(lambda x: 0.05 * np.sin(9 * x[0]))
    dofs = fem.locate_dofs_topological((p.V.sub(1), scalar), 1, side(p.mesh, "ymax"))
    p.bcs.append(fem.dirichletbc(values, dofs, p.V.sub(1)))
    assert_resolved(p)


@BOTH_SOLVERS
def test_a_clamped_block_inside_that_swallows_a_coarse_cell(patch_solver):
    p = square(clamped=[])
    values = fem.Function(p.V)
    values.interpolate(lambda x: [0.1 * x[1] ** 2, 0.1 * x[0]])
    block = fem.locate_dofs_geometrical(p.V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.12)
    p.bcs = [fem.dirichletbc(values, block)]
    assert_resolved(p, patch_solver=patch_solver)


def test_of_two_conditions_on_a_dof_the_later_holds():
    p = square(clamped=["xmin"])
    p.bcs.append(support(p.V, "ymin", 0.1))
    assert_resolved(p)


@BOTH_SOLVERS
def test_pinned_points(patch_solver):
    p = square(clamped=[])
    p.bcs = [pin(p.V, (0, 0), 0), pin(p.V, (0, 0), 1), pin(p.V, (1, 0), 1)]
    assert_resolved(p, patch_solver=patch_solver)


@BOTH_SOLVERS
@pytest.mark.parametrize("stiffness", [1e-2, 1e8])
@pytest.mark.serial
def test_an_elastic_support_alone(stiffness, patch_solver):
    p = square(clamped=[])
    springs = ufl.inner(ufl.TrialFunction(p.V), ufl.TestFunction(p.V))
    p.a += fem.Constant(p.mesh, stiffness) * springs * surface(p.mesh, "ymin")
    assert_resolved(p, patch_solver=patch_solver)


def test_a_mass_term_holds_a_body_without_supports():
    p = diffusion((28, 28), clamped=[])
    p.a += slod.mass_form(p.V, 30)
    p.L = slod.point_load(p.V, (0.4, 0.3), 1)
    assert_resolved(p)


# Loads


def test_pressure_in_a_hole():
    p = elasticity(mesh=plate_with_hole(28), clamped=["xmin"])
    rim = dmesh.locate_entities_boundary(p.mesh, 1, lambda x: np.hypot(*(x[:2] - 0.5)) < 0.21)
    ds = ufl.Measure("ds", p.mesh, subdomain_data=dmesh.meshtags(p.mesh, 1, np.sort(rim), 7))
    p.L = -ufl.inner(ufl.FacetNormal(p.mesh), ufl.TestFunction(p.V)) * ds(7)
    assert_resolved(p, 40)


@pytest.mark.parametrize("point", [(0.61, 0.37), (4 / 7, 3 / 7), (1, 1), (0.01, 0.5)])
def test_point_loads(point):
    p = square(clamped=["xmin"])
    p.L = slod.point_load(p.V, point, (1, -2))
    assert_resolved(p)


def test_a_point_load_as_a_petsc_vector():
    p = square(clamped=["xmin"])
    load = slod.point_load(p.V, (0.61, 0.37), (1, -2))
    p.L = load.petsc_vec
    assert_resolved(p)


@pytest.mark.parametrize("eigenstrain", [1e-3, [[1e-3, 2e-3], [2e-3, 0]]], ids=["heat", "tensor"])
@pytest.mark.serial
def test_materials_by_tag_with_eigenstrain_in_one(eigenstrain):
    p = square(clamped=["xmin"])
    tags = cell_tags(p.mesh, lambda x: np.hypot(x[0] - 0.55, x[1] - 0.4) < 0.27)
    dx = ufl.Measure("dx", p.mesh, subdomain_data=tags)
    resin, metal = slod.IsotropicMaterial(E=3, nu=0.35), slod.IsotropicMaterial(E=210, nu=0.3)
    p.a = slod.elasticity_form(p.V, resin, dx(0)) + slod.elasticity_form(p.V, metal, dx(1))
    p.L = slod.eigenstrain_load(p.V, metal, eigenstrain, dx(1))
    assert_resolved(p)


@pytest.mark.serial
def test_a_strongly_anisotropic_material():
    p = square(clamped=["xmin"])
    along = np.array([0.75, 0.25, 0.433])
    p.a = slod.elasticity_form(
        p.V, slod.AnisotropicMaterial(np.eye(3) + 200 * np.outer(along, along))
    )
    assert_resolved(p)


@pytest.mark.serial
def test_loads_of_very_different_sizes_are_each_resolved():
    p = square(clamped=["xmin"])
    loads = [
        distributed(p, (0, 1e9), surface(p.mesh, "xmax")),
        slod.point_load(p.V, (1, 1), (1e-9, 0)),
    ]
    W = p.space((7, 7), loads=loads)
    for L in loads:
        uh = slod.LinearProblem(p.a, L, bcs=p.bcs, coarse_space=W, rtol=None).solve()
        assert (
            slod.error_norms(uh, slod.fine_solution(p.a, L, bcs=p.bcs), p.a).relative_energy < 1e-3
        )


@pytest.mark.filterwarnings("ignore::dolfinx_slod._errors.SLODWarning")
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_loads_and_support_values_that_the_space_has_never_seen(rtol):
    p = square(clamped=["xmin", "xmax"], contrast=1e4)
    W = p.space((7, 7))
    p.L = slod.point_load(p.V, (0.61, 0.37), (1, -2))
    p.bcs[1] = support(p.V, "xmax", 1e-3)
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W, rtol=rtol)
    assert p.error(problem.solve()) < min(1.5 * rtol, 2 * problem.error_estimate)
    assert problem.iterations > 0


def test_no_load_gives_zero():
    p = square()
    p.force.value[:] = 0
    problem = slod.LinearProblem(p.a, p.L, bcs=p.bcs)
    assert not problem.solve().x.array.any()
    assert problem.error_estimate == 0


@pytest.mark.parametrize("shift", [0, 1e4])
def test_a_rigid_shift_of_the_supports_does_not_hide_the_error(shift):
    p = diffusion((28, 28), clamped=[])
    p.bcs = [support(p.V, "xmin", shift)]
    assert_resolved(p)


def test_a_rigid_motion_with_no_strain_at_all():
    p = square(clamped=[])
    p.force.value[:] = 0
    p.bcs = [support(p.V, "xmin", 0.5)]
    assert np.allclose(slod.LinearProblem(p.a, p.L, bcs=p.bcs).solve().x.array, 0.5, rtol=1e-6)


# Meshes


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("shape", "boxes"), [((23, 17), (7, 4)), ((13, 3, 3), (6, 2, 1))])
def test_every_cell_type_and_degree_on_boxes_that_do_not_divide(shape, boxes, simplex, degree):
    p = elasticity(shape, size=shape, simplex=simplex, degree=degree, clamped=["xmin"])
    assert_resolved(p, boxes)


@pytest.mark.parametrize("degree", [1, 2])
@BOTH_SOLVERS
@pytest.mark.serial
def test_polynomial_companions_resolve_an_unseen_smooth_load(degree, patch_solver):
    p = diffusion((40, 40), contrast=10)
    x = ufl.SpatialCoordinate(p.mesh)
    p.L = ufl.sin(5 * x[0]) * ufl.cos(3 * x[1]) * ufl.TestFunction(p.V) * ufl.dx
    lower, higher = (
        p.error(p.galerkin(p.space((5, 5), degree=k, oversampling=3, patch_solver=patch_solver)))
        for k in (degree - 1, degree)
    )
    assert higher < lower / 2


@pytest.mark.parametrize("boxes", [(7, 7), 40])
@pytest.mark.serial
def test_a_graded_mesh(boxes):
    mesh = box_mesh((28, 28))
    mesh.geometry.x[:] **= 3
    assert_resolved(elasticity(mesh=mesh, clamped=["xmin"]), boxes)


@pytest.mark.parametrize(
    ("shape", "size", "boxes"),
    [
        pytest.param((120, 4), (30, 1), (30, 1), id="slender"),
        pytest.param((60, 1), (20, 1), (15, 1), id="strip"),
        pytest.param((18, 12, 1), (18, 12, 0.3), (6, 4, 1), id="plate"),
    ],
)
@pytest.mark.serial
def test_slender_and_thin_bodies(shape, size, boxes):
    assert_resolved(elasticity(shape, size=size, contrast=10, clamped=["xmin"]), boxes)


@BOTH_SOLVERS
def test_a_comb_whose_boxes_are_empty_or_fall_apart(patch_solver):
    solid = np.zeros((32, 32), dtype=bool)
    solid[:4] = solid[:, 0:20:4] = solid[:, 1:20:4] = True
    p = elasticity(mesh=pixel_mesh(solid), clamped=["xmin"])
    W = assert_resolved(p, (8, 5), patch_solver=patch_solver)
    assert W.coarse_mesh.num_cells < 40


def test_two_bodies_each_with_its_own_support():
    solid = np.ones((28, 28), dtype=bool)
    solid[:, 13] = False
    assert_resolved(elasticity(mesh=pixel_mesh(solid), clamped=["xmin"]))


@BOTH_SOLVERS
@pytest.mark.parametrize("boxes", [(12, 12), (12, 2), (1, 1), 1], ids=str)
def test_coarse_cells_with_no_interior_node_or_no_neighbour(boxes, patch_solver):
    assert_resolved(elasticity((12, 12), clamped=["xmin"]), boxes, patch_solver=patch_solver)


def test_tiny_coarse_cells_of_a_nearly_incompressible_composite():
    image = np.where(np.random.default_rng(0).random((8, 8)) > 0.6, 1e4, 1.0)
    p = elasticity((24, 24), image=image, nu=0.49, clamped=["xmin"])
    assert p.error(p.galerkin(p.space((12, 12), loads=[p.L]))) < 1e-3


def test_tags_that_scatter_each_coarse_cell():
    p = square(clamped=["xmin"])

    def tag_at(x):
        i, j = (14 * x[:2]).astype(int)
        return 100 * (i % 7) + 3 * (j // 2) + 5

    assert_resolved(p, cell_tags(p.mesh, tag_at))


@pytest.mark.parametrize(
    "shape",
    [(1, 1), pytest.param((2, 1), marks=pytest.mark.three_ranks), (3, 3), (40, 40), (6, 6, 6)],
    ids=str,
)
def test_a_problem_with_nothing_else_given(shape):
    p = elasticity(shape, clamped=["xmin"])
    with warnings.catch_warnings(action="error", category=slod.SLODWarning):
        assert p.error(slod.LinearProblem(p.a, p.L, bcs=p.bcs).solve()) < 1.5e-3


@pytest.mark.parametrize(
    ("length", "modulus", "origin"), [(1e-6, 1e9, 0), (1e3, 1e-9, 0), (1, 1, 1e5)], ids=str
)
@pytest.mark.serial
def test_the_result_depends_on_neither_units_nor_origin(length, modulus, origin):
    def solve(length, modulus, origin):
        mesh = box_mesh((28, 28), size=(length, length))
        mesh.geometry.x[:, :2] += origin
        p = elasticity(mesh=mesh, image=modulus * random_image((28, 28), 1e3), clamped=["xmin"])
        p.force.value[:] *= modulus / length
        p.bcs.append(support(p.V, "xmax", 0.01 * length, component=0))
        W = p.space((7, 7), loads=[p.L], degree=1, oversampling=1)
        return W.dim, p.error(p.galerkin(W)), p.space((7, 7), loads=[p.L]).oversampling

    assert solve(length, modulus, origin) == pytest.approx(solve(1, 1, 0), rel=1e-3)


# Sweeps


@pytest.mark.serial
def test_many_iterations_draw_a_warning():
    case = CASES["channels"](small=True)
    coarse = slod.create_coarse_mesh(case.V.mesh, (12, 12))
    W = slod.create_coarse_space(case.a, coarse, bcs=case.bcs, method="slod", oversampling=1)
    with pytest.warns(slod.SLODWarning, match="enriched|loads|oversampling"):
        slod.LinearProblem(case.a, case.L, bcs=case.bcs, coarse_space=W, rtol=1e-6).solve()


def free_communicators():
    """How many more communicators MPI can make, up to 4096."""
    made = []
    try:
        while len(made) < 4096:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


@BOTH_SOLVERS
@pytest.mark.slow
def test_a_sweep_leaks_neither_communicators_nor_memory(patch_solver):
    p = elasticity((12, 12))

    def sweep(count):
        for _ in range(count):
            p.coefficient.x.array[:] *= 1.01
            W = p.space((2, 2), loads=[p.L], patch_solver=patch_solver)
            slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W).solve()
        gc.collect()
        return free_communicators(), psutil.Process().memory_info().rss

    (free_before, bytes_before), (free, size) = sweep(5), sweep(25)
    assert free_before - free < 10
    assert size - bytes_before < 25 * 2**18
