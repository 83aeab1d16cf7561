"""The dense building blocks, each against the plain NumPy way, on seeded random input."""

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array, eye_array, kron

from dolfinx_slod import SLODError
from dolfinx_slod._local import factors
from dolfinx_slod._local.damping import damped_corrections
from dolfinx_slod._local.repeats import equal_subdomains
from dolfinx_slod._local.sparse import SparseMatrix
from dolfinx_slod._local.truncation import truncated_corrections

pytestmark = pytest.mark.serial

SHAPES = [(30, 30), (12, 30), (1, 4), (45, 30)]


def graded_matrix(shape, seed, decades=7):
    rng, rank = np.random.default_rng(seed), min(shape)
    left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in shape)
    return left * np.logspace(0, -decades, rank) @ right.T


def truncation_as_in_the_paper(Q, column, delta):
    U, values, Vt = np.linalg.svd(np.delete(Q, column, axis=1), full_matrices=False)
    for rank in range(np.sum(values > 1e-13 * values[0]), -1, -1):
        c = -Vt[:rank].T @ (Q[:, column] @ U[:, :rank] / values[:rank])
        if np.abs(c).max() <= delta:
            return np.insert(c, column, 0.0), rank


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", SHAPES)
def test_one_svd_gives_the_truncation_of_every_column(shape, seed):
    Q = graded_matrix(shape, seed)
    corrections, ranks = truncated_corrections(Q, range(1, 4), 0.5)
    for column, c, rank in zip(range(1, 4), corrections, ranks, strict=True):
        expected, expected_rank = truncation_as_in_the_paper(Q, column, 0.5)
        assert rank == expected_rank
        np.testing.assert_allclose(c, expected, atol=1e-7)


def test_truncation_with_repeated_singular_values_and_uncoupled_columns():
    Q = np.kron(np.eye(2), graded_matrix((8, 8), 0, decades=3))
    corrections, _ = truncated_corrections(Q, range(2, 3), 1e6)
    np.testing.assert_allclose(corrections[0], truncation_as_in_the_paper(Q, 2, 1e6)[0], atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_damping_is_the_least_that_keeps_the_bound(shape, seed):
    A = graded_matrix(shape, seed)
    loads = 5 * A @ np.random.default_rng(seed).normal(size=(shape[1], 3))
    Q = np.hstack([A[:, :2], -loads, A[:, 2:]])
    corrections, ranks = damped_corrections(Q, slice(2, 5), 0.1)
    assert not corrections[:, 2:5].any()
    for x, b, rank in zip(np.delete(corrections, [2, 3, 4], axis=1), loads.T, ranks, strict=True):
        assert 0.098 < np.linalg.norm(x) <= 0.1
        # Tikhonov's solutions are those where the gradient of the misfit is a multiple of x.
        gradient = A.T @ (b - A @ x)
        square = gradient @ x / (x @ x)
        np.testing.assert_allclose(gradient, square * x, atol=1e-10 * square)
        assert rank == np.sum(np.linalg.svd(A, compute_uv=False) ** 2 > square)


def factorize(A, dofs):
    return factors.factorize(SparseMatrix(A.indptr, A.indices, A.data, A.diagonal()), dofs)


def laplacian(n):
    line = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return csr_array(kron(line, eye_array(n)) + kron(eye_array(n), line))


@pytest.mark.parametrize("columns", [(), (5,)])
@pytest.mark.parametrize("path", ["band", "reordered band", "sparse"])
def test_factorize_solves_on_a_subset_in_any_order(path, columns, monkeypatch):
    rng, A = np.random.default_rng(0), laplacian(20)
    dofs = np.arange(300) if path == "band" else rng.permutation(400)[:300]
    if path == "sparse":
        monkeypatch.setattr(factors, "_LARGEST_BAND", 10.0)
    b = rng.normal(size=(300, *columns))
    expected = np.linalg.solve(A.toarray()[np.ix_(dofs, dofs)], b)
    np.testing.assert_allclose(factorize(A, dofs)(b), expected, atol=1e-11)


def test_factorize_refuses_a_singular_matrix():
    A = laplacian(5)
    with pytest.raises(SLODError, match="singular"):
        factorize(csr_array(A - diags_array(A.sum(axis=1))), np.arange(25))


@pytest.mark.parametrize("entry", [(22, 22), (22, 23)])
@pytest.mark.parametrize(("change", "groups"), [(1e-14, [5]), (1e-9, [4, 1])])
def test_subdomains_are_equal_only_to_round_off_even_in_a_soft_phase(entry, change, groups):
    root = np.tile([1e4, 1e4, 1, 1, 1, 1, 1e4, 1e4, 1e4, 1e4], 5)
    A = root[:, None] * (3 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)) * root
    A[entry] = A[entry[::-1]] = A[entry] * (1 + change)
    A = csr_array(A)
    matrix = SparseMatrix(A.indptr, A.indices, A.data, A.diagonal())
    found = equal_subdomains(matrix, list(np.arange(50).reshape(5, 10)))
    assert [len(group) for group in found] == groups
