"""A static problem that is a weighted sum of terms, and the outputs that are asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.affine import translations
from dolfinx_slod._body.balance import Balance
from dolfinx_slod._body.element_checks import may_be_indefinite
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.parameters import Parameters
from dolfinx_slod._body.vectors import LoadSum, dirichlet_data, require_finite
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.reactions import Supports
from dolfinx_slod._fine.system import FineForm, FineSystem
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._reduced.functionals import Functionals, as_list


class AffineProblem:
    """The terms of a form, a load and Dirichlet values, for the weights of some parameters.

    Attributes:
        operators: The terms of the form that are not zero.
        which: The weight of each.
        signs: Whether each is positive semidefinite, and whether negative: [operator, 2].
        fields: Fixed fields, as rows: the terms of the Dirichlet values; then a unit shift of each
            held component of each support; and last the translations that cost energy.
        prescribed: The factors of those fields for each weight.
        supports: The row of each condition and component.
        shifts: The rows of the translations.
        energies: The products of the fields in each operator.
        loads: The term of the load for each weight; then each operator times each field.
        works: The work of each term of the load on each field.
    """

    def __init__(
        self, form: FineForm, load: LoadSum, bcs: Sequence[fem.DirichletBC], parameters: Parameters
    ) -> None:
        self.form, self.bcs, self.parameters, body = form, bcs, parameters, form.body
        read = partial(form.assembler.matrices, form.a, body.fine_cells)
        terms = parameters.terms(read, lambda x, y, factor: _times(factor, x.plus(-1.0, y)))
        self.which = np.flatnonzero([any_rank(body.comm, term.table.any()) for term in terms])
        self.operators = [self._checked(terms[k]) for k in self.which]
        if not self.operators:
            raise SLODError("The form is zero for all values of the parameters. Check it.")
        elements = ((A.elements, _times(-1.0, A.elements)) for A in self.operators)
        self.signs = ~np.array([[may_be_indefinite(body, e) for e in pair] for pair in elements])

        given = parameters.arrays(lambda: dirichlet_data(body.V, bcs))
        lifted = np.flatnonzero([any_rank(body.comm, row.any()) for row in given])
        values = [body.on_all_copies(given[k]) for k in lifted]
        units = body.affine(translations(body.dim, body.bs)).T
        shifts = [t for t in units if not all(A.is_free_of_forces(t) for A in self.operators)]
        # As in Motions.split_offset, a wall at 300 K must not put energy into the lifting.
        offsets = [0 * g if shifts else body.rigid_offset(g) for g in values]
        supports = Supports(body, bcs)
        held = [(k, axis) for k in range(len(bcs)) for axis in supports.axes(k)]
        rests = [(g - offset) * ~body.free for g, offset in zip(values, offsets, strict=True)]
        rests += [*(supports.lifting(*pair) for pair in held), *shifts]
        self.fields = np.reshape(rests, (len(rests), len(body.free)))
        self.prescribed = np.eye(len(terms))[:, lifted] @ np.eye(len(lifted), len(rests))
        self.supports = {pair: row for row, pair in enumerate(held, len(lifted))}
        self.shifts = np.arange(len(lifted) + len(held), len(rests))

        loads, forces = parameters.arrays(load.assemble), [A.apply(rests) for A in self.operators]
        self.energies = body.comm.allreduce(np.array([f @ self.fields.T for f in forces]))
        self.works = body.comm.allreduce(loads @ self.fields.T)
        self.loads = Functionals(form, [*loads, *(row for rows in forces for row in rows)])
        self.fields[: len(lifted)] += np.reshape(offsets, (len(lifted), len(body.free)))

    def elements(self, weights: NDArray) -> ElementMatrices:
        """The element matrices of a sample."""
        pairs = zip(weights[self.which], self.operators, strict=True)
        return reduce(lambda x, y: x.plus(1.0, y), (_times(w, A.elements) for w, A in pairs))

    def system(self, weights: NDArray) -> FineSystem:
        """The fine system of a sample. This checks it, and that the terms add up to the form."""
        with self.parameters.at(weights[1:]):
            system = self.form.system(self.form.checked(self.elements(weights)))
        Balance().require(self.form.body, system.null, self.loads.columns[:, : len(weights)])
        return system

    def _checked(self, elements: ElementMatrices) -> FineOperator:
        require_finite(self.form.body.V, elements.table, "The form")
        if not (operator := FineOperator(self.form.body, elements)).is_symmetric():
            raise SLODError("A term of the form is not symmetric. Remove convection and the like.")
        return operator


@dataclass(frozen=True)
class Outputs:
    """Outputs that are affine in the parameters, and in the solution.

    Attributes:
        functionals: Their terms.
        places: The weight and the output of each term, as two rows.
        on_fields: The value of each term on each fixed field of the problem.
        constants: What each weight adds to each output.
        supports: The rows, among those fields, of the supports whose forces are asked for.
    """

    functionals: Functionals
    places: NDArray
    on_fields: NDArray
    constants: NDArray
    supports: list[int]

    @classmethod
    def of(cls, problem: AffineProblem, outputs: Any) -> "Outputs":
        """From functionals and Dirichlet conditions. Collective."""
        form, parameters, count = problem.form, problem.parameters, 0
        blocks: list = []
        places: list = []
        reactions = {}
        for item in as_list(outputs):
            if isinstance(item, fem.DirichletBC):
                for row in _rows_of(problem, item):
                    blocks += [A.apply(problem.fields[row]) for A in problem.operators]
                    places += [(k, count) for k in problem.which]
                    reactions[count], count = row, count + 1
            elif parameters.occur_in(forms := forms_in(item)).any():
                for output in forms:
                    parameters.require_affine(output, "An output")
                load = LoadSum(item, form.body.V, form.compiler, "An output")
                blocks += [*parameters.arrays(load.assemble)]
                places += [(k, count) for k in range(1 + len(parameters))]
                count += 1
            else:
                blocks.append(block := Functionals(form, [item]))
                places += [(0, count + k) for k in range(len(block))]
                count += len(block)
        if not count:
            raise SLODError("There are no outputs. Give at least one.")
        constants, functionals = np.zeros((1 + len(parameters), count)), Functionals(form, blocks)
        constants[:, [*reactions]] = -problem.works[:, [*reactions.values()]]
        on_fields = functionals.of_fine(problem.fields)
        return cls(functionals, np.transpose(places), on_fields, constants, [*reactions.values()])

    def terms(self, values: NDArray) -> NDArray:
        """The functionals' values [field, term], arranged as [field, weight, output]."""
        arranged = np.zeros((len(values), *self.constants.shape))
        arranged[:, self.places[0], self.places[1]] = values
        return arranged


def forms_in(items: Any) -> list[ufl.Form]:
    """The UFL forms in an item, or in nested lists."""
    if isinstance(items, list | tuple):
        return [form for item in items for form in forms_in(item)]
    return [items] if isinstance(items, ufl.Form) else []


def _rows_of(problem: AffineProblem, bc: fem.DirichletBC) -> list[int]:
    if not (rows := [row for (k, _), row in problem.supports.items() if problem.bcs[k] is bc]):
        raise SLODError(
            "A condition among the outputs is not one of bcs, or later ones hold all of its dofs. "
            "Pass the same object to both."
        )
    return rows


def _times(factor: float, elements: ElementMatrices) -> ElementMatrices:
    return replace(elements, table=factor * elements.table)
