"""Reading from a form that its cell matrices are sums Σ θ_q(cell) K_q(shape of the cell).

Cells of one shape whose factors θ are proportional have proportional matrices. Comparing the
matrices themselves could not tell that: a faint term is lost in the round-off of the others.
"""

from itertools import product

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

# A form with more factors than this is unlikely to have proportional cells.
_MOST_FACTORS = 32
_ONE = ufl.as_ufl(1.0)
_VARYING = (classes.Argument, classes.GeometricQuantity, classes.Derivative)
#: Operators that are linear in their operands taken together.
LINEAR = (
    *(classes.Sum, classes.ListTensor, classes.Indexed, classes.IndexSum, classes.ComponentTensor),
    *(classes.Grad, classes.Conj, classes.Real, classes.Variable),
)


def is_constant_in_cells(function: fem.Function) -> bool:
    """Whether a coefficient has one value in each cell."""
    element = function.ufl_element()
    return not element.is_quadrature and element.embedded_superdegree == 0


def cell_factors(integrand: Expr) -> list[Expr] | None:
    """Scalars θ_q that hold all of the integrand's cell-wise coefficients; None if there are none.

    The integrand is a sum of these times terms without such coefficients.
    """
    known: dict[Expr, list[Expr] | None] = {}

    def factors(e: Expr) -> list[Expr] | None:
        if e not in known:
            found = of_node(e)
            unique = None if found is None else list(dict.fromkeys(found))
            known[e] = unique if unique is None or len(unique) <= _MOST_FACTORS else None
        return known[e]

    def of_node(e: Expr) -> list[Expr] | None:
        if isinstance(e, classes.Zero | classes.MultiIndex | classes.Label):
            return []
        functions = ufl.algorithms.extract_coefficients(e)
        if not any(map(is_constant_in_cells, functions)):
            return [_ONE]
        varies = any(isinstance(node, _VARYING) for node in unique_pre_traversal(e))
        if all(map(is_constant_in_cells, functions)) and not varies and not e.ufl_free_indices:
            return [e[index] if index else e for index in np.ndindex(e.ufl_shape)]
        parts = [own for own in map(factors, e.ufl_operands) if own is not None]
        if len(parts) < len(e.ufl_operands):
            return None
        if isinstance(e, LINEAR):
            return [factor for own in parts for factor in own]
        if isinstance(e, classes.Product):
            return [left * right for left, right in product(*parts)]
        if isinstance(e, classes.Division) and len(parts[1]) == 1:
            return [factor / parts[1][0] for factor in parts[0]]
        return None

    return factors(apply_algebra_lowering(integrand))
