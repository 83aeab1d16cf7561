"""The mass and the damping of a body, checked."""

import ufl

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import checked_matrices, may_be_indefinite
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.definite import is_indefinite
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._parallel.comm import any_rank

_ROUND_OFF = 1e-9  # As a share of the diagonal.


def checked_mass(form: ufl.Form, body: Body, compiler: Compiler) -> FineOperator:
    """The operator of a mass form, which must be symmetric and semidefinite, and not zero."""
    faults = (
        "The mass form is not symmetric. Use density * inner(u, v) * dx.",
        "The density is negative on a part of the mesh. Make it zero or more.",
    )
    mass = _semidefinite(
        FineOperator(body, checked_matrices(form, body, compiler, "The mass form")), *faults
    )
    if not any_rank(body.comm, mass.diagonal[body.free].any()):
        raise SLODError("The mass is zero wherever the body can move. Give it a density.")
    return mass


def checked_damping(form: ufl.Form, body: Body, compiler: Compiler) -> FineOperator:
    """The operator of a damping form, which must be symmetric and semidefinite."""
    return _semidefinite(
        FineOperator(body, checked_matrices(form, body, compiler, "The damping form")),
        "The damping form is not symmetric. Gyroscopic terms are not supported.",
        "The damping form is negative somewhere, so it would feed energy in. Check its signs.",
    )


def _semidefinite(operator: FineOperator, unsymmetric: str, negative: str) -> FineOperator:
    if may_be_indefinite(operator.body, operator.elements):
        if not operator.is_symmetric():
            raise SLODError(unsymmetric)
        if is_indefinite(operator, _ROUND_OFF):
            raise SLODError(negative)
    return operator
