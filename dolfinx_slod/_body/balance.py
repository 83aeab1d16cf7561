"""Checking that a static load would not accelerate a free body."""

import warnings
from collections.abc import Callable

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfinx_slod._body.affine import rigid_weights
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.elements import ElementAssembler
from dolfinx_slod._body.geometry import describe_point
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._body.vectors import Load, owned_entries
from dolfinx_slod._errors import SLODError, SLODWarning

# A net force under the first share of a load is a quadrature error, and is removed silently. One
# under the second may be an interpolation error, and is removed with a warning.
_OF_THE_LOAD = np.array([1e-5, 2e-2])
# The same, as shares of the terms that have cancelled in the load, as in a Newton residual.
_OF_ITS_TERMS = np.array([1e-10, 1e-3])
_ROUND_OFF = 1e-12  # A message prints a net force under this share of the load as zero.


class Balance:
    """Checks the loads of one problem, and remembers how large they have been."""

    def __init__(self) -> None:
        self._largest, self._accepted = 0.0, np.zeros(0)

    def require(
        self, body: Body, null: OpenMotions, loads: NDArray, terms: Callable[[], float] = float
    ) -> None:
        """Refuse loads that are clearly out of balance, and warn of those that are slightly so.

        Args:
            body: The body.
            null: Its open motions.
            loads: The owned entries of each load, as the columns of a dense or sparse matrix.
            terms: Gives the summed size of the terms of the load, before they cancelled.
        """
        if not null:
            return
        comm, motions = body.comm, null.motions
        reach = np.max(comm.allgather(np.abs(motions).max(axis=1, initial=0.0)), axis=0)
        forces = comm.allreduce(loads.T @ motions.T) / reach
        net, gross = np.abs(forces).max(axis=1), comm.allreduce(abs(loads).T @ (1.0 * body.free))
        limits = np.outer(_OF_THE_LOAD, gross)
        if (net > limits[0]).any():
            self._largest = max(self._largest, terms())
            limits = np.maximum(limits, _OF_ITS_TERMS[:, None] * self._largest)
        # In a Newton loop the same imbalance comes back in each step, so only a new one is judged.
        accepted = self._accepted if self._accepted.shape == forces.shape else 0.0
        changed = np.abs(forces - accepted).max(axis=1) > limits[0]
        doubtful, wrong = (net > limits) & changed
        if wrong.any():
            raise SLODError(
                f"{_describe(body, loads, wrong, gross)} Balance it, as by a uniform body load; "
                "or add supports."
            )
        if doubtful.any():
            share = net[doubtful.argmax()] / max(gross[doubtful.argmax()], self._largest)
            warnings.warn(
                f"{_describe(body, loads, doubtful, gross)} That is {share:.1e} of its size, so "
                "it is taken for an error of discretisation, and removed by a body load.",
                SLODWarning,
                stacklevel=4,
            )
        self._largest, self._accepted = max(self._largest, gross.max(initial=0.0)), forces


def size_of_terms(body: Body, loads: list[Load], compiler: Compiler) -> float:
    """The summed size of the element vectors of some forms, and of the entries of vectors."""
    assembler, total = ElementAssembler(body.V, compiler), 0.0
    for load in loads:
        if not isinstance(load, ufl.Form):
            total += np.abs(owned_entries(load, body.V, "The load")).sum()
            continue
        for integrals in filter(None, map(load.integrals_by_type, ("cell", "exterior_facet"))):
            total += np.abs(assembler.vectors(ufl.Form(integrals), body.fine_cells)).sum()
    return body.comm.allreduce(total)


def _describe(body: Body, loads: NDArray, marks: NDArray, gross: NDArray) -> str:
    k = marks.argmax()
    total = body.comm.allreduce(loads.T @ body.affine(rigid_weights(body.dim, body.bs)))[k]
    total[np.abs(total) < _ROUND_OFF * gross[k]] = 0.0
    force, moment = np.split(total, [body.bs])
    moment = body.box.size.max() * (moment[::-1] * [1, -1, 1] if len(moment) == 3 else moment)
    found = f"net force is {describe_point(force)}" if body.bs > 1 else f"sum is {force[0]:.4g}"
    if len(moment):
        centre = describe_point((body.box.low + body.box.high) / 2)
        found += f", and its net moment about {centre} is {describe_point(moment + 0.0)}"
    which = f"Load {k}" if len(marks) > 1 else "The load"
    return f"{which} is not in balance, and nothing holds the body against it: its {found}."
