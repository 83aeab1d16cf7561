"""What thermoelasticity and poroelasticity share: a field that diffuses, and loads a body."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_slod._body.checks import is_function_in, space_of
from dolfinx_slod._body.compat import acts_on
from dolfinx_slod._errors import SLODError


class CoupledProblem(ABC):
    """The base of problems in which a scalar field diffuses, and a body follows without inertia.

    Args:
        V: The displacement space.
        conduction: The form by which the field diffuses.
        bcs: The field's Dirichlet conditions.
        dt: The time step, or None for a steady state.
        initial: The field's initial values.
        names: The names of the field and of ``conduction`` in the public API, for error messages.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        conduction: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        dt: float | None,
        initial: float | fem.Function,
        names: tuple[str, str],
    ) -> None:
        Q, (name, form) = space_of(conduction), names
        if Q.mesh is not V.mesh or Q.value_shape != ():
            raise SLODError(f"{form} must be a form on a scalar space on the mesh of V.")
        if not all(acts_on(bc, Q) for bc in bcs):
            raise SLODError(f"{name}_bcs must be conditions on the space of {form}.")
        self.time, self._dt = 0.0, dt
        self._field = fem.Function(Q, name=name)
        self.displacement = fem.Function(V, name="displacement")
        if isinstance(initial, fem.Function) and is_function_in(initial, Q):
            self._field.x.array[:] = initial.x.array
        elif isinstance(initial, Real):
            self._field.x.array[:] = initial
        else:
            raise SLODError(f"initial_{name} must be a number, or a Function like the {name}.")

    def solve(self, steps: int = 1) -> tuple[fem.Function, fem.Function]:
        """Advance in time, or find the steady state if there is no time step.

        Args:
            steps: The number of time steps, all with the present loads and Dirichlet values. The
                displacement is computed only after the last. With ``rtol=None`` the steps in
                between do not touch the fine mesh.

        Returns:
            The scalar field and the displacement, which the next call overwrites.
        """
        if not isinstance(steps, Integral) or steps < 1 or (self._dt is None and steps > 1):
            raise SLODError(f"steps must be a positive integer, and 1 if steady, not {steps!r}.")
        self._advance(int(steps))
        self.time += steps * (self._dt or 0.0)
        return self._field, self.displacement

    @property
    @abstractmethod
    def error_estimates(self) -> tuple[float, float]:
        """These are the relative energy errors of the last scalar and elastic solves."""

    @abstractmethod
    def _advance(self, steps: int) -> None:
        """Advance both fields by ``steps`` time steps."""


def as_list(load: Any) -> list:
    """``None``, one load or a sequence of loads, as a list."""
    return [] if load is None else list(load) if isinstance(load, Sequence) else [load]


def is_time_step(dt: object) -> bool:
    """Whether this is a positive, finite number."""
    return isinstance(dt, Real) and 0 < float(dt) < np.inf
