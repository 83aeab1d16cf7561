"""Steps of the pressure in Biot's equations, with the displacement eliminated.

With A the stiffness, B the coupling, K the flow and C the storage, a step's change δp solves
S δp = r, where S = dt K + C + B A⁻¹ Bᵀ. Errors are thus relative to the changes.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError, SLODError, StaleSpaceError
from dolfinx_slod._fem.changes import Snapshot
from dolfinx_slod._fem.checks import space_of
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.periodic import Periodicity, parse_axes
from dolfinx_slod._fem.petsc import destroying, dot, multiply
from dolfinx_slod._fem.vectors import (
    LoadSum,
    dirichlet_data,
    free_dofs,
    num_owned_dofs,
    set_owned,
    supports_on,
)
from dolfinx_slod._fine.cg import ConjugateGradients
from dolfinx_slod._physics.coarse_flow import CoarseFlow
from dolfinx_slod._physics.materials import Material
from dolfinx_slod._solvers.linear_problem import LinearProblem

# The tolerance of the solves within a step, as a share of the step's; and at least.
_INNER, _FINEST = 0.03, 1e-9
# The preconditioned S is taken to have no eigenvalue under half of this, or of what CG has seen.
_SLOWEST = 0.1
# A change under this share of the pressure is round-off.
_NO_CHANGE = 1e-9
_MAX_STEPS = 500


class Biot:
    """The forms.

    Attributes:
        dt: The time step, as a Constant.
        draining: dt K + C.
        relaxed: S, with the compliance under uniaxial strain in place of B A⁻¹ Bᵀ.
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
        self.a, self.flow, self._alpha, self.V, self.Q = a, flow, alpha, space_of(a), space_of(flow)
        self.dt, (q, p) = fem.Constant(self.V.mesh, float(dt)), flow.arguments()
        self.draining = self.dt * flow if storage is None else self.dt * flow + storage
        dim, v = self.V.mesh.geometry.dim, ufl.TestFunction(self.V)
        modulus = material._eigenstress(np.diag(np.eye(dim)[0]), v)[0, 0]
        compliance = alpha**2 / modulus * p * q
        self.relaxed = self.draining + compliance * ufl.dx(degree=2 * self.Q.ufl_element().degree)

    def load_of(self, pressure: Any) -> ufl.Form:
        """Bᵀ p."""
        return self._alpha * pressure * ufl.div(ufl.TestFunction(self.V)) * ufl.dx


class Flow:
    """Advances ``pressure``, and keeps track of the data that the body has felt so far."""

    def __init__(
        self,
        forms: Biot,
        pressure: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        loads: list,
        pressure_bcs: Sequence[fem.DirichletBC],
        fluid_loads: list,
    ) -> None:
        self._forms, self.pressure, V, Q = forms, pressure, forms.V, forms.Q
        self._bcs, self._pressure_bcs, self.iterations = bcs, pressure_bcs, 0
        self._load = LoadSum(loads, V, Compiler(), "load")
        self._inflow = LoadSum(fluid_loads, Q, Compiler(), "fluid_load")
        self._free, self._comm = free_dofs(Q, pressure_bcs), V.mesh.comm
        self._push = _matrix(forms.load_of(ufl.TrialFunction(Q)))
        self._swell = self._push.transpose(PETSc.Mat())
        self._flow, self._draining = _matrix(forms.flow), _matrix(forms.draining)
        self._dt, self._snapshot = float(forms.dt.value), Snapshot(V.mesh, [forms.relaxed])
        self._felt = np.zeros((2, num_owned_dofs(V)))
        self._last: tuple[NDArray, NDArray, float | None] | None = None

    def solve_with(
        self, rtol: float | None, elastic: dict[str, Any], scalar: dict[str, Any]
    ) -> None:
        """Set the tolerance, and the keywords of the two kinds of :class:`LinearProblem`."""
        forms, V, Q, W = self._forms, self._forms.V, self._forms.Q, scalar.get("coarse_space")
        self._rtol, inner = rtol, max(_INNER * (rtol or 1e-2), _FINEST)
        axes = W.periodic if W else parse_axes(scalar.get("periodic"), V.mesh.geometry.dim)
        self._periodic, self._unheld = Periodicity(Q, axes), self._free
        self._free = self._periodic.average(1.0 - self._unheld) == 0
        self._force, self._source = np.zeros(num_owned_dofs(V)), np.zeros(num_owned_dofs(Q))
        self._moved = fem.Function(V)
        held = supports_on(self._moved, ~free_dofs(V, self._bcs))
        drained = supports_on(fem.Function(Q), ~self._unheld)
        self._body, self._galerkin = (
            LinearProblem(forms.a, self._force, bcs=held, rtol=r, **elastic)
            for r in (inner, inner if rtol else None)
        )
        self._relaxed = LinearProblem(
            forms.relaxed, self._source, bcs=drained, rtol=inner, **scalar
        )
        if rtol is None:
            self._coarse = CoarseFlow(elastic["coarse_space"], W, self._push, forms)
        self._refuse_a_closed_vessel()

    def advance(self, steps: int) -> None:
        """Take the steps with the present data. If that fails, nothing has changed."""
        forms, p = self._forms, self.pressure.x.array[: len(self._free)].copy()
        if float(forms.dt.value) != self._dt:
            self._dt, self._draining = float(forms.dt.value), _matrix(forms.draining)
        elif self._snapshot.is_stale():
            raise StaleSpaceError("The coefficients have changed. Create a new problem.")
        self._snapshot = Snapshot(forms.V.mesh, [forms.relaxed])
        inflow, data = (
            self._inflow.assemble(),
            [self._load.assemble(), dirichlet_data(forms.V, self._bcs)],
        )
        wanted = self._periodic.shared_values(
            dirichlet_data(forms.Q, self._pressure_bcs), ~self._unheld
        )
        lifting = np.where(self._free, 0.0, wanted - p)
        force, moved = (
            np.array(data) - self._felt + [multiply(self._push, p + lifting), 0 * data[1]]
        )
        sudden = multiply(self._draining, lifting) + self._swelling(self._galerkin, force, moved)

        def step(sudden: NDArray | float = 0.0) -> tuple[NDArray, NDArray, float | None]:
            r = self._dt * (inflow - multiply(self._flow, p)) - sudden
            if self._rtol is None:
                return r, self._coarse.change(r), None
            return r, *self._iterated(r, np.zeros(len(r)), p, self._rtol)

        last = step(sudden)
        p += lifting + last[1]
        if self._rtol is None and steps > 2:
            p += self._coarse.change(self._dt * (inflow - multiply(self._flow, p)), steps - 2)
        for _ in range(steps - 1 if self._rtol else min(steps - 1, 1)):
            last = step()
            p += last[1]
        self._last, self._felt = last, np.array([data[0] + multiply(self._push, p), data[1]])
        set_owned(self.pressure, p)

    @property
    def error_estimate(self) -> float:
        """Of the last step, relative to the whole pressure."""
        if self._last is None:
            raise SLODError("There is no solution yet. Call solve() first.")
        (r, change, error), p = self._last, self.pressure.x.array[: len(self._free)]
        if error is None:
            missed = self._iterated(r, change, p, 0.3)[0] - change
            error = self._norm(missed)
            self._last = r, change, error
        return error / self._norm(p) if error else 0.0

    def apply(self, u: NDArray) -> NDArray:
        """S times a pressure."""
        return multiply(self._draining, u) + self._swelling(
            self._body, multiply(self._push, u), 0.0
        )

    def effective(self, load: NDArray) -> NDArray:
        """What the drained and the periodic sides leave of a load."""
        return self._periodic.average(load) * self._free

    def dot(self, u: NDArray, v: NDArray) -> float:
        """The inner product over all ranks."""
        return dot(self._comm, u, v)

    def _norm(self, p: NDArray) -> float:
        return float(np.sqrt(abs(self.dot(p, self.apply(p)))))

    def _swelling(self, body: LinearProblem, force: NDArray, moved: NDArray | float) -> NDArray:
        """B u, for the response u to a force and to a motion of the supports."""
        if not any_rank(self._comm, force.any() or np.any(moved)):
            return np.zeros(len(self._free))
        self._force[:] = force
        set_owned(self._moved, moved + 0 * force)
        return multiply(self._swell, body.solve().x.array[: len(force)])

    def _precondition(self, residual: NDArray) -> NDArray:
        self._source[:] = residual
        return self._relaxed.solve().x.array[: len(residual)].copy()

    def _iterated(
        self, r: NDArray, start: NDArray, p: NDArray, rtol: float
    ) -> tuple[NDArray, float]:
        """δp by CG, to ``rtol`` times its distance from ``start``; and its error."""
        cg = ConjugateGradients(self, self._precondition, r, start)
        floor = _NO_CHANGE**2 * self.dot(p * self._draining.getDiagonal().array_r, p)
        while True:
            error = cg.rho and cg.error_bound(min(_SLOWEST, cg.ritz_values()[0]) / 2)
            if error <= rtol * np.sqrt(max(cg.gain, floor)):
                self.iterations += cg.steps
                return cg.u, error
            if cg.steps == _MAX_STEPS:
                raise ConvergenceError(
                    f"The pressure did not converge in {_MAX_STEPS} steps. Use elements of higher "
                    "degree for the displacement than for the pressure, or a longer time step."
                )
            cg.step()

    def _refuse_a_closed_vessel(self) -> None:
        """With no drain and no storage, a body that cannot swell leaves the mean pressure open."""
        if any_rank(self._comm, not self._free.all()):
            return
        one, V = np.ones(len(self._free)), self._forms.V
        stored = self.dot(one, multiply(self._draining, one))
        forces = multiply(self._push, one)
        felt = Periodicity(V, self._periodic.axes).average(forces) * free_dofs(V, self._bcs)
        with destroying(self._draining.getDiagonal()) as diagonal:
            sealed = stored <= 1e-14 * diagonal.sum()
        if sealed and self.dot(felt, felt) <= 1e-20 * self.dot(forces, forces):
            raise SLODError(
                "The fluid is sealed in a body that cannot swell, so its pressure is not "
                "determined. Give storage or pressure_bcs, or free a side."
            )


def _matrix(form: ufl.Form) -> PETSc.Mat:
    A = assemble_matrix(Compiler().compile(form))
    A.assemble()
    return A
