"""Constants in which forms are affine, and the terms that they multiply."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from dolfinx_slod._body.cell_factors import LINEAR
from dolfinx_slod._body.checks import require_same
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import collective

# A term is read off at this value, where the constant term leaves no round-off in it.
_HUGE = 2.0**100


class Parameters:
    """Some scalar constants. Their *weights* are 1, for the constant term, and then their values.

    Attributes:
        constants: The constants.
    """

    def __init__(self, constants: object, comm: MPI.Comm) -> None:
        given: list = list(constants) if isinstance(constants, Sequence) else [constants]
        for k, c in enumerate(given):
            if not isinstance(c, fem.Constant) or c.ufl_shape:
                raise SLODError(
                    f"parameters[{k}] must be a scalar fem.Constant. Make a vector or a tensor "
                    "from several with ufl.as_tensor."
                )
        if not given or len({id(c) for c in given}) < len(given):
            raise SLODError("parameters must list at least one fem.Constant, and each only once.")
        self.constants: list[fem.Constant] = given
        self._comm = comm

    def __len__(self) -> int:
        return len(self.constants)

    def weights(self, samples: ArrayLike) -> NDArray:
        """Those of each sample, as rows. Collective."""
        with collective(self._comm):
            try:
                values = np.array(samples, dtype=float if np.isrealobj(samples) else object)
            except (TypeError, ValueError):
                values = np.array(None)
            if values.ndim < 2 and (len(self) == 1 or values.size == len(self)):
                values = values.reshape(-1, len(self))
            if values.dtype != float or values.shape[1:] != (len(self),):
                raise SLODError(
                    f"Each sample must be a row of {len(self)} real numbers, one for each "
                    f"parameter, but the samples have the shape {values.shape}."
                )
            if len(wrong := np.flatnonzero(~np.isfinite(values).all(axis=1))):
                raise SLODError(f"Sample {wrong[0]} has a NaN or an infinite value.")
        require_same(self._comm, "the samples", values.tobytes())
        return np.column_stack([np.ones(len(values)), values])

    @contextmanager
    def at(self, values: Iterable[float]) -> Iterator[None]:
        """Give the constants these values for a while."""
        own = [float(c.value) for c in self.constants]
        try:
            self._set(values)
            yield
        finally:
            self._set(own)

    def terms[T](self, read: Callable[[], T], slope: Callable[[T, T, float], T]) -> list[T]:
        """The term of each weight in what ``read`` returns.

        ``slope(x, y, factor)`` must give ``factor (x - y)``.
        """
        with self.at(np.zeros(len(self))):
            terms = [read()]
        for values in _HUGE * np.eye(len(self)):
            with self.at(values):
                terms.append(slope(read(), terms[0], 1 / _HUGE))
        return terms

    def arrays(self, read: Callable[[], NDArray]) -> NDArray:
        """:meth:`terms` for a vector, as rows."""
        return np.array(self.terms(read, lambda x, y, factor: factor * (x - y)))

    def occur_in(self, forms: Iterable[ufl.Form]) -> NDArray:
        """Marks those that any of the forms has."""
        present = {id(c) for form in forms for c in form.constants()}
        return np.array([id(c) in present for c in self.constants])

    def require_affine(self, form: ufl.Form, name: str) -> None:
        """Refuse a form that is not a sum of terms with at most one parameter as a factor."""
        lowered = apply_derivatives(apply_algebra_lowering(form))

        def is_affine(constants: Sequence[fem.Constant]) -> bool:
            return all(_degree(i.integrand(), constants) <= 1 for i in lowered.integrals())

        if not is_affine(self.constants):
            alone = [k for k, c in enumerate(self.constants) if not is_affine([c])]
            fault = f"parameters[{alone[0]}]" if alone else "the parameters, as two multiply"
            raise SLODError(
                f"{name} is not affine in {fault}. Use parameters that each multiply a term, and "
                "convert the samples: λ and μ (lam and mu) in place of E and ν, or the product of "
                "two. In plane stress, write the form with the λ of the plate."
            )

    def _set(self, values: Iterable[float]) -> None:
        for c, value in zip(self.constants, values, strict=True):
            c.value = np.array(value)


def _degree(integrand: Expr, constants: Sequence[fem.Constant]) -> float:
    """Its degree as a polynomial in some constants; infinite if it is none."""

    @cache
    def degree(e: Expr) -> float:
        if not (parts := [*map(degree, e.ufl_operands)]):
            return float(any(e is c for c in constants))
        if isinstance(e, classes.Product):
            return sum(parts)
        if isinstance(e, classes.Division):
            return np.inf if parts[1] else parts[0]
        if isinstance(e, classes.Conditional):
            return np.inf if parts[0] else max(parts)
        return max(parts) if isinstance(e, LINEAR) or not any(parts) else np.inf

    return degree(integrand)
