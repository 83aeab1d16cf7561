"""Users' companions, and methods that ask where a patch lies, against independent results."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_slod as slod
from problems import box_mesh, diffusion, elasticity

COMM = MPI.COMM_WORLD
SLOD, LOD = (slod.Method.of(name).choose for name in ("slod", "lod"))
UNIFORM = np.ones((1, 1))


def averages(cell):
    return np.kron(cell.volumes[:, None], np.eye(2))


def gap(p, W, other):
    """The distance between the Galerkin solutions of two spaces."""
    return slod.error_norms(p.galerkin(W), p.galerkin(other), p.a).relative_energy


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("clamped", "options"),
    [
        (["xmin"], {"patch_solver": "condensed"}),
        (["xmin"], {"patch_solver": "submesh"}),
        (["xmin"], {"periodic": "y"}),
        ([], {"free": True}),
    ],
)
def test_the_papers_companions_give_the_papers_method_on_unequal_cells(clamped, options):
    p = elasticity((23, 17), clamped=clamped)
    found, expected = (
        p.space((6, 5), method=method, oversampling=1, **options)
        for method in (slod.Method(SLOD, companions=averages), "slod")
    )
    assert (found.stiffness - expected.stiffness).norm() < 1e-8


@pytest.mark.parametrize("periodic", ["", "xy"])
def test_a_cell_shows_its_true_nodes_and_its_matrix_on_all_dofs(periodic):
    centres = []

    def companions(cell):
        x = cell.coordinates
        centres.append(tuple(np.round(6 * cell.volumes @ x * 9, 9)))
        assert np.ptp(x, axis=0) == pytest.approx(1 / 3)
        assert x.T @ cell.matrix @ x == pytest.approx(np.eye(2) / 9)
        return cell.volumes[:, None]

    p = diffusion((9, 9), image=UNIFORM, clamped=["xmin"])
    p.space(
        (3, 3), method=slod.Method(LOD, companions=companions), oversampling=1, periodic=periodic
    )
    assert sorted(COMM.allreduce(centres)) == list(product((1, 3, 5), repeat=2))


@pytest.mark.three_ranks
@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
def test_equal_cells_keep_companions_that_differ_by_position_and_in_number(patch_solver):
    def companions(cell):
        x = cell.coordinates[:, 0]
        count = 0 if x.mean() < 0.25 else 1 if x.mean() < 0.75 else 2
        return np.column_stack([cell.volumes * x**2, cell.volumes])[:, :count]

    # The load is the sum of the first companions, so patches that cover the body solve it exactly.
    p = diffusion((16, 16), image=UNIFORM)
    x = ufl.SpatialCoordinate(p.mesh)[0]
    right = slod.image_coefficient(p.mesh, np.array([[0.0], [1], [1], [1]]), axes="xy")
    lumped = ufl.dx(scheme="vertex", degree=1)
    p.L = right * x**2 * ufl.TestFunction(p.V) * lumped
    method = slod.Method(LOD, companions=companions)
    W = p.space((4, 4), method=method, oversampling=3, patch_solver=patch_solver)
    assert W.dim == 16
    assert p.error(p.galerkin(W)) < 1e-9


@pytest.mark.three_ranks
@pytest.mark.parametrize("periodic", ["", "y"])
def test_a_choice_that_reads_the_place_is_made_for_every_patch(periodic):
    seen = []

    def choose(responses, own):
        boxes = np.round(8 * responses.centres - 0.5).astype(int)
        ends = [[along.min(), along.max()] for along in boxes.T]
        seen.append((*boxes[own.start], ends, responses.boundary.tolist()))
        return LOD(responses, own)

    def expected(i, j):
        ends = [[max(k - 1, 0), min(k + 1, 7)] for k in (i, j)]
        sides = [[low == 0, high == 7] for low, high in ends]
        if periodic:
            ends[1], sides[1] = [j - 1, j + 1], [False, False]
        return i, j, ends, sides

    p = diffusion((16, 16), image=UNIFORM, clamped=["xmin"])
    W = p.space((8, 8), method=slod.Method(choose), oversampling=1, periodic=periodic)
    every_patch = [expected(i, j) for i, j in product(range(8), repeat=2)]
    assert sorted(COMM.allreduce(seen)) == every_patch
    seen.clear()
    p.coefficient.x.array[:] *= 2
    assert W.update() == 64
    assert sorted(COMM.allreduce(seen)) == every_patch


def grouped(responses, own):
    """Hauck and Peterseim's choice for one layer, in which only whole patches give functions."""
    if len(responses.energies) < 9:
        return []
    return np.linalg.svd(responses.tractions)[2][-np.prod(1 + responses.boundary.sum(axis=1)) :]


def grouped_by_numpy(n, boxes):
    """The energy of that method's solution to -Δu = 1, from the harmonic functions themselves."""
    r, steps = n // boxes, np.diff(np.eye(n + 1), axis=0)
    K, M = n * steps.T @ steps, (abs(steps).T @ abs(steps) / 4 + steps.T @ steps / 12) / n
    g = abs(steps).reshape(boxes, r, -1).sum(axis=1).T / (2 * n)
    A, G = np.kron(K, M) + np.kron(M, K), np.kron(g, g)
    nodes, cells = (np.indices((k, k)).reshape(2, -1).T for k in (n + 1, boxes))
    free, functions = (nodes % n > 0).all(axis=1), []
    for centre in product(range(1, boxes - 1), repeat=2):
        distance = abs(nodes - r * np.add(centre, 0.5)).max(axis=1) - 1.5 * r
        inside, rim = free & (distance < 0), free & (distance == 0)
        loads, harmonic = G[:, abs(cells - centre).max(axis=1) <= 1], np.eye(len(A))[:, rim]
        harmonic[inside] = -np.linalg.solve(A[inside][:, inside], A[inside][:, rim])
        count = 2 ** sum(k in (1, boxes - 2) for k in centre)
        chosen = np.linalg.svd(loads.T @ harmonic)[0][:, -count:]
        functions.append(np.zeros((len(A), count)))
        functions[-1][inside] = np.linalg.solve(A[inside][:, inside], loads[inside] @ chosen)
    P = np.hstack(functions)
    b = P.T @ G.sum(axis=1)
    return b @ np.linalg.solve(P.T @ A @ P, b)


@pytest.mark.three_ranks
@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
def test_one_patch_may_supply_the_functions_of_several_cells(patch_solver):
    p = diffusion((24, 24), image=UNIFORM)
    W = p.space((6, 6), method=slod.Method(grouped), oversampling=1, patch_solver=patch_solver)
    assert [len(W.function_indices(t)) for t in (0, 7, 8, 14)] == [0, 4, 2, 1]
    energy = slod.error_norms(p.galerkin(W), W.prolong(np.zeros(36)), p.a).energy ** 2
    assert energy == pytest.approx(grouped_by_numpy(24, 6), rel=1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("choose", "repair"), [(grouped, False), (SLOD, False), (SLOD, True)])
def test_saving_loading_and_updating(choose, repair, shared_tmp_path):
    def companions(cell):
        return cell.matrix.diagonal()[:, None]

    p, path = diffusion((36, 36), contrast=3.0), shared_tmp_path / "own.slod"
    method = slod.Method(choose, companions=companions, repair=repair)
    W = p.space((9, 9), method=method, oversampling=1)
    W.save(path)
    bare, whole = (slod.load_coarse_space(path, p.a, bcs=p.bcs, method=m) for m in (None, method))
    assert gap(p, bare, W) < 1e-9
    assert bare.companion_gram_min() == pytest.approx(W.companion_gram_min(), rel=1e-4)
    with pytest.raises(slod.SLODError, match="was saved for the method"):
        slod.load_coarse_space(path, p.a, bcs=p.bcs, method=slod.Method(choose, repair=repair))
    corner = p.coefficient.function_space.tabulate_dof_coordinates().max(axis=1) < 0.06
    p.coefficient.x.array[corner] *= 2
    with pytest.raises(slod.SLODError, match=r"^An update needs"):
        bare.update()
    assert whole.update() == W.update() == 4
    fresh = p.space((9, 9), method=method, oversampling=1)
    assert max(gap(p, whole, fresh), gap(p, W, fresh)) < (1e-2 if repair else 1e-9)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda columns: 1 / 0, "raised ZeroDivisionError"),
        (lambda columns: columns * np.nan, "NaN"),
        (lambda columns: columns.T, r"shape \(2, 32\).*32 dofs"),
        (lambda columns: columns[:, 0], r"shape \(32,\)"),
        (lambda columns: None, "object of shape"),
        (lambda columns: columns * 1j, "complex"),
        (lambda columns: columns * [1, 0], "zero or linearly dependent"),
        (lambda columns: columns[:, [0, 1, 0]], "zero or linearly dependent"),
    ],
)
def test_a_fault_in_one_cell_is_one_error_on_all_ranks(fault, message):
    def companions(cell):
        return fault(averages(cell)) if cell.coordinates.min() > 0.7 else averages(cell)

    method = slod.Method(LOD, companions=companions)
    with pytest.raises(slod.SLODError, match=rf"cell at \(0.875, 0.875\).*{message}"):
        elasticity((12, 12)).space((4, 4), method=method, oversampling=1)


@pytest.mark.parametrize(
    ("method", "degree", "message"),
    [
        (slod.Method(LOD, companions=averages), 1, "degree has no effect"),
        (slod.Method(LOD, companions=lambda cell: averages(cell)[:, :0]), 0, "gave 0 functions"),
        (slod.Method(lambda responses, own: responses.energies), 0, "200 functions for 32"),
        (slod.Method(lambda responses, own: [], repair=True), 0, "Without the repair"),
    ],
)
def test_methods_that_cannot_work_are_refused(method, degree, message):
    with pytest.raises(slod.SLODError, match=message):
        elasticity((12, 12)).space((4, 4), method=method, degree=degree, oversampling=1)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.serial
def test_the_papers_methods_resolve_polynomial_loads_of_their_degree(degree):
    p = diffusion(mesh=box_mesh((36, 36)), contrast=10.0)
    x = ufl.SpatialCoordinate(p.mesh)
    p.L = (x[0] - 2 * x[1]) ** degree * ufl.TestFunction(p.V) * ufl.dx

    def error(method, degree, m):
        return p.error(p.galerkin(p.space((6, 6), method=method, degree=degree, oversampling=m)))

    assert error("lod", degree, 5) < 1e-9 < 1e-3 < error("lod", degree - 1, 5)
    assert error("slod", degree, 2) < error("lod", degree, 2) / 10
