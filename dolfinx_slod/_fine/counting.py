"""How many modes lie under a frequency, without finding any.

They are as many as the negative eigenvalues of K − ω² M, scaled by the diagonal. A rough load has
an equal part of each eigenvector, and Lanczos's method gives a Gauss rule for their spread.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dolfinx_slod._fine.operator import MatrixOperator

# The rule brackets the count, and is good enough once the bracket is under either of these: a
# share of its upper end, or a number of modes.
_SHARE, _FEW = 0.6, 20
# It is tested after so many further steps, or a tenth more, as a test costs their number squared.
_TEST_EVERY, _MOST_STEPS = 10, 3000
_EXHAUSTED = 1e-10  # The next vector is round-off under this; the scaled diagonal is one.


def modes_under(K: MatrixOperator, M: MatrixOperator, omega: float, least: float = 0.0) -> float:
    """Their number, mostly to 20 % or ten modes; under ``least``, more roughly. Collective."""
    # Where the body is all mass, the stiffness alone would scale it badly.
    scale = K.free / np.sqrt(np.where(K.free, K.diagonal + omega**2 * M.diagonal, 1.0))
    unknowns, next_test = K.unknowns, _TEST_EVERY
    vector = K.periodic.average(K.body.noise(0)) * K.free
    last, diagonal, beside = 0 * vector, [], [np.sqrt(K.dot(vector, vector))]
    while True:
        vector /= beside[-1]
        image = scale * (K.apply(field := scale * vector) - omega**2 * M.apply(field))
        diagonal.append(K.dot(vector, image))
        last, vector = vector, image - diagonal[-1] * vector - beside[-1] * last
        beside.append(np.sqrt(K.dot(vector, vector)))
        is_last = beside[-1] < _EXHAUSTED or len(diagonal) == _MOST_STEPS
        if is_last or len(diagonal) == next_test:
            next_test += max(_TEST_EVERY, next_test // _TEST_EVERY)
            nodes, rotation = K.comm.bcast(eigh_tridiagonal(diagonal, beside[1:-1]))
            counts, negative = unknowns * np.cumsum([0, *rotation[0] ** 2]), np.sum(nodes < 0)
            low, high = counts[np.clip([negative - 1, negative + 1], 0, len(nodes))]
            if is_last or high < least or high - low <= max(_SHARE * high, _FEW):
                return float(np.interp(0, nodes, (counts[:-1] + counts[1:]) / 2, 0, unknowns))
