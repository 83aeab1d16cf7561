"""Biot's equations on the fine mesh, with the displacement eliminated.

With A the stiffness, B the coupling, K the flow and C the storage, the pressure's operator is
S = dt K + C + B A⁻¹ Bᵀ.
"""

from functools import cached_property, partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._body.checks import space_of
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fine.cg import NOTHING_HIDDEN, ConjugateGradients, Equations
from dolfinx_slod._fine.checked_cg import Goal
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying, dot, multiply
from dolfinx_slod._physics.materials import Material
from dolfinx_slod._space.levels import Levels

# The tolerance of the solves within a product with S, as a share of that of the solve with S.
_INNER = 0.03
# The tolerance in the search for the smallest eigenvalue, of which only the rough size is needed.
_ROUGHLY = 0.1
# The tolerance of the response to a uniform pressure, which sets the total of an undrained fluid.
_CLOSELY = 1e-4
# A sum under this share of its terms is round-off.
_CANCELLED = 1e-13
# A body cannot swell if its free dofs get under this share of the squared forces of a uniform
# pressure, as that much is round-off.
_CONFINED = 1e-20
# These only end iterations that do not converge.
_MAX_STEPS, _MAX_INNER_STEPS = 1000, 1000


class Biot:
    """The forms of Biot's equations.

    Attributes:
        dt: The time step, as a Constant.
        draining: dt K + C.
        relaxed: An approximation of S, in which a mass form replaces B A⁻¹ Bᵀ. Its weight is α²
            over the modulus under uniaxial strain.
    """

    def __init__(
        self,
        a: ufl.Form,
        material: Material,
        alpha: Any,
        flow: ufl.Form,
        storage: ufl.Form | None,
        dt: float,
    ) -> None:
        self.a, self.flow, self.storage, self._alpha = a, flow, storage, alpha
        self.V, self.Q = space_of(a), space_of(flow)
        self.dt, (q, p) = fem.Constant(self.V.mesh, float(dt)), flow.arguments()
        self.draining = self.dt * flow if storage is None else self.dt * flow + storage
        dim, v = self.V.mesh.geometry.dim, ufl.TestFunction(self.V)
        modulus = material._eigenstress(np.diag(np.eye(dim)[0]), v)[0, 0]
        compliance = alpha**2 / modulus * p * q
        self.relaxed = self.draining + compliance * ufl.dx(degree=2 * self.Q.ufl_element().degree)

    def load_of(self, pressure: Any) -> ufl.Form:
        """The load Bᵀ p that a pressure puts on the body."""
        return self._alpha * pressure * ufl.div(ufl.TestFunction(self.V)) * ufl.dx


class PressureSystem:
    """Applies S and its parts, and solves with S by CG, preconditioned with the relaxed form.

    Args:
        forms: The forms, with the time step as it is now.
        body: The fine and coarse solvers for the stiffness.
        fluid: The same for the relaxed form.
        slowest: A guess at the smallest eigenvalue of the preconditioned S, or None to compute it.

    Attributes:
        coupling: Bᵀ.
        iterations: The CG steps so far.
    """

    def __init__(self, forms: Biot, body: Levels, fluid: Levels, slowest: float | None) -> None:
        self.body, self.fluid, self.dt, self.iterations = body, fluid, float(forms.dt.value), 0
        self.coupling = _matrix(forms.load_of(ufl.TrialFunction(forms.Q)))
        self.push = partial(multiply, self.coupling)
        self.swell = partial(multiply, self.coupling.transpose(PETSc.Mat()))
        self.dot, self._slowest = partial(dot, fluid.system.comm), slowest
        self._flow = _matrix(forms.flow)
        self._storage = None if forms.storage is None else _matrix(forms.storage)
        self._one, self._size = np.ones(len(fluid.system.free)), self._flow.getSize()[0]
        self._undrained = not any_rank(fluid.system.comm, not fluid.system.free.all())
        with destroying(self._flow.getDiagonal()) as diagonal:
            leaks = np.abs(multiply(self._flow, self._one)) > _CANCELLED * diagonal.array_r
        self._sealed = self._undrained and not any_rank(fluid.system.comm, leaks.any())
        self._refuse_a_closed_vessel()

    def stored(self, p: NDArray) -> NDArray:
        """C p."""
        return 0 * p if self._storage is None else multiply(self._storage, p)

    def drained(self, p: NDArray) -> NDArray:
        """The outflow in one step, dt K p."""
        if not self._sealed:
            return self.dt * multiply(self._flow, p)
        # In a long step, round-off would lose more fluid than a small storage holds.
        flux = multiply(self._flow, p - self.dot(self._one, p) / self._size)
        return self.dt * (flux - self.dot(self._one, flux) / self._size)

    def apply(self, p: NDArray, rtol: float) -> NDArray:
        """S p, accurate enough for a solve to ``rtol``."""
        return self.drained(p) + self.stored(p) + self.swell(respond(self.body, self.push(p), rtol))

    def solve(self, r: NDArray, rtol: float) -> NDArray:
        """S⁻¹ r, to ``rtol`` in the norm of S."""
        cg = self._start(r, rtol)
        while cg.rho and cg.likely_bound(self._slowest_mode()) > rtol * np.sqrt(cg.gain):
            self._step(cg)
        return cg.u

    def top_up(self, missing: NDArray, force: NDArray) -> tuple[float, NDArray]:
        """The uniform pressure that restores the total of the fluid, and the response to it.

        With no drain, an error in that total would outlast the rest of the pressure.

        Args:
            missing: The residual of the fluid's equation.
            force: The residual of the body's equation.
        """
        if not self._undrained:
            return 0.0, 0 * force
        w, capacity = self._uniform
        total = self.dot(self._one, missing) - self.dot(w, self.body.cg.fine.effective(force))
        return total / capacity, total / capacity * w

    def _slowest_mode(self) -> float:
        """The smallest eigenvalue of the preconditioned S, found by CG on a pseudo-random load.

        A smooth load could miss it, as a wrong pressure in a soft, nearly impermeable pocket leaves
        almost no residual.
        """
        if self._slowest is None:
            cg = self._start(self.fluid.cg.fine.rough_load(), _ROUGHLY)
            while cg.rho > NOTHING_HIDDEN:
                self._step(cg)
            self._slowest = cg.ritz_value()
        return self._slowest

    @cached_property
    def _uniform(self) -> tuple[NDArray, float]:
        """The displacement under a unit pressure, and the volume of fluid that the body takes in.

        In a confined body, that volume is far less than the relaxed form predicts.
        """
        one, w = self._one, respond(self.body, self.push(self._one), _CLOSELY)
        return w, self.dot(one, self.drained(one) + self.stored(one) + self.swell(w))

    def _start(self, r: NDArray, rtol: float) -> ConjugateGradients:
        def precondition(residual: NDArray) -> NDArray:
            mean = self.dot(self._one, residual) / self._uniform[1] if self._undrained else 0.0
            return respond(self.fluid, residual, rtol) + mean

        system = Equations(
            apply=partial(self.apply, rtol=rtol),
            effective=lambda load: (
                self.fluid.system.body.periodic.average(load) * self.fluid.system.free
            ),
            dot=self.dot,
        )
        return ConjugateGradients(system, precondition, r)

    def _step(self, cg: ConjugateGradients) -> None:
        if cg.steps == _MAX_STEPS:
            raise ConvergenceError(
                f"The pressure did not converge in {_MAX_STEPS} steps. Use elements of higher "
                "degree for the displacement than for the pressure, or a longer time step."
            )
        cg.step()
        self.iterations += 1

    def _refuse_a_closed_vessel(self) -> None:
        """The mean pressure is undetermined with no drain, no storage and no room to swell."""
        if not self._sealed or self.dot(self._one, self.stored(self._one)) > 0:
            return
        forces = self.push(self._one)
        felt = self.body.system.body.periodic.average(forces) * self.body.system.free
        if self.dot(felt, felt) <= _CONFINED * self.dot(forces, forces):
            raise SLODError(
                "The fluid is sealed in a body that cannot swell, so its pressure is not "
                "determined. Give storage or pressure_bcs, or free a side."
            )


def respond(levels: Levels, load: NDArray, rtol: float) -> NDArray:
    """The response to a load with zero Dirichlet values, as an inner solve of one to ``rtol``.

    The load may be pure round-off, so on a free body it is not checked for balance.
    """
    load, cg = levels.cg.fine.effective(load), levels.cg
    if not any_rank(levels.system.comm, load.any()):
        return load
    u = cg.refine(load, cg.correct(load), Goal(_INNER * rtol, _MAX_INNER_STEPS))[0]
    return levels.system.null.centred(u)


def _matrix(form: ufl.Form) -> PETSc.Mat:
    A = assemble_matrix(Compiler().compile(form))
    A.assemble()
    return A
