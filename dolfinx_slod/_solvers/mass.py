"""The mass matrices and the damping that modes and dynamics share."""

import numpy as np
import ufl

from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels


class Mass:
    """A checked mass form, as a ``fine`` operator and a ``coarse`` PETSc matrix."""

    def __init__(self, W: CoarseSpace, mass: ufl.Form) -> None:
        self.coarse = W.project(mass)
        self.fine = Levels(W).assemble(mass)
        if any_rank(self.fine.comm, (self.fine.diagonal < 0).any()):
            raise SLODError("The density is negative on a part of the mesh. Make it zero or more.")
        if (size := self.coarse.norm()) == 0:
            raise SLODError("The mass is zero wherever the body can move. Give it a density.")
        with destroying(self.coarse.copy()) as skew:
            skew.transpose()
            skew.axpy(-1.0, self.coarse)
            if skew.norm() > 1e-9 * size:
                raise SLODError("The mass form is not symmetric. Use density * inner(u, v) * dx.")

    def destroy(self) -> None:
        """Free both matrices."""
        self.coarse.destroy()
        self.fine.destroy()


def rayleigh_coefficients(damping: tuple[float, float]) -> tuple[float, float]:
    """The checked factors of the mass and of the stiffness in the damping matrix."""
    pair = np.asarray(damping, dtype=float)
    if pair.shape != (2,) or not (np.isfinite(pair) & (pair >= 0)).all():
        raise SLODError(
            f"damping must be two numbers (α, β) ≥ 0, for C = α M + β K, not {damping!r}."
        )
    return float(pair[0]), float(pair[1])
