"""Galerkin solutions of many samples in a small basis, and their residuals. No fine work is done.

A solution is a sum of *fields*: first the problem's fixed ones, then those of the basis. Its
residual is a sum of *columns*: first the terms of the load, then each operator times each field.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from dolfinx_slod._reduced.affine import AffineProblem
from dolfinx_slod._reduced.table import Table

# A solution may have no energy, so its norm counts as at least this share of its fixed fields'.
_LEAST_NORM, _LEAST_FOR_SUPPORTS = 1e-6, 1e-4
# A derivative, times its parameter, counts as at least this share of the solution.
_LEAST_DERIVATIVE = 0.1


@dataclass(frozen=True)
class Solutions:
    """For each sample, several cases: the solution; each unit shift; each derivative.

    Attributes:
        fields: The factors of the fields, as [sample, case, field].
        columns: The factors of the columns in the residual, as [sample, case, column].
        norms: The energy norms, without translations, as [sample, case].
        floors: What those count as at least.
    """

    fields: NDArray
    columns: NDArray
    norms: NDArray
    floors: NDArray


class Projection:
    """The small matrices of a problem, on a basis whose rows are coefficients in a table.

    Attributes:
        on_table: The work of each column on each vector of the table.
        visible: The same for orthonormal vectors. So it gives the norm of a residual's response
            in the reference, as far as the table holds that response.
        energies: The products of the fields in each operator.
    """

    def __init__(self, problem: AffineProblem, table: Table, basis: NDArray) -> None:
        self._problem, (weights, self._fixed) = problem, problem.prescribed.shape
        known = table.weigh(problem.loads, len(problem.loads)).T
        of_fixed = known[weights:].reshape(len(problem.operators), self._fixed, len(table))
        of_basis = np.array([basis @ table.project(A) for A in problem.operators])
        forces = np.concatenate([of_fixed, of_basis], axis=1)
        self.on_table = np.vstack([known[:weights], *-forces])
        factor = np.linalg.cholesky(table.stiffness)
        self.visible = solve_triangular(factor, self.on_table.T, lower=True).T
        self._works = known[:weights] @ basis.T
        left = np.concatenate([problem.energies, basis @ of_fixed.mT], axis=1)
        self.energies = np.concatenate([left, forces @ basis.T], axis=2)

    def solve(self, weights: NDArray, supports: list[int], derivatives: bool) -> Solutions:
        """The cases of these samples."""
        problem, fixed, (count, width) = self._problem, self._fixed, weights.shape
        A = np.tensordot(own := weights[:, problem.which], self.energies, 1)
        loads = np.zeros((count, 1 + len(supports), width))
        fields = np.zeros((count, 1 + len(supports), A.shape[1]))
        loads[:, 0], fields[:, 0, :fixed] = weights, weights @ problem.prescribed
        fields[:, 1 + np.arange(len(supports)), supports] = 1.0
        floors = _norms(A, fields) * [_LEAST_NORM, *[_LEAST_FOR_SUPPORTS] * len(supports)]
        self._complete(A, fields, loads @ self._works)
        stresses = own[:, None, :, None] * fields[:, :, None]
        if derivatives:
            # These solve the same equations, under the derivative of the residual.
            unit, u = np.eye(width)[1:], fields[:, 0]
            changes = np.zeros((count, width - 1, A.shape[1]))
            changes[..., :fixed] = problem.prescribed[1:]
            given = unit[:, problem.which, None] * u[:, None, None]
            rhs = self._works[1:] - np.tensordot(given, self.energies[..., fixed:], 2)
            least = _LEAST_NORM * _norms(A, changes)
            self._complete(A, changes, rhs)
            given += own[:, None, :, None] * changes[:, :, None]
            sizes = np.where(weights[:, 1:] == 0, np.inf, np.abs(weights[:, 1:]))
            share = _LEAST_DERIVATIVE * np.maximum(self._own_norms(A, fields)[:, :1], floors[:, :1])
            loads = np.hstack([loads, np.broadcast_to(unit, (count, *unit.shape))])
            fields, stresses = np.hstack([fields, changes]), np.hstack([stresses, given])
            floors = np.hstack([floors, np.maximum(least, share / sizes)])
        columns = np.concatenate([loads, stresses.reshape(*loads.shape[:2], -1)], axis=2)
        floors = np.maximum(floors, _LEAST_NORM * _norms(A, fields))
        return Solutions(fields, columns, np.maximum(self._own_norms(A, fields), floors), floors)

    def _complete(self, A: NDArray, fields: NDArray, rhs: NDArray) -> None:
        """Fill in the factors of the basis, given those of the fixed fields."""
        free = slice(self._fixed, None)
        fields[..., free] = np.linalg.solve(A[:, free, free], (rhs - fields @ A[..., free]).mT).mT

    def _own_norms(self, A: NDArray, fields: NDArray) -> NDArray:
        shifts, rest = self._problem.shifts, fields.copy()
        inverse = np.linalg.pinv(A[:, shifts][..., shifts], hermitian=True) if len(shifts) else None
        if inverse is not None:
            rest[..., shifts] -= fields @ A[..., shifts] @ inverse
        return _norms(A, rest)


def _norms(A: NDArray, fields: NDArray) -> NDArray:
    return np.sqrt(np.abs(np.vecdot(fields @ A, fields)))
