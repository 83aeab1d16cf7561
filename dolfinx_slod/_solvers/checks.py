"""Checks that the solvers which stay in the coarse space have in common."""

from math import isfinite

from dolfinx_slod._body.checks import check_between
from dolfinx_slod._body.vectors import dirichlet_data
from dolfinx_slod._errors import SLODError, StaleSpaceError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._space.coarse_space import CoarseSpace

RICHER_SPACE = (
    "Build the space with a higher degree, smaller coarse cells or more oversampling; and for a "
    "porous body, with create_coarse_mesh(..., connected=True)."
)


def check_tolerance(tolerance: float | None) -> None:
    """Refuse a threshold for warnings that could never, or would always, be met."""
    if tolerance is not None:
        check_between("tolerance", tolerance, 0, 1)


def how_wrong(error: float, fault: str = "off") -> str:
    """The words that state a relative error in a warning, also if the estimate is infinite."""
    return f"is {fault} by about {error:.1e}, relatively" if isfinite(error) else "may be all wrong"


def check_revision(W: CoarseSpace, revision: int) -> None:
    """Refuse to combine coarse coefficients with a basis other than their own."""
    W.check_current()
    if W.revision != revision:
        raise StaleSpaceError(
            "The coarse space has been updated since this result was set up. Compute it again."
        )


def has_dirichlet_values(W: CoarseSpace) -> bool:
    """Whether any prescribed value is not zero at present."""
    return any_rank(W.function_space.mesh.comm, dirichlet_data(W.function_space, W.bcs).any())


def require_fixed_supports(W: CoarseSpace) -> None:
    """Refuse Dirichlet values, which could mean either a preload or a shaking support."""
    if has_dirichlet_values(W):
        raise SLODError(
            "Dynamics needs zero Dirichlet values. For a static preload, solve it with "
            "LinearProblem and add it. For moving supports, solve for the relative motion, "
            "with -density × their acceleration as the load."
        )
