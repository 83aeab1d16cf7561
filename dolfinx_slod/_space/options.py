"""The choices that define a coarse space."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_slod._body.checks import check_between
from dolfinx_slod._errors import SLODError
from dolfinx_slod._method.method import DELTA, Method, describe

#: The default error that patches grow to meet. It is far under the error of a fine mesh.
TOLERANCE = 1e-3
# From this tolerance on, one layer with the repair is worth a try in 2D as well.
_LOOSE = 1e-2


@dataclass(frozen=True)
class Options:
    """The checked keywords of :func:`create_coarse_space`, and some internal choices.

    Attributes:
        repair: False for an enriched space of format 1, which does not hold the rigid motions.
        insist: Whether the user has named the tolerance, so that time does not end the growth.
        half_mesh: Whether the patches are approximate. Saved files know it by this name.
    """

    method: Method = Method.of("enriched")  # noqa: RUF009
    oversampling: int | str = "auto"
    degree: int = 0
    patch_solver: str = "auto"
    tolerance: float = TOLERANCE
    delta: float = DELTA
    cache_bytes: float | None = None
    free: bool = False
    periodic: str = ""
    repair: bool = True
    insist: bool = False
    half_mesh: bool = False

    def __post_init__(self) -> None:
        _check_choice("patch_solver", self.patch_solver, ("auto", "condensed", "submesh"))
        _check_choice("degree", self.degree, (0, 1, 2))
        if self.degree and callable(self.method.companions):
            raise SLODError(
                f'The method "{self.method}" makes its own companions, so degree has no effect. '
                "Leave it out."
            )
        if not isinstance(self.free, bool | np.bool_):
            raise SLODError(f"free must be True or False, not {self.free!r}.")
        m = self.oversampling
        if not (isinstance(m, str) and m == "auto") and not (is_whole(m) and int(m) >= 1):
            raise SLODError(
                f'oversampling must be "auto" or a whole number of layers, at least 1, not {m!r}.'
            )
        check_between("tolerance", self.tolerance, 0, 1)
        check_between("delta", self.delta, 0, np.inf)
        if self.cache_bytes is not None and self.cache_bytes != 0:
            check_between("cache_bytes", self.cache_bytes, 0, np.inf)

    @property
    def adaptive(self) -> bool:
        """Whether patches grow until the loads are resolved."""
        return self.oversampling == "auto"

    @property
    def repairs(self) -> bool:
        """Whether the functions are made to add up to the rigid motions."""
        return self.method.repair and self.repair

    @property
    def described(self) -> dict[str, Any]:
        """The options as numbers and text, which can be saved and sent to other ranks."""
        return vars(self) | {"method": describe(self.method)}

    def first_layers(self, dim: int) -> float:
        """The layers that every patch starts with: the fewest that could meet the tolerance."""
        if not self.adaptive:
            return int(self.oversampling)
        # In 3D one layer costs so much less than the next that it is always worth a try.
        return 1 if self.repairs and (dim == 3 or self.tolerance >= _LOOSE) else 2


def is_whole(value: object) -> bool:
    """Whether the value is an integer, and not a truth value."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check_choice(name: str, value: object, choices: tuple) -> None:
    if not (isinstance(value, str) or is_whole(value)) or value not in choices:
        raise SLODError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
