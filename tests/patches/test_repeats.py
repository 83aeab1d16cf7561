"""What is equal to round-off is recognised, and nothing else."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._patches.repeats import equal_subdomains

pytestmark = pytest.mark.serial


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
