"""Apparent material tensors of a sample, from uniform gradients prescribed on its boundary."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.coarse_mesh import CoarseMesh
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.geometry import bounding_box
from dolfinx_slod._fem.vectors import apply_action, num_owned_dofs
from dolfinx_slod._physics.fields import Field
from dolfinx_slod._physics.forms import diffusion_form, elasticity_form
from dolfinx_slod._physics.materials import _VOIGT, Material
from dolfinx_slod._solvers.linear_problem import LinearProblem
from dolfinx_slod._space.create import create_coarse_space


@dataclass(frozen=True)
class EffectiveTensor:
    """An apparent tensor, the same on every rank.

    Attributes:
        tensor: The symmetric matrix ``C``. Its diagonal is never below that of the fine mesh.
        error_estimate: The largest error of an entry ``C[i, j]`` against the fine mesh, relative
            to ``sqrt(C[i, i] C[j, j])``.
        solutions: The field of each load case, in the order of the rows. Its relative error in
            the energy norm is at most about the square root of ``error_estimate``.
        dim: The dimension of the coarse space that served all cases; that of the fine space, if a
            factorisation stood in for it, as in :class:`LinearProblem`.
    """

    tensor: NDArray[np.float64]
    error_estimate: float
    solutions: list[fem.Function]
    dim: int


def effective_stiffness(
    V: fem.FunctionSpace,
    material: Material,
    coarse: CoarseMesh,
    *,
    rtol: float | None = 1e-3,
    **space_options: Any,
) -> EffectiveTensor:
    """The apparent stiffness of a sample under prescribed boundary strains.

    Case ``i`` sets ``u = ε_i x`` on the sides of the sample, and ``C[i, j] = a(u_i, u_j) / |Ω|``.
    The error of this energy form is the square of that of the fields. The sample is the bounding
    box of the mesh: whatever is not meshed in it counts as pores, whose walls are free.

    Args:
        V: The displacement space.
        material: The material of the sample.
        coarse: The coarse mesh.
        rtol: The relative error allowed in the tensor. ``None`` takes the Galerkin solutions.
        **space_options: Passed on to :func:`create_coarse_space`.

    Returns:
        The tensor in Voigt order, (xx, yy, xy) or (xx, yy, zz, yz, xz, xy), which acts on
        engineering shear strains.
    """
    a = elasticity_form(V, material)
    axes = np.eye(V.mesh.geometry.dim)
    strains = [
        (np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i])) / 2 for i, j in _VOIGT[len(axes)]
    ]
    return _apparent_tensor(V, a, strains, coarse, rtol, space_options)


def effective_conductivity(
    V: fem.FunctionSpace,
    k: Field,
    coarse: CoarseMesh,
    *,
    rtol: float | None = 1e-3,
    **space_options: Any,
) -> EffectiveTensor:
    """The apparent conductivity of a sample, with ``u = x_i`` on its sides in case ``i``.

    This is :func:`effective_stiffness` for a scalar space ``V`` and a conductivity ``k``, as
    :func:`diffusion_form` takes it.
    """
    if V.value_shape != ():
        raise SLODError("A conductivity needs a scalar space. For solids use effective_stiffness.")
    gradients = [axis[None, :] for axis in np.eye(V.mesh.geometry.dim)]
    return _apparent_tensor(V, diffusion_form(V, k), gradients, coarse, rtol, space_options)


def _apparent_tensor(
    V: fem.FunctionSpace,
    a: ufl.Form,
    gradients: list[NDArray],
    coarse: CoarseMesh,
    rtol: float | None,
    space_options: dict[str, Any],
) -> EffectiveTensor:
    if rtol is not None and not 0 < rtol < 1:
        raise SLODError(f"rtol must lie between 0 and 1, or be None, not {rtol}.")
    if taken := sorted({"bcs", "loads", "dirichlet_values"} & space_options.keys()):
        raise SLODError(f"The load cases set their own boundary values: leave out {taken[0]}.")
    facets, low, high = _sides(V.mesh)
    fields = [fem.Function(V) for _ in gradients]
    for field, gradient in zip(fields, gradients, strict=True):
        field.interpolate(_affine(gradient, (low + high) / 2))
    on_sides = fields[0].copy()
    bcs = [fem.dirichletbc(on_sides, fem.locate_dofs_topological(V, len(low) - 1, facets))]

    # Halved, because a field's error may be up to twice its estimate.
    field_rtol = None if rtol is None else np.sqrt(rtol) / 2
    W = None
    if field_rtol is None or space_options:
        first = {} if field_rtol is None else _cheapest(space_options, field_rtol)
        options = {**first, **space_options, "bcs": bcs, "dirichlet_values": fields[1:]}
        W = create_coarse_space(a, coarse, **options)
    problem = LinearProblem(
        a, [], bcs=bcs, coarse_space=W, coarse_mesh=None if W else coarse, rtol=field_rtol
    )
    errors = []
    for field in fields:
        on_sides.x.array[:] = field.x.array
        field.x.array[:] = problem.solve().x.array
        errors.append(problem.error_estimate)
    tensor = _energy_products(a, fields) / np.prod(high - low)
    unknowns = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    dim = unknowns if problem.factorised else problem.coarse_space.dim
    return EffectiveTensor(tensor, float(max(errors)) ** 2, fields, dim)


def _cheapest(space_options: dict[str, Any], rtol: float) -> dict[str, Any]:
    """The defaults of a space that CG follows."""
    if space_options.get("method", "enriched") == "enriched" and "tolerance" not in space_options:
        return {"oversampling": 1, "tolerance": rtol}
    return {"tolerance": rtol}


def _affine(gradient: NDArray, centre: NDArray) -> Callable[[NDArray], NDArray]:
    return lambda x: gradient @ (x[: len(centre)] - centre[:, None])


def _sides(mesh: Mesh) -> tuple[NDArray[np.int32], NDArray, NDArray]:
    """The facets on the sides of the bounding box, and its two corners."""
    dim = mesh.geometry.dim
    if mesh.topology.dim != dim:
        raise SLODError("The sample must fill a box, but the mesh is a surface or a line.")
    low, high = bounding_box(mesh)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = exterior_facet_indices(mesh.topology)
    nodes = mesh.geometry.x[:, :dim][entities_to_geometry(mesh, dim - 1, facets)]
    # Loose enough for coordinates that were stored in single precision.
    on_side = np.hstack(
        [(np.abs(nodes - corner) <= 1e-6 * (high - low)).all(axis=1) for corner in (low, high)]
    )
    bare = np.flatnonzero(mesh.comm.allreduce(on_side.sum(axis=0)) == 0)
    if bare.size:
        raise SLODError(
            f"The sample must be a box along the axes, but no facet lies on the side "
            f"{'xyz'[bare[0] % dim]} = {np.r_[low, high][bare[0]]:g} of its bounding box. "
            "Cut a box out of the mesh."
        )
    return facets[on_side.any(axis=1)], low, high


def _energy_products(a: ufl.Form, fields: list[fem.Function]) -> NDArray[np.float64]:
    """The matrix of all ``a(u_i, u_j)``."""
    V = fields[0].function_space
    owned = np.array([field.x.array[: num_owned_dofs(V)] for field in fields])
    products = V.mesh.comm.allreduce(
        np.array([owned @ apply_action(a, u, Compiler()) for u in owned])
    )
    return (products + products.T) / 2
