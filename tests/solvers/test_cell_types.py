"""Every cell type of dolfinx, scalar and vector, of degree 1 and 2, held, free and periodic."""

from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, la
from dolfinx import mesh as dmesh

import dolfinx_slod as slod

COMM = MPI.COMM_WORLD
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")]


def pyramids(n):
    """Each of n³ cubes is cut into six, which meet at its centre."""
    numbers, cells = {}, []
    for cube, axis, end in product(np.ndindex(n, n, n), range(3), (-1, 1)):
        centre = 2 * np.array(cube) + 1
        normal, first, second = np.roll(np.eye(3, dtype=int), -axis, axis=0)
        base = [centre + end * normal + i * first + j * second for j in (-1, 1) for i in (-1, 1)]
        cells.append([numbers.setdefault(tuple(x), len(numbers)) for x in (*base, centre)])
    cells, x = np.array(cells), np.array(list(numbers)) / (2 * n)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "pyramid", 1, shape=(3,)))
    return dmesh.create_mesh(
        COMM, cells[: None if COMM.rank == 0 else 0], domain, x[: None if COMM.rank == 0 else 0]
    )


def unit_mesh(name):
    if name == "interval":
        return dmesh.create_unit_interval(COMM, 21)
    if name in ("triangle", "quadrilateral"):
        return dmesh.create_unit_square(COMM, 7, 6, dmesh.CellType[name])
    return (
        pyramids(3)
        if name == "pyramid"
        else dmesh.create_unit_cube(COMM, 5, 4, 3, dmesh.CellType[name])
    )


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.serial)])
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("name", [c.name for c in dmesh.CellType if c.name != "point"])
def test_a_field_is_found_from_its_forces(name, vector, degree):
    mesh = unit_mesh(name)
    dim = mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", degree, (dim,)) if vector else ("Lagrange", degree))
    gradients = [ufl.grad(w) for w in (ufl.TrialFunction(V), ufl.TestFunction(V))]
    a = ufl.inner(*(map(ufl.sym, gradients) if vector else gradients)) * ufl.dx
    x, exact = V.tabulate_dof_coordinates(), fem.Function(V)
    wave = np.sin(2 * np.pi * x[:, :1]) * (
        2 + np.cos(2 * np.pi * x[:, 1:2]) + np.sin(2 * np.pi * x[:, 2:])
    )
    exact.x.array[:] = (wave * np.arange(1, 1 + V.dofmap.bs)).ravel()

    def forces(u):
        b = fem.assemble_vector(fem.form(ufl.action(a, u)))
        b.scatter_reverse(la.InsertMode.add)
        return b.array[: V.dofmap.index_map.size_local * V.dofmap.bs]

    def energy(u):
        return COMM.allreduce((b := forces(u)) @ u.x.array[: len(b)])

    wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    held = {"bcs": [fem.dirichletbc(fem.Function(V), wall)]}
    cells = {"coarse_mesh": slod.create_coarse_mesh(mesh, (3, 2, 1)[:dim])}
    for conditions, space in product([held, {"free": True}, {"periodic": True}], [{}, cells]):
        problem = slod.LinearProblem(a, forces(exact), rtol=1e-4, **conditions, **space)
        if name == "prism" and ("free" in conditions or ("periodic" in conditions and degree > 1)):
            with pytest.raises(slod.SLODError, match=r"hourglass.*dx\(degree="):
                problem.solve()
            continue
        u = problem.solve()
        u.x.array[:] -= exact.x.array
        assert energy(u) < 1e-8 * energy(exact), (conditions, space)


def test_free_prisms_are_solved_once_they_are_integrated_exactly():
    V = fem.functionspace(unit_mesh("prism"), ("Lagrange", 1))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    exact.interpolate(lambda x: x[0] - 0.5)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3), v.dx(0) * ufl.dx(degree=3)
    found = slod.LinearProblem(a, L, free=True, rtol=1e-8).solve()
    np.testing.assert_allclose(found.x.array, exact.x.array, atol=1e-7)


@pytest.mark.parametrize("name", [c.name for c in dmesh.CellType if c.name != "point"])
def test_a_point_is_evaluated_in_the_cell_that_holds_it(name):
    mesh = unit_mesh(name)
    u = fem.Function(V := fem.functionspace(mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1] * x[2]) * np.cos(8 * x[1]))
    tree, owned = geometry.bb_tree(mesh, mesh.topology.dim), V.dofmap.index_map.size_local
    for point in np.random.default_rng(0).random((8, 3)) * (np.arange(3) < mesh.geometry.dim):
        near = geometry.compute_collisions_points(tree, point)
        cells = geometry.compute_colliding_cells(mesh, near, point).links(0)
        expected = np.mean(COMM.allreduce([u.eval(point, [cell])[0] for cell in cells]))
        found = COMM.allreduce(slod.point_load(V, point, 1.0).array[:owned] @ u.x.array[:owned])
        assert found == pytest.approx(expected, abs=1e-7)
