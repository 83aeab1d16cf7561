"""A reduced basis for the samples near one reference, which grows until each is within a bound.

The error of a sample is at most the norm of its residual's response in the reference, over the root
of the least ratio of their energies. A table holds the basis, and the responses to the residual's
columns. What those miss is added to the bound, so each is solved only as closely as it matters.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.motions import away_from_penalties
from dolfinx_slod._fine.answers import NODAL_FACTOR, doubtful_witness
from dolfinx_slod._fine.checked_cg import CheckedCG, Goal, RoundOffError, Task
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.rows import batches
from dolfinx_slod._parallel.progress import counter
from dolfinx_slod._reduced.affine import AffineProblem
from dolfinx_slod._reduced.comparison import Comparison
from dolfinx_slod._reduced.residuals import Projection, Solutions
from dolfinx_slod._reduced.table import Table

# The largest ratio of a sample's energies to the reference's, over the least, that is served.
_SPREAD = 1e4
# A force is off by the solution's error times that of its support's unit shift.
_OF_SUPPORTS = 0.3
# A solution is found to this share of its tolerance, and to as much closer on each further try.
_CLOSER, _TRIES = 0.1, 5
# What the responses miss may take up this share of a bound. There are likely to be so many.
_UNSEEN, _USUAL_COLUMNS = 0.5, 30
_TIGHTEST = 1e-5  # A table keeps no more digits of one new vector.
_UNSOLVED = 1e100  # The error of a response that has not been sought.
_NEW = 1e-7  # A smaller part of a vector outside the basis is round-off.


@dataclass(frozen=True)
class _Measured:
    """Solutions, with the norms of their residuals as [sample, case].

    Attributes:
        factors: The sizes of the columns' factors, less a multiple of the reference.
        seen: The part of the norm that the table shows.
        unseen: A bound on the rest.
        allowed: The norm that would just meet the tolerance.
    """

    solutions: Solutions
    factors: NDArray
    seen: NDArray
    unseen: NDArray
    allowed: NDArray


class Neighbourhood:
    """The samples that are like a reference, which is given by its weights. Collective.

    Attributes:
        table: Its vectors, which are nearly orthonormal in the reference.
        basis: The rows of their coefficients in which samples are solved.
        solves: The number of fine solves so far.
    """

    def __init__(self, problem: AffineProblem, reference: NDArray) -> None:
        self._problem, self._reference = problem, reference
        self._fine, self._comparison = problem.system(reference), Comparison(problem, reference)
        self.table, self.basis, self.solves = Table(self._fine), np.zeros((0, 0)), 0
        self._cg: CheckedCG | None = None
        bulk = away_from_penalties(body := problem.form.body, self._fine.operator.elements)
        self._bulk = None if bulk is None else FineOperator(body, bulk)
        self._projection = Projection(problem, self.table, self.basis)
        self._at_home = self._energies_at_home()
        self._of_loads = np.full(len(reference), _UNSOLVED)
        self._of_forces = np.full(problem.energies.shape[:2], _UNSOLVED)

    def serves(self, weights: NDArray) -> NDArray:
        """Marks the samples whose errors can be bounded from this reference."""
        if self._comparison.would_gain(weights):
            self._comparison.measure(self._solver())
        least, most = self._comparison.bounds(weights)
        return (least > 0) & (most <= _SPREAD * least)

    def solve(
        self, weights: NDArray, supports: list[int], derivatives: bool, rtol: float
    ) -> tuple[NDArray, NDArray]:
        """The factors of the fields, as in :class:`Solutions`, and each solution's error bound."""
        try:
            return self._grown(weights, supports, derivatives, rtol)
        except RoundOffError as error:
            raise RoundOffError(
                f"rtol={rtol:g} cannot be reached for some sample, as round-off hides its softest "
                "deformations. Use a larger rtol, or a lower contrast."
            ) from error

    def _grown(
        self, weights: NDArray, supports: list[int], derivatives: bool, rtol: float
    ) -> tuple[NDArray, NDArray]:
        cases = [rtol, *[_OF_SUPPORTS] * len(supports), *[rtol] * (weights.shape[1] - 1)]
        least, tries = self._comparison.bounds(weights)[0][:, None], Counter[tuple]()
        with counter(self._fine.comm, "Growing the basis", " solutions") as bar:
            while True:
                solutions = self._projection.solve(weights, supports, derivatives)
                rtols = np.array(cases[: solutions.norms.shape[1]])
                found = self._measured(solutions, least, rtols)
                residuals = np.hypot(found.seen, found.unseen)
                vague = found.unseen > _UNSEEN * np.maximum(found.allowed, found.seen)
                excess = found.seen / np.maximum(found.allowed, found.seen / _UNSOLVED + 1e-300)
                worst = np.unravel_index(excess.argmax(), excess.shape)
                # Round-off must not send the ranks different ways.
                verdict = (residuals <= found.allowed).all(), vague.any(), worst
                is_done, is_vague, worst = self._fine.comm.bcast(verdict)
                if is_done:
                    sizes = np.sqrt(least[:, 0]) * solutions.norms[:, 0]
                    return solutions.fields, residuals[:, 0] / np.where(sizes > 0, sizes, np.inf)
                if not len(self.basis) and not tries:
                    at_home = self._projection.solve(self._reference[None], [], False)
                    self._add_solution(self._reference, at_home, (0, 0), _CLOSER * rtol)
                    tries[()] = 1
                elif is_vague:
                    self._add_responses(found)
                elif tries[worst] < _TRIES:
                    tries[worst] += 1
                    aim = rtols[worst[1]] * _CLOSER ** tries[worst]
                    self._add_solution(weights[worst[0]], solutions, worst, aim)
                    bar.update()
                else:
                    raise RoundOffError("Further solutions do not lower the bound.")

    def field(self, factors: NDArray) -> NDArray:
        """The sum of the fields with these factors, or with each row of them."""
        fixed = len(self._problem.fields)
        of_basis = self.table.prolong(np.atleast_2d(factors)[:, fixed:] @ self.basis)
        return factors[..., :fixed] @ self._problem.fields + of_basis.reshape(
            *factors.shape[:-1], -1
        )

    def rest(self) -> None:
        """Give up the memory of the solver, until it is next needed."""
        self._cg = None

    def _energies_at_home(self) -> NDArray:
        """The products of the fields in the reference, less its penalties."""
        energies = self._projection.energies
        if self._bulk is None or not energies.size:
            return np.tensordot(self._reference[self._problem.which], energies, 1)
        fields = self.field(np.eye(energies.shape[1]))
        return self._fine.comm.allreduce(fields @ self._bulk.apply(fields).T)

    def _solver(self) -> CheckedCG:
        count = len(self._problem.operators)
        self._cg = self._cg or self._fine.solver(Work(count * _USUAL_COLUMNS / 3, count))
        return self._cg

    def _measured(self, solutions: Solutions, least: NDArray, rtols: NDArray) -> _Measured:
        projection, home = self._projection, self._reference[self._problem.which]
        seen = np.linalg.norm(solutions.columns @ projection.visible, axis=2)
        # The table holds the response to the reference's own forces exactly. Taking a multiple of
        # those off spares the responses of one operator.
        factors, fixed = solutions.columns.copy(), len(self._problem.fields)
        forces = factors[..., len(self._of_loads) :].reshape(*seen.shape, *self._of_forces.shape)
        pivot = np.abs(home * [A.unit for A in self._problem.operators]).argmax()
        forces[..., fixed:] -= forces[..., [pivot], fixed:] * (home / home[pivot])[:, None]
        forces[..., pivot, fixed:] = 0.0
        factors = np.abs(factors)
        unseen = factors @ np.append(self._of_loads, self._of_forces)
        allowed = np.sqrt(least) * solutions.norms
        # A very soft phase, or a body beside its penalty, has little energy but must be right too.
        at_home = solutions.fields @ self._at_home
        at_home = NODAL_FACTOR * least * np.sqrt(np.abs(np.vecdot(at_home, solutions.fields)))
        floors = np.sqrt(least) * solutions.floors
        return _Measured(
            solutions, factors, seen, unseen, rtols * np.clip(at_home, floors, allowed)
        )

    def _add_responses(self, found: _Measured) -> None:
        """Solve with the reference for the columns whose responses are too rough."""
        cg, errors = self._solver(), np.append(self._of_loads, self._of_forces)
        needs = (found.factors / np.maximum(found.allowed, 1e-150)[..., None]).max(axis=(0, 1))
        share = _UNSEEN / max(int(np.count_nonzero(needs)), _USUAL_COLUMNS)
        chosen, needs = self._fine.comm.bcast((np.flatnonzero(errors * needs > share), needs))
        for part in batches(len(chosen)):
            columns = chosen[part]
            loads = np.array([self._residual(row) for row in np.eye(len(errors))[columns]])
            loads -= cg.fine.apply(self.table.prolong(self.table.galerkin(loads)))
            floors = _CLOSER * 2 * share / needs[columns] / _TIGHTEST
            goals = (Goal(_TIGHTEST, floor=floor) for floor in floors)
            solved = cg.refine_all([*map(Task, loads, [None] * len(loads), goals)])
            errors[columns] = [estimate.error * estimate.norm for _, estimate in solved]
            self._extend(np.array([u for u, _ in solved]))
        self._of_loads, of_forces = np.split(errors, [len(self._of_loads)])
        self._of_forces = of_forces.reshape(self._of_forces.shape)
        self._projection = Projection(self._problem, self.table, self.basis)

    def _add_solution(
        self, weights: NDArray, solutions: Solutions, case: tuple, rtol: float
    ) -> None:
        """Solve a case on the fine mesh, and add what it lacked to the basis."""
        problem, columns, K = self._problem, solutions.columns[case], self._fine.operator
        if weights is self._reference:
            cg = self._solver()
        else:
            operator = FineOperator(K.body, problem.elements(weights), K.null)
            cg = self._fine.of_operator(operator).solver()
        u = self.field(solutions.fields[case])
        load = self._residual(columns) + cg.fine.apply(u)
        u += self.table.prolong(self._correction(weights, columns)[None])[0]
        known, floor = [*problem.fields[problem.shifts]], solutions.floors[case]
        goal = Goal(rtol, known=known, floor=floor, at_nodes=self._bulk is not None)
        better, estimate = cg.refine(load, u, goal)
        self._check_round_off(cg, weights, better, estimate.norm * rtol / _CLOSER)
        self._extend((better - u)[None])
        self._projection = Projection(problem, self.table, self.basis)

        stiffness, new = self.table.stiffness, self._correction(weights, columns)
        size = np.sqrt(new @ stiffness @ new)
        for _ in range(2):
            new -= self.basis @ (stiffness @ new) @ self.basis
        new, size = self._fine.comm.bcast((new, size))
        if self._fine.comm.bcast((left := np.sqrt(new @ stiffness @ new)) > _NEW * size):
            self.basis = np.vstack([self.basis, new / left])
            self._of_forces = np.pad(self._of_forces, ((0, 0), (0, 1)), constant_values=_UNSOLVED)
            self._projection = Projection(problem, self.table, self.basis)
            self._at_home = self._energies_at_home()

    def _correction(self, weights: NDArray, columns: NDArray) -> NDArray:
        """The coefficients of a sample's Galerkin response to a residual, in the whole table."""
        terms = [*map(self.table.project, self._problem.operators)]
        A = np.tensordot(weights[self._problem.which], terms, 1)
        return np.linalg.solve(A, columns @ self._projection.on_table)

    def _residual(self, columns: NDArray) -> NDArray:
        """The fine load with these factors of the columns."""
        problem, fixed, count = self._problem, len(self._problem.fields), len(self._of_loads)
        forces = columns[count:].reshape(self._of_forces.shape)
        load = problem.loads.mixed(np.append(columns[:count], -forces[:, :fixed])[None])[0]
        for A, factors in zip(problem.operators, forces[:, fixed:], strict=True):
            if factors.any():
                load -= A.apply(self.table.prolong((factors @ self.basis)[None])[0])
        return self._fine.operator.effective(load)

    def _extend(self, vectors: NDArray) -> None:
        self.table, self.solves = self.table.extended(vectors), self.solves + len(vectors)
        self.basis = np.pad(self.basis, ((0, 0), (0, len(self.table) - self.basis.shape[1])))

    def _check_round_off(self, cg: CheckedCG, weights: NDArray, u: NDArray, most: float) -> None:
        """Refuse a sample whose solution dolfinx's own residual would move by more than this."""
        norm, K = cg.fine.energy_norm(u)[0], cg.fine
        if norm and (witness := doubtful_witness(cg, most / norm, self._fine.operator.witness)):
            with self._problem.parameters.at(weights[1:]):
                gap = K.effective(K.apply(u) - witness.forces(u))
            if K.dot(gap, cg.precondition(gap)) > most**2:
                raise RoundOffError("The matrix differs too much from the form.")
