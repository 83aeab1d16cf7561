"""What a space keeps between the questions that are put to it."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.checks import check_further_form
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.checked_cg import CheckedCG
from dolfinx_slod._fine.lobpcg import MASSLESS
from dolfinx_slod._fine.mass import checked_damping, checked_mass
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.solver import FineSolver
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._reduced.bases import TableModes, Terms
from dolfinx_slod._reduced.coarse_mass import CoarseMass
from dolfinx_slod._reduced.damping import Damping
from dolfinx_slod._reduced.growth import RITZ_VECTORS, Answer, Measured, Question, to_tolerance
from dolfinx_slod._reduced.table import Table
from dolfinx_slod._space.levels import Levels

#: The tolerance of a space that has no answers of its own.
DEFAULT_RTOL = 1e-3


@dataclass
class Mass:
    """A checked mass form at one state of its coefficients, and what has been found with it.

    Attributes:
        coarse: The mass in the SLOD space, once that has been needed.
        bounds: The error bound of the frequency of each eigenvalue that has been refined.
    """

    form: ufl.Form
    snapshot: Snapshot
    fine: FineOperator
    coarse: CoarseMass | None = None
    bounds: dict[float, float] = field(default_factory=dict)


class Model:
    """A fine system, with a table that grows or with a SLOD space. All methods are collective.

    Attributes:
        table: The vectors of a reduced space. That of a SLOD space stays empty.
    """

    def __init__(self, system: FineSystem, levels: Levels | None = None) -> None:
        self.system, self.levels, self.table = system, levels, Table(system)
        self._mass: Mass | None = None
        self._solver: FineSolver | None = None

    def tolerance(self, rtol: float | None) -> float | None:
        """The tolerance that a user's argument stands for."""
        return DEFAULT_RTOL if rtol is None and self.levels is None else rtol

    def keep(self, table: Table) -> None:
        """Make an extension of the table the present one, unless this is a SLOD space."""
        if self.levels is None:
            self.table = table

    def grown[A: Answer](self, question: Question[A], mass: Mass, rtol: float) -> Measured[A]:
        """An answer within a tolerance. A reduced space keeps the vectors that it has taken."""
        solver_for = partial(self.solver, RITZ_VECTORS, mass=mass)
        found = to_tolerance(question, self.table, solver_for, rtol)
        assert isinstance(found.answer.basis, TableModes)
        self.keep(found.answer.basis.table)
        return found

    def mass(self, form: ufl.Form) -> Mass:
        """The mass of a form. The last one is kept, until its coefficients change."""
        known, of = self._mass, self.system.form
        same = known and isinstance(form, ufl.Form) and form.equals(known.form)
        if known and same and not known.snapshot.is_stale():
            return known
        known = self._mass = None
        check_further_form(form, "mass", of.body.V, of.compiler)
        fine = checked_mass(form, of.body, of.compiler)
        self._mass = Mass(form, Snapshot(of.body.V.mesh, [form]), fine)
        return self._mass

    def coarse_mass(self, mass: Mass) -> CoarseMass:
        """A mass in the SLOD space."""
        assert self.levels is not None
        mass.coarse = mass.coarse or CoarseMass(self.levels, mass.fine)
        return mass.coarse

    def terms(self, mass: Mass, damping: Damping) -> Terms:
        """The operators of a dynamic problem."""
        of, C = self.system.form, None
        self.rigid_modes(mass)
        if damping.form is not None:
            check_further_form(damping.form, "damping", of.body.V, of.compiler)
            C = checked_damping(damping.form, of.body, of.compiler)
        return Terms(self.system.operator, C, mass.fine, damping.ratio)

    def rigid_modes(self, mass: Mass) -> NDArray:
        """The open motions as rows, orthonormal in the mass. One without mass is refused."""
        motions = self.system.null.motions
        gram = self.system.comm.allreduce(motions @ mass.fine.apply(motions).T)
        if len(masses := np.linalg.eigvalsh(gram)) and masses[0] <= MASSLESS * masses[-1]:
            raise SLODError(
                "A motion that no support holds has no mass either, so it has no frequency. Give "
                "each free piece of the body a density, or a support."
            )
        return np.linalg.solve(np.linalg.cholesky(gram), motions)

    def solver(self, work: Work, shift: float = 0.0, mass: Mass | None = None) -> CheckedCG:
        """The CG of the stiffness plus a multiple of a mass, which is soonest for this work."""
        if self.levels is not None:
            levels = self.coarse_mass(mass).shifted(shift) if mass and shift else self.levels
            return levels.refiner
        if mass and shift:
            return self.system.plus(shift, mass.fine).solver(work)
        return self.fine_solver(work)

    def fine_solver(self, work: Work) -> FineSolver:
        """Likewise, for the stiffness alone and with no SLOD space in it."""
        new = self.system.solver(work)
        if self._solver is None or new.routes[0].exactness > self._solver.routes[0].exactness:
            self._solver = new
        return self._solver
