"""An expert's plain sweeps over very many modes, with MUMPS: Ritz vectors, or a factor each."""

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, kron

import baselines
import ritz
from measuring import timed

MOST_VECTORS = 1500


def as_scipy(A):
    rows = csr_array(A.getValuesCSR()[::-1], A.size)
    A.destroy()
    return rows


def as_petsc(rows):
    A = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return A


class Plain:
    """The assembled matrices and load of a body."""

    def __init__(self, body, loss_factor):
        self.K, self.eta = as_scipy(baselines.matrix(body.a, body.bcs)), loss_factor
        self.M = as_scipy(baselines.matrix(body.mass, body.bcs, diagonal=0.0))
        self.M.eliminate_zeros()
        has_form = not isinstance(body.damping, tuple)
        self.C = as_scipy(baselines.matrix(body.damping)) if has_form else None
        self.force, self._each = baselines.free_part(body, body.load), None

    def real_factor(self, omega):
        return baselines.factorise(as_petsc(self.K - omega**2 * self.M))

    def solve(self, omega):
        """By a factor of the real symmetric form of twice the size. Its analysis is kept."""
        A = (1 + 1j * self.eta) * self.K - omega**2 * self.M
        A = A if self.C is None else A + 1j * omega * self.C
        A = csr_array(kron(A.real, [[1, 0], [0, -1]]) + kron(A.imag, [[0, 1], [1, 0]]))
        if self._each is None:
            self._each = baselines.factorise(as_petsc(A))
            seconds = np.inf
        else:
            (matrix := self._each.getOperators()[0]).setValuesCSR(A.indptr, A.indices, A.data)
            matrix.assemble()
            seconds = timed(self._each.setUp)[0]
        solving, x = timed(baselines.back_substitute, self._each, np.kron(self.force, [1, 0]))
        return seconds + solving, x[::2] - 1j * x[1::2]

    def errors(self, found, exact):
        squares = [np.vecdot(x, (self.K @ x.T).T).real for x in (found - exact, exact)]
        return np.sqrt(squares[0] / squares[1])


def by_ritz(plain, omega, picks, rtol):
    """The seconds and the count of the fewest vectors that meet rtol; far better fields; and the
    seconds of the factor alone. The factor is shifted into the band, where most modes are."""
    shift = np.sqrt((omega[0] ** 2 + omega[-1] ** 2) / 2)
    factorising, ksp = timed(plain.real_factor, shift)
    vectors = ritz.Ritz(ksp, as_petsc(plain.M), plain.force, MOST_VECTORS + 1)

    def answer(count, size):
        gaps, loads, rows = vectors.modes(count)
        x = ritz.sweep(gaps + shift**2, loads, omega, plain.eta) @ rows
        return np.pad(x, [(0, 0), (0, size - count)])

    def error_of(count, size):
        gaps, _, rows = vectors.modes(size)
        exact, roots = answer(size, size), np.abs(gaps + shift**2) ** 0.5
        errors, sizes = (
            scipy.linalg.norm(x @ rows.T * roots, axis=1)
            for x in (answer(count, size) - exact, exact)
        )
        return (errors / sizes).max()

    size = next(n for n in range(60, MOST_VECTORS, 20) if error_of(n - 20 - n // 10, n) < rtol / 5)
    count = next(count for count in range(size // 2, size, 2) if error_of(count, size) <= rtol)
    seconds = factorising + vectors.seconds[count + 1] + timed(answer, count, count)[0]
    x, Q = answer(size, size)[picks], vectors.vectors[:size]
    ksp.destroy()
    return seconds, count, x.real @ Q + 1j * (x.imag @ Q), factorising


def best(body, loss_factor, omega, picks, found, rtol):
    """The seconds of the faster plain way, the true error of the fields found, and some words."""
    assembly, plain = timed(Plain, body, loss_factor)
    if plain.C is None:
        seconds, count, exact, factorising = by_ritz(plain, omega, picks, rtol)
        words = f"{count} Ritz vectors, of whose time the factor takes {factorising:.3g} s"
        # A complex factor takes at least four times the arithmetic of a real one.
        if seconds < 4 * factorising * len(omega):
            return assembly + seconds, plain.errors(found, exact).max(), words
    else:
        seconds, words = np.inf, "a damping form couples the Ritz vectors"
    picks, found = picks[::-3], found[::-3]
    first, solved = timed(plain.solve, omega[0])[0], [plain.solve(w) for w in omega[picks]]
    each, exact = np.mean([t for t, _ in solved]), np.array([u for _, u in solved])
    words += f"; a factor for each frequency takes {each:.3g} s"
    seconds = min(seconds, first + each * (len(omega) - 1))
    return assembly + seconds, plain.errors(found, exact).max(), words
