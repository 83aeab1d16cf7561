"""Factorisations of small matrices, against the plain NumPy way, on seeded random input."""

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array, eye_array, kron

from dolfinx_slod import SLODError
from dolfinx_slod._kernels import factors, lapack
from dolfinx_slod._kernels.sparse import SparseMatrix

pytestmark = pytest.mark.serial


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
        monkeypatch.setattr(factors, "LARGEST_BAND", 10.0)
    b = rng.normal(size=(300, *columns))
    expected = np.linalg.solve(A.toarray()[np.ix_(dofs, dofs)], b)
    np.testing.assert_allclose(factorize(A, dofs)(b), expected, atol=1e-11)


@pytest.mark.parametrize(("size", "width"), [(50, 49), (203, 43), (203, 44), (200, 70), (61, 45)])
@pytest.mark.parametrize("columns", [3, 8, 21])
def test_wide_bands_are_solved_in_blocks(size, width, columns):
    rng = np.random.default_rng(size)
    A = np.triu(np.tril(rng.normal(size=(size, size)), width))
    A, b = A + A.T + 4 * width * np.eye(size), rng.normal(size=(size, columns))
    x = factorize(csr_array(A), np.arange(size))(b.copy())
    np.testing.assert_allclose(A @ x, b, atol=1e-13)


def test_factorize_refuses_a_singular_matrix():
    A = laplacian(5)
    with pytest.raises(SLODError, match="singular"):
        factorize(csr_array(A - diags_array(A.sum(axis=1))), np.arange(25))


def test_lapack_refuses_sizes_beyond_its_integers():
    for size, matrix in ((2**32 + 1, np.ones((1, 1))), (0, np.empty((0, 2**31)))):
        with pytest.raises(SLODError, match="32-bit"):
            lapack.dpotrf(b"L", size, matrix)
