"""Each tuned routine gives what its plain twin in the method does, on seeded random input."""

import numpy as np
import pytest

from dolfinx_slod._kernels.bidiagonal import damped_corrections
from dolfinx_slod._kernels.secular import truncated_corrections, untruncated_corrections
from dolfinx_slod._method import enriched, slod

pytestmark = pytest.mark.serial

SHAPES = [(30, 30), (12, 30), (1, 4), (45, 30)]


def graded_matrix(shape, seed, decades=7):
    rng, rank = np.random.default_rng(seed), min(shape)
    left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in shape)
    return left * np.logspace(0, -decades, rank) @ right.T


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", SHAPES)
def test_one_svd_gives_the_truncation_of_every_column(shape, seed):
    Q = graded_matrix(shape, seed)
    corrections, ranks = truncated_corrections(Q, slice(1, 4), 0.5)
    expected, expected_ranks = slod.plain_corrections(Q, slice(1, 4), 0.5)
    assert ranks.tolist() == expected_ranks.tolist()
    np.testing.assert_allclose(corrections, expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_with_nothing_to_truncate_no_svd_is_needed(seed):
    R = np.linalg.qr(graded_matrix((30, 12), seed, decades=2))[1]
    D = np.cov(np.random.default_rng(seed).normal(size=(12, 50)))
    Q, own = R @ np.linalg.inv(D), slice(4, 6)
    found, expected = (
        untruncated_corrections(Q, R, D, own, 1e6),
        slod.plain_corrections(Q, own, 1e6),
    )
    np.testing.assert_allclose(found[0], expected[0], atol=1e-9)
    assert found[1].tolist() == expected[1].tolist()
    assert untruncated_corrections(Q, R, D, own, 0.9 * np.abs(expected[0]).max()) is None


def test_truncation_with_repeated_singular_values_and_uncoupled_columns():
    Q = np.kron(np.eye(2), graded_matrix((8, 8), 0, decades=3))
    corrections, _ = truncated_corrections(Q, slice(2, 3), 1e6)
    np.testing.assert_allclose(
        corrections, slod.plain_corrections(Q, slice(2, 3), 1e6)[0], atol=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_damping_is_the_least_that_keeps_the_bound(shape, seed):
    A = graded_matrix(shape, seed)
    loads = 5 * A @ np.random.default_rng(seed).normal(size=(shape[1], 3))
    Q = np.hstack([A[:, :2], -loads, A[:, 2:]])
    corrections, ranks = damped_corrections(Q, slice(2, 5), 0.1)
    assert not corrections[:, 2:5].any()
    np.testing.assert_allclose(
        corrections, enriched.plain_corrections(Q, slice(2, 5), 0.1)[0], atol=2e-3
    )
    for x, b, rank in zip(np.delete(corrections, [2, 3, 4], axis=1), loads.T, ranks, strict=True):
        assert 0.098 < np.linalg.norm(x) <= 0.1
        # Tikhonov's solutions are those where the gradient of the misfit is a multiple of x.
        gradient = A.T @ (b - A @ x)
        square = gradient @ x / (x @ x)
        np.testing.assert_allclose(gradient, square * x, atol=1e-10 * square)
        assert rank == np.sum(np.linalg.svd(A, compute_uv=False) ** 2 > square)
