"""Checks that modes, dynamics and load cases have in common."""

from math import isfinite
from types import EllipsisType

from dolfinx_slod._body.checks import check_between, require_same
from dolfinx_slod._body.vectors import dirichlet_data
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._reduced.space import Space

RICHER_SPACE = (
    "Give an rtol. Or build the space with a higher degree, smaller coarse cells or more "
    "oversampling; and for a porous body, with create_coarse_mesh(..., connected=True)."
)


def check_tolerances(W: Space, **tolerances: float | None) -> None:
    """Refuse one that could never, or would always, be met; or that differs between ranks."""
    require_same(W.function_space.mesh.comm, "the tolerances", repr(tolerances))
    for name, value in tolerances.items():
        if value is not None:
            check_between(name, value, 0, 1)


def threshold(
    W: Space, warn_above: float | None, tolerance: float | EllipsisType | None, rtol: float | None
) -> float | None:
    """The error from which to warn, under either of its names. It and ``rtol`` are checked."""
    named = {"warn_above": warn_above} if tolerance is ... else {"tolerance": tolerance}
    check_tolerances(W, **named, rtol=rtol)
    return next(iter(named.values()))


def how_wrong(error: float, fault: str = "off") -> str:
    """The words that state a relative error in a warning, also if the estimate is infinite."""
    return f"is {fault} by about {error:.1e}, relatively" if isfinite(error) else "may be all wrong"


def check_revision(W: Space, revision: int) -> None:
    """Refuse to combine coefficients with a basis other than their own."""
    W.check_current()
    if W.revision != revision:
        raise StaleSpaceError(
            "The space has been updated since this result was set up. Compute it again."
        )


def has_dirichlet_values(W: Space) -> bool:
    """Whether any prescribed value is not zero at present."""
    return any_rank(W.function_space.mesh.comm, dirichlet_data(W.function_space, W.bcs).any())


def require_fixed_supports(W: Space) -> None:
    """Refuse Dirichlet values, which could mean either a preload or a shaking support."""
    if has_dirichlet_values(W):
        raise SLODError(
            "Dynamics needs zero Dirichlet values. For a static preload, solve it with "
            "LinearProblem and add it. For shaking supports, give support_acceleration."
        )
