"""The largest cell average of an expression, over many displacements."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from dolfinx_slod._body.checks import check_quadrature
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import as_function, num_local_dofs, num_owned_dofs, set_owned
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import any_rank, collective

#: Makes a scalar of a displacement, as ``material.von_mises`` does.
type Measure = Callable[[fem.Function], Expr]

# The number is odd, so that an expression that repeats every half cycle is sampled twice as finely.
_PHASES = 15
# One kernel runs for every state, and these flags nearly halve its time.
_OPTIMISED = {"cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno"]}


class Peaks:
    """An expression of a displacement, to be averaged over cells. All methods are collective."""

    def __init__(
        self, V: fem.FunctionSpace, expression: Measure, degree: int | None, compiler: Compiler
    ) -> None:
        self._u, self._cells = fem.Function(V), fem.functionspace(V.mesh, ("DG", 0))
        self._compiler = replace(compiler, jit_options=_OPTIMISED | (compiler.jit_options or {}))
        value = expression(self._u) if _is_function(expression) else None
        with collective(V.mesh.comm):
            _check(value, self._u)
            check_quadrature(degree)
        test, dx = ufl.TestFunction(self._cells), ufl.dx(V.mesh, degree=degree)
        self._form, self._volumes = value * test * dx, self._integrals(fem.form(test * dx))

    def over_states(self, states: Iterable[NDArray]) -> fem.Function:
        """The peak over displacements, each given by its owned entries."""
        form, largest = self._compiler.compile(self._form), np.full(len(self._volumes), -np.inf)
        for state in states:
            set_owned(self._u, state)
            np.maximum(largest, self._integrals(form), out=largest)
        return self._averaged(largest)

    def over_cycles(self, amplitudes: Iterable[tuple[NDArray, NDArray]]) -> fem.Function:
        """The peak over amplitudes, each given by its real and imaginary part, and over phases."""
        real, imaginary = self._u.copy(), self._u.copy()
        # Each cell has a phase of its own, so that one assembly visits the crests of all.
        cosine, sine = fem.Function(self._cells), fem.Function(self._cells)
        turned = ufl.replace(self._form, {self._u: cosine * real - sine * imaginary})
        form, largest = self._compiler.compile(turned), np.full(len(self._volumes), -np.inf)

        def at(phase: float | NDArray) -> NDArray:
            cosine.x.array[: len(largest)] = np.cos(phase)
            sine.x.array[: len(largest)] = np.sin(phase)
            return self._integrals(form)

        for parts in amplitudes:
            set_owned(real, parts[0])
            set_owned(imaginary, parts[1])
            np.maximum(largest, _crest(at), out=largest)
        return self._averaged(largest)

    def _integrals(self, form: fem.Form) -> NDArray:
        integrals = np.zeros(num_local_dofs(self._cells))
        fem.assemble_vector(integrals, form)  # type: ignore[arg-type]
        return integrals[: num_owned_dofs(self._cells)]

    def _averaged(self, integrals: NDArray) -> fem.Function:
        if any_rank(self._cells.mesh.comm, not np.isfinite(integrals).all()):
            raise SLODError(
                "The expression is NaN or infinite in some cell. Look for the root of a negative "
                "number, or a division by zero, as at rest."
            )
        return as_function(self._cells, integrals / self._volumes, "peak")


def _crest(at: Callable[[float | NDArray], NDArray]) -> NDArray:
    """The largest value of each entry in a cycle: the best sample, or the top of its parabola."""
    step = 2 * np.pi / _PHASES
    samples = np.array([at(step * k) for k in range(_PHASES)])
    best, entries = samples.argmax(axis=0), np.arange(samples.shape[1])
    before, top, after = (samples[(best + k) % _PHASES, entries] for k in (-1, 0, 1))
    bend = 2 * top - before - after
    offset = (after - before) / np.where(bend > 0, 2 * bend, np.inf)
    return np.maximum(top, at(step * (best + offset)))


def _is_function(expression: object) -> bool:
    return callable(expression) and not isinstance(expression, Expr | ufl.Form)


def _check(value: object, u: fem.Function) -> None:
    if not isinstance(value, Expr) or extract_arguments(value):
        raise SLODError(
            "peak takes a function that makes a UFL expression of a displacement, such as "
            "material.von_mises or lambda u: material.stress(u)[0, 0]; not a form or a value."
        )
    if value.ufl_shape or value.ufl_free_indices:
        raise SLODError(
            f"The expression must be a scalar, but has shape {value.ufl_shape}. Take a component "
            "or a norm of it."
        )
    if u not in extract_coefficients(value):
        raise SLODError(
            "The expression does not hold the displacement that it is given. Build it from that "
            "argument in UFL, and do not interpolate or average it."
        )
