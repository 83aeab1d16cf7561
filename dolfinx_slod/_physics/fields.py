"""Coefficients as users give them, and their averages over cells."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from dolfinx_slod._body.checks import check_quadrature
from dolfinx_slod._errors import SLODError

#: A number, a Constant, a Function or a UFL expression; or an array or nested list of these.
type Field = Any

#: A tensor may be unsymmetric by this share of its largest entry, as round-off can make it.
ASYMMETRY = 1e-10


def as_field(value: Field, domain: Mesh | ufl.Mesh, name: str) -> Expr:
    """The value as UFL. Numbers become Constants, so that a new value compiles no new form."""
    if isinstance(value, Expr):
        return value
    numbers = as_numbers(value, name)
    if numbers is not None:
        return fem.Constant(domain, numbers)
    return ufl.as_tensor([as_field(entry, domain, name) for entry in value])


def as_numbers(value: Field, name: str) -> NDArray[np.float64] | None:
    """The value as an array of finite numbers, or None if any of it is UFL."""
    shape = shape_of(value, name)
    if _has_ufl(value):
        return None
    numbers = np.array(value, dtype=np.float64).reshape(shape)
    if not np.isfinite(numbers).all():
        raise SLODError(f"{name} must be finite, but is {numbers.tolist()}.")
    return numbers


def shape_of(value: Field, name: str) -> tuple[int, ...]:
    """The tensor shape of a field. Anything that is not a field is refused."""
    if isinstance(value, Expr):
        return value.ufl_shape
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        return value.shape
    if isinstance(value, Real):
        return ()
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        shapes = {shape_of(entry, name) for entry in value}
        if len(shapes) != 1:
            raise SLODError(f"The rows of {name} must all have the same length.")
        return (len(value), *shapes.pop())
    raise SLODError(
        f"{name} must be a real number, a Constant, a Function or a UFL expression, not {value!r}."
    )


def require_scalar(value: Field, name: str) -> None:
    """Refuse a field that is not scalar."""
    if shape := shape_of(value, name):
        raise SLODError(
            f"{name} must be a scalar, but has shape {shape}. "
            "To put an array on the mesh, use image_coefficient."
        )


def _has_ufl(value: Field) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return any(_has_ufl(entry) for entry in value)
    return isinstance(value, Expr)


def cell_average(
    expr: Expr, mesh: Mesh, *, name: str | None = None, quadrature_degree: int | None = None
) -> fem.Function:
    """Average an expression over each cell, for instance to write a stress field to a file.

    Args:
        expr: A scalar, vector or tensor UFL expression.
        mesh: The mesh that it lives on.
        name: The name of the result. By default it is ``"average"``, followed by the shape.
        quadrature_degree: By default UFL estimates it. For a stress in voxels, the degree of the
            elements is exact, and several times faster.

    Returns:
        A piecewise constant Function of the same shape.
    """
    check_quadrature(quadrature_degree)
    expr = as_field(expr, mesh, "expr")
    name = name or "_".join(["average", *map(str, expr.ufl_shape)])
    average = fem.Function(fem.functionspace(mesh, ("DG", 0, expr.ufl_shape)), name=name)
    if not isinstance(expr, ufl.constantvalue.Zero):
        Q = average.function_space
        dx = ufl.dx(mesh, degree=quadrature_degree)
        integrals = _cell_integrals(ufl.inner(expr, ufl.TestFunction(Q)) * dx)
        volumes = cell_volumes(mesh, quadrature_degree)
        average.x.array[:] = integrals / np.repeat(volumes, Q.dofmap.bs)
    return average


def cell_volumes(mesh: Mesh, degree: int | None = None) -> NDArray[np.float64]:
    """The volume of each local cell, ghosts included, by a quadrature of this degree."""
    test = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    return _cell_integrals(test * ufl.dx(mesh, degree=degree))


def _cell_integrals(form: ufl.Form) -> NDArray[np.float64]:
    integrals = fem.assemble_vector(fem.form(form))
    integrals.scatter_reverse(la.InsertMode.add)
    integrals.scatter_forward()
    return integrals.array
