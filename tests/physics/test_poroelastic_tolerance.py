"""``rtol`` holds for each field in each step, against one matrix for both."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse import block_diag, bmat, csr_array, diags_array, vstack
from scipy.sparse.linalg import splu

import dolfinx_slod as slod
from problems import blotches, box_mesh, support

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

SUPPORTS = ("confined", "standing", "pressed", "free", "periodic", "floating")


def whole(V, values):
    """The owned entries of all ranks."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(MPI.COMM_WORLD.allgather(values[:owned]))


def matrix(form):
    A = assemble_matrix(fem.form(form))
    A.assemble()
    rows = csr_array(A.getValuesCSR()[::-1], (A.getLocalSize()[0], A.getSize()[1]))
    return vstack(MPI.COMM_WORLD.allgather(rows), dtype=np.longdouble).tocsr()


def vector(V, form):
    b = fem.assemble_vector(fem.form(form))
    b.scatter_reverse(la.InsertMode.add)
    return whole(V, b.array)


def unknowns(V, bcs, periodic):
    """The matrix from the unknowns to all dofs, and the Dirichlet values."""
    given, bs = fem.Function(V).x.array + np.nan, V.dofmap.index_map_bs
    for bc in bcs:
        bc.set(given)
    given, x = whole(V, given), whole(V, V.tabulate_dof_coordinates().repeat(bs, axis=0)).round(9)
    x[:, 0] %= 1 if periodic else np.inf
    rows = np.flatnonzero(np.isnan(given))
    columns = np.unique(np.c_[x[rows], rows % bs], axis=0, return_inverse=True)[1]
    spread = csr_array((np.ones(len(rows)), (rows, columns)), (len(x), columns.max() + 1))
    return spread, np.nan_to_num(given)


def exact_steps(V, material, alpha, flow, motions, data):
    """The pressure and the displacement of each step, refined in extended precision."""
    (q, p), v = flow.arguments(), ufl.TestFunction(V)
    Q, periodic, dt = q.ufl_function_space(), data["periodic"], data["dt"]
    A, B = matrix(slod.elasticity_form(V, material)), matrix(alpha * p * ufl.div(v) * ufl.dx)
    K, C, n = matrix(flow), matrix(data["storage"]), A.shape[0]
    K -= diags_array(K.sum(axis=1))
    S, state = bmat([[A, -B], [B.T, C + dt * K]]), np.zeros(sum(B.shape), np.longdouble)
    means = [np.r_[vector(V, ufl.inner(r, v) * ufl.dx), state[n:]] for r in motions]
    state[n:] = data["initial_pressure"]
    while True:
        parts = unknowns(V, data["bcs"], periodic), unknowns(Q, data["pressure_bcs"], periodic)
        (spread, given) = zip(*parts, strict=True)
        T, given = block_diag(spread).tocsr(), np.concatenate(given)
        fluid = B.T @ state[:n] + C @ state[n:] + dt * vector(Q, data["fluid_load"])
        b = T.T @ (np.r_[vector(V, data["load"]), fluid] - S @ given)
        M, N = T.T @ S @ T, csr_array(np.reshape(means, (-1, len(state))) @ T)
        M, b = bmat([[M, N.T], [N, None]]).tocsc(), np.r_[b, np.zeros(len(means))]
        factor, x = splu(M.astype(float)), 0 * b
        for _ in range(5):
            x += factor.solve((b - M @ x).astype(float))
        state = given + T @ x[: T.shape[1]]
        yield (state[n:], C + dt * K), (state[:n], A)


def random_case(seed, n=8, contrast=1e2, given=None, **on):
    """A body with two phases. The seed's remainder chooses the supports and the drainage.

    ``given`` replaces the random step, storage, weight, pressure, source and initial value.
    """
    rng, mesh = np.random.default_rng(seed), box_mesh((n, n), **on)
    V, Q = fem.functionspace(mesh, ("P", 2, (2,))), fem.functionspace(mesh, ("P", 1))
    v, q, x = ufl.TestFunction(V), ufl.TestFunction(Q), ufl.SpatialCoordinate(mesh)
    E, k = (blotches(mesh, contrast ** rng.uniform(-1, 1), 1.0) for _ in range(2))
    kind, drained = SUPPORTS[seed % 6], seed // 6 % 2
    dt, storage = 10 ** rng.uniform(-6, 3), 10 ** rng.uniform(-7, 1)
    weight, pressure, source, start = rng.permutation([1, 10 ** rng.uniform(-3, 0), 0, 0])
    if given:
        dt, storage, weight, pressure, source, start = given
    weight, pressure, source = (fem.Constant(mesh, c) for c in (weight, pressure, source))
    bcs = {
        "confined": [support(V, "all")],
        "pressed": [support(V, "ymin"), support(V, "ymax", -0.01, component=1)],
        "free": [],
        "floating": [],
    }.get(kind, [support(V, "ymin")])
    # This weight is in balance, and the pressure acts on the top and the bottom.
    load = weight * (0.5 - x[1]) * v[1] * ufl.dx
    load -= pressure * v[1] * ufl.FacetNormal(mesh)[1] * ufl.ds
    data = {
        "dt": dt,
        "storage": slod.mass_form(Q, fem.Constant(mesh, storage)),
        "bcs": bcs,
        "load": load + (weight * v[1] * ufl.dx if bcs else 0),
        "pressure_bcs": [support(Q, "ymax")] * drained,
        "fluid_load": source * x[1] * q * ufl.dx,
        "initial_pressure": start,
        "free": kind == "free",
        "periodic": "x" if kind in ("periodic", "floating") else None,
    }
    motions = [(1, 0), (0, 1), (-x[1], x[0])][: {"free": 3, "floating": 2}.get(kind, 0)]
    body = V, slod.IsotropicMaterial(E=E, nu=0.3), 1.0, slod.diffusion_form(Q, k)
    return body, [*map(ufl.as_vector, motions)], data, weight


def errors_of_steps(body, motions, data, weight, rtol, steps=3):
    """For each step and field, the larger of the errors at the nodes and in the energy."""
    coarse, errors = slod.create_coarse_mesh(body[0].mesh, (4, 4)), np.zeros((steps, 2))
    problem = slod.PoroelasticProblem(*body, coarse, rtol=rtol, **data)
    exact, size = exact_steps(*body, motions, data), data["initial_pressure"]
    for step in range(steps):
        weight.value[...] *= -2 if step == 2 else 1
        states = next(exact)
        # Under this, a field is lost in the round-off of the others.
        floor = 1e-9 * (size := max(size, *(abs(x).max() for x, _ in states)))
        for i, (field, (x, A)) in enumerate(zip(problem.solve(), states, strict=True)):
            e = whole(field.function_space, field.x.array) - x
            energy = abs(e @ A @ e) / (abs(x @ A @ x) + floor**2 * A.trace() + 1e-300)
            errors[step, i] = max(abs(e).max() / (abs(x).max() + floor + 1e-300), energy**0.5)
    return errors


@pytest.mark.parametrize("seed", range(12))
def test_each_field_meets_rtol_in_each_step(seed):
    rtol = 1e-7 if seed % 5 == 4 else 1e-3
    assert errors_of_steps(*random_case(seed), rtol).max() < rtol


@pytest.mark.parametrize(
    ("seed", "given"),
    [
        pytest.param(0, (0.1, 1e-5, 1.0, 0.0, 0.0, 0.0), id="a sealed, confined soil settles"),
        pytest.param(7, (100.0, 1.0, 0.0, 0.0, 0.0, 1.0), id="a pressure drains in a long step"),
        pytest.param(9, (0.01, 0.0, 0.0, 1.0, 0.0, 0.0), id="a free block is squeezed"),
        pytest.param(9, (1.0, 1.0, 0.0, 0.0, 0.0, 0.0), id="nothing happens"),
    ],
)
def test_fields_that_are_small_differences(seed, given):
    assert errors_of_steps(*random_case(seed, given=given), 1e-3).max() < 1e-3
