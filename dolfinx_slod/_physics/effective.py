"""Apparent material tensors of a sample, from its energy under uniform mean gradients."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import check_space, space_of
from dolfinx_slod._body.pieces import Pieces
from dolfinx_slod._body.sides import sample_box
from dolfinx_slod._body.vectors import num_owned_dofs
from dolfinx_slod._errors import SLODError, SLODWarning
from dolfinx_slod._patches.coarse_mesh import CoarseMesh
from dolfinx_slod._physics.fields import Field
from dolfinx_slod._physics.forms import diffusion_form, elasticity_form
from dolfinx_slod._physics.materials import Material
from dolfinx_slod._physics.pores import BOUNDARIES
from dolfinx_slod._physics.sample_conditions import conditions, gradients
from dolfinx_slod._physics.sample_solver import CaseSolver

# A field's error may be up to this many times its estimate, so its tolerance is tightened as much.
_SAFETY = 2


@dataclass(frozen=True)
class EffectiveTensor:
    """This holds the apparent tensor of a sample, which is the same on every rank.

    Attributes:
        tensor: The symmetric matrix ``C``. Its diagonal is never below that of the fine mesh.
        error_estimate: The largest error of an entry ``C[i, j]`` against the fine mesh, relative
            to ``sqrt(C[i, i] C[j, j])``.
        solutions: The field of each load case, in the order of the rows. Its relative error in
            the energy norm is at most about the square root of ``error_estimate``.
        dim: The dimension of the coarse space, or of the fine space if there was none. Mixed
            conditions need several spaces, and this is then the largest dimension.
        boundary: The conditions on the sides.
        route: The preconditioner, as :attr:`LinearProblem.route` names it.
    """

    tensor: NDArray[np.float64]
    error_estimate: float
    solutions: list[fem.Function]
    dim: int
    boundary: str = "kinematic"
    route: str = "coarse_space"


def effective_stiffness(
    V: fem.FunctionSpace,
    material: Material,
    coarse: CoarseMesh | None = None,
    *,
    boundary: str = "kinematic",
    rtol: float | None = 1e-3,
    **space_options: Any,
) -> EffectiveTensor:
    """Compute the apparent stiffness of a sample, from its response to each unit mean strain.

    With u_i the displacement in case ``i``, ``C[i, j] = a(u_i, u_j) / |Ω|``. The relative error of
    ``C`` is the square of that of the fields. The sample is the bounding box of the mesh. Whatever
    is not meshed in it counts as pores, whose walls are free.

    Args:
        V: The displacement space.
        material: The material of the sample.
        coarse: The coarse mesh. Without it the cases are solved by multigrid, which is faster,
            unless ``rtol=None`` or ``space_options`` ask for a space.
        boundary: ``"kinematic"`` sets ``u = ε x`` on all sides. That gives an upper bound, and on
            porous samples a poor one. ``"periodic"`` makes ``u − ε x`` repeat. ``"mixed"`` gives
            the periodic tensor of the sample mirrored in each axis, which is orthotropic.
        rtol: The relative error allowed in the tensor. ``None`` takes the Galerkin solutions.
        **space_options: These are passed on to :func:`create_coarse_space`. With ``method="fine"``,
            no space is built even if ``coarse`` is given.

    Returns:
        The tensor in Voigt order, (xx, yy, xy) or (xx, yy, zz, yz, xz, xy), which acts on
        engineering shear strains.
    """
    return _apparent_tensor(elasticity_form(V, material), coarse, boundary, rtol, space_options)


def effective_conductivity(
    V: fem.FunctionSpace,
    k: Field,
    coarse: CoarseMesh | None = None,
    *,
    boundary: str = "kinematic",
    rtol: float | None = 1e-3,
    **space_options: Any,
) -> EffectiveTensor:
    """Compute the apparent conductivity of a sample, from its response to each unit gradient.

    This is :func:`effective_stiffness` for a scalar space ``V`` and a conductivity ``k``, as
    :func:`diffusion_form` takes it. ``"mixed"`` conducts from face to face, with the other sides
    insulated.
    """
    if V.value_shape != ():
        raise SLODError("A conductivity needs a scalar space. For solids use effective_stiffness.")
    return _apparent_tensor(diffusion_form(V, k), coarse, boundary, rtol, space_options)


def _apparent_tensor(
    a: ufl.Form,
    coarse: CoarseMesh | None,
    boundary: str,
    rtol: float | None,
    options: dict[str, Any],
) -> EffectiveTensor:
    V = space_of(a)
    check_space(V)
    if rtol is not None and not 0 < rtol < 1:
        raise SLODError(f"rtol must lie between 0 and 1, or be None, not {rtol}.")
    if boundary not in BOUNDARIES:
        raise SLODError(f"boundary must be one of {BOUNDARIES}, not {boundary!r}.")
    if taken := sorted({"bcs", "loads", "dirichlet_values", "free", "periodic"} & options.keys()):
        raise SLODError(f"The load cases set their own boundary values: leave out {taken[0]}.")
    axes = "xyz"[: V.mesh.geometry.dim] if boundary == "periodic" else ""
    sample = Body(V, np.ones(num_owned_dofs(V), dtype=bool), axes)
    box, pieces = sample_box(V.mesh), sample.pieces
    fields = [fem.Function(V, name=f"load_case_{k}") for k in range(len(gradients(V)))]
    for field, gradient in zip(fields, gradients(V), strict=True):
        field.x.array[:] = ((sample.node_coordinates - box.mean(axis=0)) @ gradient.T).ravel()

    # The error of the tensor is the square of that of the fields.
    field_rtol = None if rtol is None else np.sqrt(rtol) / _SAFETY
    energies, errors, dim = np.zeros((len(fields),) * 2), np.zeros(len(fields)), 0
    for group in conditions(sample, boundary):
        cases = [fields[i] for i in group.cases]
        solver = CaseSolver(a, cases, group, coarse, field_rtol, options)
        errors[group.cases] = solver.solve(cases)
        energies[np.ix_(group.cases, group.cases)] = solver.energy_products(cases)
        dim, route = max(dim, solver.dim), solver.route
        del solver
    _warn_of_gaps(pieces, boundary)
    tensor = energies / np.prod(box[1] - box[0])
    return EffectiveTensor(tensor, float(errors.max()) ** 2, fields, dim, boundary, route)


def _warn_of_gaps(pieces: Pieces, boundary: str) -> None:
    joined = pieces.carrying_load("periodic" if boundary == "periodic" else "mixed").any(axis=0)
    if axes := [name for name, joins in zip("xyz", joined, strict=False) if not joins]:
        remedy = ' Only the conditions carry load there; use boundary="mixed".'
        warnings.warn(
            f"The solid does not connect the opposite sides along {' and '.join(axes)}."
            + remedy * (boundary == "kinematic"),
            SLODWarning,
            stacklevel=4,
        )
