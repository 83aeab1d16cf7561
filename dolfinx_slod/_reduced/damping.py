"""The ways in which a body may lose energy."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import ufl

from dolfinx_slod._errors import SLODError


@dataclass(frozen=True)
class Damping:
    """C = on_mass M + on_stiffness K + a form, or modal damping; and a loss factor on K."""

    on_mass: float = 0.0
    on_stiffness: float = 0.0
    form: ufl.Form | None = None
    ratio: float = 0.0
    loss_factor: float = 0.0

    @classmethod
    def of(cls, damping: object, ratio: object, loss_factor: object = 0.0) -> "Damping":
        """The damping that a user's arguments give. Bad ones are refused."""
        numbers = _number("damping_ratio", ratio), _number("loss_factor", loss_factor)
        if isinstance(damping, ufl.Form):
            if ratio:
                raise SLODError(
                    "damping_ratio acts on the undamped modes, which a damping form couples. Give "
                    "one of the two."
                )
            return cls(0.0, 0.0, None if damping.empty() else damping, *numbers)
        try:
            pair = np.zeros(2) if damping is None else np.asarray(damping)
            pair = pair.astype(float) if pair.dtype.kind != "c" else pair[:0]
        except (TypeError, ValueError):
            pair = np.zeros(0)
        if pair.shape != (2,) or not (np.isfinite(pair) & (pair >= 0)).all():
            raise SLODError(
                "damping must be two numbers (α, β) ≥ 0, for C = α M + β K, or a bilinear form; "
                f"not {str(damping)[:80]}. For one number, use damping_ratio or loss_factor."
            )
        return cls(float(pair[0]), float(pair[1]), None, *numbers)


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise SLODError(f"{name} must be a number ≥ 0, such as 0.02, not {value!r}.")
    return float(value)
