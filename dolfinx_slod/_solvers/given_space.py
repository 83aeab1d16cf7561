"""Checks that a coarse space which the user passes to a problem fits that problem."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_slod._body.checks import same_space
from dolfinx_slod._body.elements import Witness
from dolfinx_slod._body.vectors import Action, apply_form, free_dofs
from dolfinx_slod._errors import SLODError
from dolfinx_slod._kernels.hashing import generic_vectors
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._solvers.stage import Stage
from dolfinx_slod._space.coarse_space import CoarseSpace, levels_of

# Two forms are equal if their products with a test vector agree to the first share of each entry,
# plus the second share of the largest entry, which covers entries that cancel to round-off.
_RTOL, _ATOL = 1e-7, 1e-13


class GivenSpace:
    """Refuses a space for other supports or another form, and a stale one.

    Attributes:
        space: The coarse space, which was built for ``sign * a``.
        sign: Negative if the form is negative definite.
        witness: ``sign * a``, if it only seems to equal the space's form: a faint term may differ.
    """

    def __init__(
        self,
        W: CoarseSpace,
        a: ufl.Form,
        compiled: fem.Form,
        bcs: Sequence[fem.DirichletBC],
        options: SolverOptions,
    ) -> None:
        if not isinstance(W, CoarseSpace):
            raise SLODError(
                f"coarse_space must come from create_coarse_space, not be a {type(W).__name__}."
            )
        if not same_space(a.arguments()[0].ufl_function_space(), W.function_space):
            raise SLODError("The coarse space is on another mesh or space than a. Use one space.")
        self._stage = Stage.of(W, levels_of(W, options))
        compiler, self._free = self._stage.system.form.compiler, self._stage.system.body.unheld
        self.space, self.sign, self._options = W, 1.0, options
        self._forms = None if a is W.a else (compiled, compiler.compile(W.a))
        self.stage(bcs)
        self.witness = (
            None if a.equals(W.a) else Witness(Action(a if self.sign > 0 else -a, compiler), _RTOL)
        )

    def stage(self, bcs: Sequence[fem.DirichletBC], *_: object) -> Stage:
        """The solvers of the space, after checking that it still fits the problem."""
        W, V = self.space, self.space.function_space
        if any_rank(V.mesh.comm, not np.array_equal(free_dofs(V, bcs), self._free)):
            raise SLODError(
                "The Dirichlet conditions hold other dofs than those of the coarse space. Pass the "
                "same bcs to both, or build a space for these supports."
            )
        W.check_current()
        if not self._stage.is_current:
            self._stage = Stage.of(W, levels_of(W, self._options))
        if self._forms is None:
            return self._stage
        probe = generic_vectors.__wrapped__(len(self._free), 1)[:, 0]
        ours, theirs = (apply_form(form, V, probe) for form in self._forms)
        allowed = _RTOL * np.abs(theirs) + _ATOL * np.abs(theirs).max(initial=0.0)
        for sign in (1.0, -1.0):
            if not any_rank(V.mesh.comm, not (np.abs(sign * ours - theirs) <= allowed).all()):
                self.sign = sign
                return self._stage
        raise SLODError(
            "The coarse space was built for another form, or another material, than a. "
            "Pass the same form to both, or build a space for this one."
        )
