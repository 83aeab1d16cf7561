"""The mass matrices and the damping that modes and dynamics share."""

from contextlib import suppress

import numpy as np
import ufl

from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.lobpcg import MASSLESS
from dolfinx_slod._solvers.pencils import ModalPencil
from dolfinx_slod._solvers.shifts import choose_shift
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.complement import CoarseModes
from dolfinx_slod._space.levels import Levels


class Mass:
    """A checked mass form on both levels of a space, with its shift and its coarse modes.

    Attributes:
        fine: The fine operator.
        coarse: The coarse matrix.
        shift: A σ with which K + σ M resolves the lower modes; mostly zero.
        bounds: The error bound of the frequency of each eigenvalue that has been refined.
    """

    @classmethod
    def of(cls, W: CoarseSpace, form: ufl.Form) -> "Mass":
        """The mass of a form. The space caches the last one, until it or the form changes."""
        levels = Levels(W)
        known = levels.kept.get(cls)
        same = known and isinstance(form, ufl.Form) and form.equals(known._form)
        if not same or levels.kept[cls]._snapshot.is_stale():
            levels.kept.pop(cls, None)
            levels.kept[cls] = cls(levels, form)
        return levels.kept[cls]

    def __init__(self, levels: Levels, form: ufl.Form) -> None:
        self.fine, self.coarse = levels.assemble_mass(form)
        self._form, self._snapshot = form, Snapshot(levels.body.V.mesh, [form])
        if self.coarse.norm() == 0:
            raise SLODError("The mass is zero wherever the space can move. Give it a density.")
        self.shift = choose_shift(levels, self.fine, self.coarse)
        self._stiffness, self._rigid = levels.stiffness, len(levels.null)
        self._modal: ModalPencil | None = None
        self.bounds: dict[float, float] = {}

    def modal(self, solves: float) -> ModalPencil | None:
        """All coarse modes, if they are known or pay for a job of so many sparse solves."""
        if self._modal is None and ModalPencil.pays(self._stiffness, solves):
            with suppress(np.linalg.LinAlgError):
                self._modal = ModalPencil(self._stiffness, self.coarse, self.shift, self._rigid)
        return self._modal

    def known_modes(self, levels: Levels, shift: float) -> CoarseModes | None:
        """The coarse modes of ``a + shift * mass``, if the space has been decomposed."""
        if (modal := self._modal) is None:
            return None
        count = int(np.sum(modal.masses > MASSLESS * modal.masses[0]))
        modes, masses = modal.modes[:count], modal.masses[:count]
        return CoarseModes(
            np.sqrt(modal.stiffnesses[:count] / masses + shift),
            lambda load: levels.comm.allreduce(modes @ levels.restrict(load)) / np.sqrt(masses),
            lambda weights: levels.prolong(weights / np.sqrt(masses) @ modes),
        )

    def shifted(self, levels: Levels, shift: float) -> Levels:
        """The levels of ``a + shift * mass``, in the same space."""
        return levels.plus(shift, self.fine, self.coarse) if shift else levels


def rayleigh_coefficients(damping: tuple[float, float]) -> tuple[float, float]:
    """The checked factors of the mass and of the stiffness in the damping matrix."""
    pair = np.asarray(damping, dtype=float)
    if pair.shape != (2,) or not (np.isfinite(pair) & (pair >= 0)).all():
        raise SLODError(
            f"damping must be two numbers (α, β) ≥ 0, for C = α M + β K, not {damping!r}."
        )
    return float(pair[0]), float(pair[1])
