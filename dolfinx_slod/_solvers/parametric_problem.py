"""Studies of the moduli, by a reduced basis that grows until every sample is within a bound."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import is_

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.checks import check_bcs, check_between, is_function_in, require_same
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.parameters import Parameters
from dolfinx_slod._body.periodic import Axes, parse_axes
from dolfinx_slod._body.vectors import (
    Load,
    LoadSum,
    dirichlet_data,
    free_dofs,
    owned_entries,
    require_unknowns,
    set_owned,
)
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._kernels.runtime import building, computing
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._reduced.affine import AffineProblem, Outputs, forms_in
from dolfinx_slod._reduced.functionals import FunctionalsLike, as_list, is_fixed
from dolfinx_slod._reduced.neighbourhood import Neighbourhood
from dolfinx_slod._space.create import check_problem
from dolfinx_slod._space.options import Options

_AT_ONCE = 1024  # So many samples bound the memory of their small matrices.


class ParametricProblem:
    """Solve ``a(u, v) = L(v)`` for many values of some constants, such as the moduli of phases.

    There is no training range. A basis of fine solutions grows until every sample that is asked
    for meets ``rtol``, and later calls use it again. This is a reduced basis, and not SLOD. If any
    other coefficient, load or support changes, it starts afresh. Every method is collective.

    Args:
        a: A symmetric bilinear form, which must be positive definite for every sample.
        L: A linear form, an assembled vector, or a list of these to be summed.
        parameters: Scalar constants in which ``a``, ``L`` and the Dirichlet values are affine. They
            keep their own values, which play no part.
        bcs: The Dirichlet conditions.
        rtol: The relative error, in the energy norm, that each sample's solution may have.
        free: As for :class:`LinearProblem`. Each term of the load must be in balance.
        periodic: As for :class:`LinearProblem`.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.

    Attributes:
        bcs: The Dirichlet conditions.
        error_estimates: A bound on that error for each sample of the last call.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: Load | Sequence[Load],
        *,
        parameters: Sequence[fem.Constant],
        bcs: Sequence[fem.DirichletBC] | None = None,
        rtol: float = 1e-3,
        free: bool = False,
        periodic: Axes = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        self._compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        self._V, self.bcs = check_problem(a, bcs, self._compiler)
        self._a, self._rtol, self._comm = a, rtol, self._V.mesh.comm
        with collective(self._comm):
            check_between("rtol", rtol, 0, 1)
            axes = parse_axes(periodic, self._V.mesh.geometry.dim)
            self._options = Options(free=free, periodic=axes)
            self._parameters = Parameters(parameters, self._comm)
        same = rtol, len(self._parameters), self._options.described
        require_same(self._comm, "the options of the problem", same)
        self._load = LoadSum(L, self._V, self._compiler)
        self._forms = [a, *forms_in(self._load.loads)]
        for form in self._forms:
            self._parameters.require_affine(form, "a" if form is a else "L")
        self.error_estimates = np.zeros(0)
        self._last: tuple[list, Snapshot, Outputs] | None = None
        self._start()
        used = self._parameters.occur_in(self._forms) | self._problem.prescribed[1:].any(axis=1)
        if not used.all():
            raise SLODError(
                f"parameters[{used.argmin()}] occurs in neither a, L nor bcs. Pass the same "
                "Constant that the forms were written with."
            )

    @property
    def dim(self) -> int:
        """The number of solutions in the basis."""
        return sum(len(near.basis) for near in self._neighbourhoods)

    @property
    def fine_solves(self) -> int:
        """The fine solves so far: those solutions, and rougher ones for the bounds."""
        return sum(near.solves for near in self._neighbourhoods)

    def evaluate(self, outputs: FunctionalsLike, samples: ArrayLike) -> NDArray[np.float64]:
        """Compute each output for each sample.

        Args:
            outputs: Linear functionals, as for :class:`LoadCases`. Forms may be affine in the
                parameters, as a mean stress is. A condition of ``bcs`` stands for its reaction,
                with one output for each component that it holds.
            samples: A row for each sample, with a value for each parameter.

        Returns:
            The table [sample, output], the same on all ranks.
        """
        return self._table(outputs, samples, derivatives=False)

    def gradient(self, outputs: FunctionalsLike, samples: ArrayLike) -> NDArray[np.float64]:
        """Compute the derivatives of :meth:`evaluate`, as [sample, output, parameter].

        The basis also grows to hold the derivatives of each solution. Each of them, times its
        parameter, is then right to about ``rtol`` of the solution.
        """
        return self._table(outputs, samples, derivatives=True)

    def solve(self, sample: ArrayLike, u: fem.Function | None = None) -> fem.Function:
        """Return the whole field of one sample, in ``u`` or in a new function."""
        if len(weights := self._parameters.weights(sample)) != 1:
            raise SLODError(f"solve takes one sample, not {len(weights)}. Use evaluate for many.")
        if u is not None and not is_function_in(u, self._V):
            raise SLODError("u must be a Function in the space of the form.")
        self._catch_up()
        with computing():
            ((_, near, fields),) = self._solutions(weights, [], derivatives=False)
            field = near.field(fields[0, 0])
        return set_owned(fem.Function(self._V, name="u") if u is None else u, field)

    def _table(self, items: FunctionalsLike, samples: ArrayLike, derivatives: bool) -> NDArray:
        weights = self._parameters.weights(samples)
        self._catch_up()
        with computing():
            outputs, count = self._outputs(as_list(items)), len(self._parameters)
            shape = len(weights), outputs.constants.shape[1], *[count] * derivatives
            table = np.empty(shape)
            for rows, near, fields in self._solutions(weights, outputs.supports, derivatives):
                found = near.basis @ near.table.weigh(outputs.functionals, len(outputs.functionals))
                terms = outputs.terms(np.vstack([outputs.on_fields, found]))
                parts = np.tensordot(fields[:, 0], terms, 1) + outputs.constants
                if derivatives:
                    changes = np.tensordot(fields[:, -count:], terms, 1)
                    table[rows] = parts[:, 1:].mT + np.einsum(
                        "spko,sk->sop", changes, weights[rows]
                    )
                else:
                    table[rows] = np.einsum("sko,sk->so", parts, weights[rows])
        return self._comm.bcast(table)

    def _solutions(
        self, weights: NDArray, supports: list[int], derivatives: bool
    ) -> Iterator[tuple[NDArray, Neighbourhood, NDArray]]:
        """Rows of samples, and the factors of their fields. It renews the estimates."""
        groups, estimates = self._groups(weights), np.empty(len(weights))
        for near, members in groups:
            for other in self._neighbourhoods:
                if other is not near:
                    other.rest()
            for rows in np.array_split(members, -(-len(members) // _AT_ONCE)):
                fields, estimates[rows] = near.solve(
                    weights[rows], supports, derivatives, self._rtol
                )
                yield rows, near, fields
        self.error_estimates = estimates

    def _groups(self, weights: NDArray) -> list[tuple[Neighbourhood, NDArray]]:
        """The samples that each neighbourhood serves. New ones are founded for the others."""
        left, groups, known = np.arange(len(weights)), [], iter(list(self._neighbourhoods))
        while len(left):
            near = next(known, None) or self._found(weights[left], left[0])
            served = near.serves(weights[left])
            groups += [(near, left[served])] * bool(served.any())
            left = left[~served]
            if len(left):
                near.rest()
        return groups

    def _found(self, weights: NDArray, number: int) -> Neighbourhood:
        """One in the middle of these samples, if that serves any; or else at the first."""
        near, which = None, self._problem.which
        if self._problem.signs[:, 0].all() and (weights[:, which] > 0).all():
            middle = weights[0].copy()
            middle[which] = np.sqrt(weights[:, which].min(axis=0) * weights[:, which].max(axis=0))
            with suppress(SLODError):
                near = Neighbourhood(self._problem, middle)
        if near is None or not near.serves(weights).any():
            try:
                near = Neighbourhood(self._problem, weights[0].copy())
            except SLODError as error:
                values = weights[0, 1:].tolist()
                raise type(error)(f"Sample {number} is {values}. {error}") from None
        self._neighbourhoods.append(near)
        return near

    def _outputs(self, items: list) -> Outputs:
        """The last outputs are kept, as an optimiser asks for them again and again."""
        if self._last is not None:
            known, snapshot, outputs = self._last
            same = len(known) == len(items) and all(map(is_, known, items))
            if not any_rank(self._comm, not same) and not snapshot.is_stale():
                return outputs
        outputs = Outputs.of(self._problem, items)
        can_keep = all(is_fixed(x) or isinstance(x, ufl.Form | fem.DirichletBC) for x in items)
        self._last = (items, self._snapshot(forms_in(items)), outputs) if can_keep else None
        return outputs

    def _start(self) -> None:
        with collective(self._comm):
            bcs = check_bcs(self.bcs, self._V)
        with building():
            body = Body(self._V, free_dofs(self._V, bcs), self._options.periodic)
            require_unknowns(self._V, body.free)
            form = FineForm(self._a, body, self._compiler, self._options.free, as_whole=True)
            self._problem = AffineProblem(form, self._load, bcs, self._parameters)
        self._state, self._vectors = self._snapshot(self._forms), self._present_vectors()
        self._neighbourhoods: list[Neighbourhood] = []
        self._last = None

    def _catch_up(self) -> None:
        same = list(self.bcs) == self._problem.bcs
        same = same and all(map(np.array_equal, self._present_vectors(), self._vectors))
        if any_rank(self._comm, not same) or self._state.is_stale():
            self._start()

    def _snapshot(self, forms: list[ufl.Form]) -> Snapshot:
        return Snapshot(self._V.mesh, forms, self._parameters.constants)

    def _present_vectors(self) -> list[NDArray]:
        """The data that no snapshot sees: Dirichlet values, and assembled loads."""
        with self._parameters.at(np.ones(len(self._parameters))):
            prescribed = dirichlet_data(self._V, self.bcs)
        return [prescribed, *(owned_entries(b, self._V, "L").copy() for b in self._load.vectors)]
