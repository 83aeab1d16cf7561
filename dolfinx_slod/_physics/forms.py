"""The usual forms of elasticity and diffusion. They are plain UFL, and add up like any other."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_slod._errors import SLODError
from dolfinx_slod._physics.fields import ASYMMETRY, Field, as_field, as_numbers, require_scalar
from dolfinx_slod._physics.materials import Material


def elasticity_form(V: fem.FunctionSpace, material: Material, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """Return the stiffness form a(u, v) = ∫ σ(u) : ε(v) dx.

    Args:
        V: The space of displacements.
        material: An IsotropicMaterial or an AnisotropicMaterial.
        dx: The measure of the region that the material fills. For several materials, add one form
            for each ``dx(tag)``.
    """
    u, v = _arguments(V)
    return _checked(material)._energy_density(u, v) * dx


def eigenstrain_load(
    V: fem.FunctionSpace, material: Material, eigenstrain: Field, dx: ufl.Measure = ufl.dx
) -> ufl.Form:
    """Return the load of a strain that causes no stress, L(v) = ∫ (C : eigenstrain) : ε(v) dx.

    Args:
        V: The space of displacements.
        material: The material of the stiffness form.
        eigenstrain: A scalar for the same strain in all three directions, such as the thermal
            α ΔT; or a d × d or 3 × 3 tensor.
        dx: The measure of the region in which the eigenstrain acts.
    """
    _, v = _arguments(V)
    return ufl.inner(_checked(material)._eigenstress(eigenstrain, v), ufl.grad(v)) * dx


def diffusion_form(V: fem.FunctionSpace, k: Field, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """Return the form a(u, v) = ∫ k ∇u · ∇v dx, of heat conduction, Darcy flow and the like.

    Args:
        V: A scalar space.
        k: The conductivity: a scalar, or a symmetric d × d tensor.
        dx: The measure to integrate with.
    """
    u, v = _arguments(V)
    if u.ufl_shape != ():
        raise SLODError(f"Diffusion needs a scalar space, but V has the shape {u.ufl_shape}.")
    conductivity, d = as_field(k, V.mesh, "k"), V.mesh.geometry.dim
    if conductivity.ufl_shape not in ((), (d, d)):
        raise SLODError(
            f"k must be a scalar or a {d} × {d} tensor, but has shape {conductivity.ufl_shape}. "
            "To put an array on the mesh, use image_coefficient."
        )
    if (numbers := as_numbers(k, "k")) is not None:
        matrix = np.atleast_2d(numbers)
        if not np.allclose(matrix, matrix.T, rtol=0, atol=ASYMMETRY * np.abs(matrix).max()):
            raise SLODError(f"k must be symmetric, but is {numbers.tolist()}.")
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            raise SLODError(f"k must be positive, but is {numbers.tolist()}.")
    return ufl.inner(conductivity * ufl.grad(u), ufl.grad(v)) * dx


def mass_form(V: fem.FunctionSpace, density: Field = 1, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """Return the mass form m(u, v) = ∫ ρ u · v dx.

    Args:
        V: A scalar or vector space.
        density: The density ρ, or a heat capacity.
        dx: The measure to integrate with.
    """
    u, v = _arguments(V)
    require_scalar(density, "density")
    if (number := as_numbers(density, "density")) is not None and number < 0:
        raise SLODError(f"density must not be negative, but is {number:g}.")
    return as_field(density, V.mesh, "density") * ufl.inner(u, v) * dx


def buckling_form(V: fem.FunctionSpace, stress: Field, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """Return the form G(u, v) = −∫ (∇u σ) : ∇v dx of :func:`buckling_modes`.

    It is positive under compression, and ``a - G`` is the stiffness of the prestressed body.

    Args:
        V: The space of displacements.
        stress: The stress σ under the reference load, such as ``material.stress(uh)``.
        dx: The measure to integrate with.
    """
    (u, v), d = _arguments(V), V.mesh.geometry.dim
    sigma = as_field(stress, V.mesh, "stress")
    if u.ufl_shape != (d,) or sigma.ufl_shape != (d, d):
        raise SLODError(
            f"Buckling needs a displacement of shape {(d,)} and a stress of shape {(d, d)}, not "
            f"{u.ufl_shape} and {sigma.ufl_shape}. Use material.stress(uh)."
        )
    return -ufl.inner(ufl.grad(u) * sigma, ufl.grad(v)) * dx


def _arguments(V: fem.FunctionSpace) -> tuple[ufl.Argument, ufl.Argument]:
    if not isinstance(V, fem.FunctionSpace):
        raise SLODError(f"V must be a dolfinx function space, not a {type(V).__name__}.")
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def _checked(material: Material) -> Material:
    if not isinstance(material, Material):
        raise SLODError(
            "material must be an IsotropicMaterial or an AnisotropicMaterial, "
            f"not a {type(material).__name__}."
        )
    return material
