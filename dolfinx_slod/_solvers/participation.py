"""How strongly shaking supports drive each mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import check_further_form, is_function_in, require_same
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.mass import checked_mass
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.rows import batches
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._reduced.space import Space, model_of


@dataclass(frozen=True)
class Participation:
    """This is what :func:`modal_participation` finds, for modes φ and unit translations r.

    Attributes:
        factors: ``Γ = φᵀ M r / φᵀ M φ``, as [mode, direction]. Supports that accelerate by ``g``
            drive the mode's coordinate by ``q̈ + ω² q = -Γ · g``.
        effective_masses: ``(φᵀ M r)² / φᵀ M φ``, as [mode, direction]. They do not depend on the
            scale of a mode.
        total_mass: ``rᵀ M r`` for each direction. The effective masses of all modes sum to this,
            less a little that the nodes on the supports carry.
    """

    factors: NDArray[np.float64]
    effective_masses: NDArray[np.float64]
    total_mass: NDArray[np.float64]


def modal_participation(
    W: Space | fem.FunctionSpace, mass: ufl.Form, modes: Sequence[fem.Function]
) -> Participation:
    """Compute the participation factors and effective masses of modes, along each axis.

    The translations move the supports too, as ``support_acceleration`` does. A scalar problem has
    one direction. In a free body, the rigid motions take all the mass.

    Args:
        W: The space that was given to :func:`eigenmodes`; or for :func:`fine_modes`, the function
            space.
        mass: The mass form.
        modes: The modes, at any scale.
    """
    with computing():
        M = _mass_operator(W, mass)
        size, bs, total = len(M.free), M.body.bs, M.comm.allreduce
        if not isinstance(modes, Sequence) or not all(is_function_in(u, M.body.V) for u in modes):
            raise SLODError("The modes must be a list of Functions in the space of the mass form.")
        require_same(M.comm, "the number of modes", len(modes))
        translations = np.tile(np.eye(bs), size // bs)
        inertia = M.multiply(translations)
        couplings, masses = np.empty((len(modes), bs)), np.empty((len(modes), 1))
        for part in batches(len(modes)):
            shapes = np.array([u.x.array[:size] for u in modes[part]])
            couplings[part] = total(shapes @ inertia.T)
            masses[part, 0] = total(np.vecdot(shapes, M.multiply(shapes)))
    if not (sound := np.isfinite(masses) & (masses > 0)).all():
        raise SLODError(
            f"Mode {sound.argmin()} (counted from 0) moves no mass, or is not finite. Pass the "
            "modes with the mass that they were computed for."
        )
    factors = couplings / masses
    return Participation(factors, factors * couplings, total(np.vecdot(translations, inertia)))


def _mass_operator(W: Space | fem.FunctionSpace, mass: ufl.Form) -> FineOperator:
    if not isinstance(W, fem.FunctionSpace):
        return model_of(W).mass(mass).fine
    check_further_form(mass, "mass", W, Compiler())
    return checked_mass(mass, Body(W, free_dofs(W, [])), Compiler())
