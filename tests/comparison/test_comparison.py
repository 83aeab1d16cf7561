"""Point loads, the fine solution, error norms and coarse FEM, against plain dolfinx."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_slod as slod
from problems import box_mesh, diffusion, elasticity, off, support


def dot(load, u):
    owned = load.index_map.size_local * load.block_size
    return MPI.COMM_WORLD.allreduce(load.array[:owned] @ u.x.array[:owned])


@pytest.mark.parametrize("length", [1.0, 1e-8])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("point", [(0.31, 0.77), (0.5, 0.5), (1, 1), (0.5, 0.3, 0.9)])
def test_a_point_load_evaluates_the_test_function(point, simplex, length):
    d = len(point)
    mesh = box_mesh((4,) * d, size=(length,) * d, simplex=simplex)
    V, force = fem.functionspace(mesh, ("Lagrange", 2, (d,))), np.array([2.0, -3.0, 5.0])[:d]
    u = fem.Function(V)
    u.interpolate(lambda x: (x[:d] / length) ** 2)
    load = slod.point_load(V, length * np.array(point), force)
    assert dot(load, u) == pytest.approx(force @ np.square(point), abs=1e-11)


@pytest.mark.parametrize(
    ("point", "force", "cause"),
    [((1.01, 0.5), (1, 0), "outside"), ((0.5,), (1, 0), "point must"), ((0, 0), 1, "force must")],
)
def test_wrong_point_loads_are_refused(point, force, cause):
    with pytest.raises(slod.SLODError, match=cause):
        slod.point_load(elasticity((4, 4)).V, point, force)


def test_a_support_of_another_space_is_refused():
    p = elasticity((4, 4))
    other, copy = elasticity((3, 3)).bcs, [support(p.V.clone(), "xmin", 0.1, component=0)]
    for call in (
        lambda: slod.fine_solution(p.a, p.L, bcs=other),
        lambda: slod.fine_solution(p.a, p.L, bcs=copy),
        lambda: slod.coarse_fem_solution(p.a, p.L, (2, 2), bcs=other),
    ):
        with pytest.raises(slod.SLODError, match="another function space"):
            call()
    found, expected = (
        slod.coarse_fem_solution(p.a, p.L, (2, 2), bcs=[*p.bcs, *bcs]).x.array
        for bcs in (copy, [support(p.V, "xmin", 0.1, component=0)])
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.three_ranks
def test_the_fine_solution_is_that_of_dolfinx():
    p = elasticity((8, 8), clamped=["xmin"])
    p.bcs.append(support(p.V, "xmax", 0.1, component=0))
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    plain = LinearProblem(p.a, p.L, bcs=p.bcs, petsc_options=lu, petsc_options_prefix="plain_")
    assert np.allclose(p.reference.x.array, plain.solve().x.array, rtol=0, atol=1e-12)


def test_loads_in_a_list_add_up():
    p = elasticity((8, 8))
    point = slod.point_load(p.V, (0.3, 0.6), (1, 0))
    alone, both = (slod.fine_solution(p.a, L, bcs=p.bcs) for L in (point, [p.L, point]))
    assert np.allclose(both.x.array, alone.x.array + p.reference.x.array, rtol=0, atol=1e-13)


@pytest.mark.parametrize("fault", ["free", "rollers", "negative", "nan load"])
def test_the_fine_solution_is_checked(fault):
    p = elasticity((8, 8))
    if fault in ("free", "rollers"):
        p.bcs = [support(p.V, "xmin", component=0)] if fault == "rollers" else []
    elif fault == "negative":
        p.coefficient.x.array[:] *= -1
    else:
        p.force.value[0] = np.nan
    with pytest.raises(slod.ConvergenceError, match="direct solve failed"):
        slod.fine_solution(p.a, p.L, bcs=p.bcs)


def test_error_norms_of_a_linear_function():
    p = diffusion((4, 4), image=[[4.0]])
    uh, reference = fem.Function(p.V), fem.Function(p.V)
    uh.interpolate(lambda x: 3 * x[0])
    reference.interpolate(lambda x: 2 * x[0])
    e = slod.error_norms(uh, reference, p.a)
    assert (e.l2, e.h1, e.energy) == pytest.approx((3**-0.5, 1, 2))
    assert (e.relative_l2, e.relative_h1, e.relative_energy) == pytest.approx((0.5, 0.5, 0.5))
    with pytest.raises(slod.SLODError, match="space of a"):
        slod.error_norms(diffusion((4, 4)).reference, reference, p.a)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("make", "shape"), [(elasticity, (6, 4)), (diffusion, (3, 2, 4))])
def test_coarse_fem_on_the_fine_cells_is_the_fine_solution(make, shape):
    p = make(shape, clamped=["xmin"], size=(2, 1, 3)[: len(shape)])
    p.bcs.append(support(p.V, "xmax", 0.2))
    assert p.error(slod.coarse_fem_solution(p.a, p.L, shape, bcs=p.bcs)) < 1e-10


def test_coarse_fem_sees_the_material_only_at_gauss_points():
    image = np.full((10, 10), 1000.0)
    at_gauss_points = np.ix_([1, 3, 6, 8], [1, 3, 6, 8])
    image[at_gauss_points] = 2
    p = diffusion((10, 10), image=image, simplex=True)
    uh = slod.coarse_fem_solution(p.a, p.L, (2, 2), bcs=p.bcs)
    # One free node, with the stiffness 8 k / 3 and the load 1 / 4.
    assert MPI.COMM_WORLD.allreduce(uh.x.array.max(), op=MPI.MAX) == pytest.approx(3 / 64)


def test_coarse_fem_passes_the_patch_test_on_boxes_that_cut_cells():
    p = elasticity((10, 10), contrast=1)
    p.force.value[:] = 0
    exact = fem.Function(p.V)
    exact.interpolate(lambda x: [x[0] + 2 * x[1], 1 - x[0]])
    bcs = [fem.dirichletbc(exact, np.unique(p.bcs[0].dof_indices()[0] // 2))]
    uh = slod.coarse_fem_solution(p.a, p.L, (3, 4), bcs=bcs)
    assert np.allclose(uh.x.array, exact.x.array, rtol=0, atol=1e-7)


def test_coarse_fem_needs_boxes_on_a_box():
    p = diffusion((4, 4))
    for boxes, cause in [(4, "needs boxes"), ((0, 2), "needs boxes"), ((8, 8), "finer")]:
        with pytest.raises(slod.SLODError, match=cause):
            slod.coarse_fem_solution(p.a, p.L, boxes, bcs=p.bcs)
    cells = dmesh.locate_entities(p.mesh, 2, lambda x: np.minimum(x[0], x[1]) < 0.51)
    p = diffusion(mesh=dmesh.create_submesh(p.mesh, 2, cells)[0])
    with pytest.raises(slod.SLODError, match="fills a box"):
        slod.coarse_fem_solution(p.a, p.L, (2, 2), bcs=p.bcs)


def test_the_references_of_a_periodic_and_of_a_free_body():
    p = diffusion((32, 4), contrast=1, clamped=[], degree=2)
    wave = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(p.mesh)[0])
    u = slod.fine_solution(p.a, 4 * np.pi**2 * wave * ufl.TestFunction(p.V) * ufl.dx, periodic="x")
    assert off(u.x.array, np.sin(2 * np.pi * p.V.tabulate_dof_coordinates()[:, 0])) < 1e-4
    mass = slod.mass_form(p.V)
    for options, squares in (({"periodic": "x"}, [0, 1, 4, 4]), ({"free": True}, [0, 1, 1, 2])):
        values, _ = slod.fine_modes(p.a, mass, 4, **options)
        assert values / np.pi**2 == pytest.approx(squares, rel=1e-3)
    with pytest.raises(slod.SLODError, match="not in balance"):
        slod.fine_solution(p.a, p.L, free=True)
    with pytest.raises(TypeError, match="bcs is missing"):
        slod.fine_modes(p.a, mass, 4)
