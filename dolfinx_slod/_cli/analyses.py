"""The three analyses. Each solves in a coarse space, and says what it found."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.errors import CaseError, blame
from dolfinx_slod._cli.physics import Physics

# A space need be no better than this: iterations reach a tighter tolerance for less.
_SPACE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Model:
    """All that an analysis needs."""

    case: Case
    physics: Physics
    bcs: list[fem.DirichletBC]
    L: ufl.Form | None
    coarse: slod.CoarseMesh

    @property
    def rtol(self) -> float | None:
        return None if self.case.solver.tolerance == "none" else self.case.solver.tolerance

    @property
    def space_options(self) -> dict[str, Any]:
        """The options that decide the size and cost of the space."""
        solver = self.case.solver
        richer = self.case.problem.analysis == "modes" and solver.method == "enriched"
        degree = int(richer) if solver.degree is None else solver.degree
        return {"method": solver.method, "oversampling": solver.oversampling, "degree": degree}


@dataclass(frozen=True)
class Outcome:
    """Solutions by the suffix of their field names, and numbers for the report."""

    solutions: dict[str, fem.Function]
    error_estimate: float
    space: dict[str, int]
    results: dict[str, Any] = field(default_factory=dict)


def static(model: Model, console: Console) -> Outcome:
    """The response to the supports and loads."""
    with ExitStack() as stack:
        W = _build(model, [model.L], console, stack)
        with console.stage("solve"), blame("solver.tolerance"):
            problem = slod.LinearProblem(
                model.physics.a, model.L, bcs=model.bcs, coarse_space=W, rtol=model.rtol
            )
            uh = problem.solve()
            error = float(problem.error_estimate)
        results = {"iterations": problem.iterations}
        return Outcome({"": uh}, error, _sizes(W), results)


def modes(model: Model, console: Console) -> Outcome:
    """The lowest eigenpairs. If they miss the tolerance, the space is built again for them."""
    mass, count = model.physics.mass(), model.case.problem.modes
    elastic = model.case.problem.physics == "elasticity"
    loads: list[ufl.Form] = []
    for _ in range(3 if model.case.solver.method == "enriched" else 1):
        with ExitStack() as stack:
            W = _build(model, loads, console, stack)
            with console.stage("solve"), blame("problem.modes"):
                values, shapes = slod.eigenmodes(W, mass, count, tolerance=None)
                # A rate of decay is the square of a frequency.
                errors = slod.frequency_errors(W, mass, values, shapes) * (1 if elastic else 2)
            sizes = _sizes(W)
        if model.rtol is None or errors.max() <= model.rtol:
            break
        loads = [ufl.action(mass, shape) for shape in shapes]
    else:
        amount = f"by about {errors.max():.1e}" if np.isfinite(errors.max()) else "or missing"
        raise CaseError(
            "solver.tolerance",
            f"mode {errors.argmax() + 1} is off {amount}; ask for fewer problem.modes, or raise "
            "solver.coarse_cells, solver.degree or solver.oversampling",
        )
    name, rates = mode_rates(model.case, values)
    rows = [[str(k + 1), f"{rates[k]:.6g}", f"{errors[k]:.1e}"] for k in range(count)]
    console.table("modes", [["mode", name.replace("_", " "), "estimated error"], *rows])
    results = {"eigenvalues": values.tolist(), name: rates.tolist(), "errors": errors.tolist()}
    solutions = {f"_mode_{k}": shape for k, shape in enumerate(shapes, 1)}
    return Outcome(solutions, float(errors.max()), sizes, results)


def mode_rates(case: Case, eigenvalues: NDArray) -> tuple[str, NDArray]:
    """What an eigenvalue means: cycles per time, or a rate of decay."""
    if case.problem.physics == "elasticity":
        return "frequencies", np.sqrt(eigenvalues) / (2 * np.pi)
    return "decay_rates", eigenvalues


def effective_stiffness(model: Model, console: Console) -> Outcome:
    """The apparent tensor under uniform strains, or gradients, on the sides."""
    patch_solver = model.case.solver.patch_solver
    with console.stage("build_and_solve"), blame("problem.analysis"):
        found = model.physics.effective(
            model.coarse, rtol=model.rtol, patch_solver=patch_solver, **model.space_options
        )
    names = model.physics.load_cases()
    rows = [[n, *(f"{c:.6g}" for c in row)] for n, row in zip(names, found.tensor, strict=True)]
    console.table("effective", [["", *names], *rows])
    solutions = {f"_{name}": u for name, u in zip(names, found.solutions, strict=True)}
    results = {"effective_tensor": found.tensor.tolist(), "order": names}
    return Outcome(solutions, found.error_estimate, {"coarse_unknowns": found.dim}, results)


ANALYSES = {"static": static, "modes": modes, "effective_stiffness": effective_stiffness}


def _build(model: Model, loads: list, console: Console, stack: ExitStack) -> slod.CoarseSpace:
    with console.stage("build"), blame("solver"):
        W = slod.create_coarse_space(
            model.physics.a,
            model.coarse,
            bcs=model.bcs,
            loads=loads,
            patch_solver=model.case.solver.patch_solver,
            tolerance=max(model.rtol or 0, _SPACE_TOLERANCE),
            **model.space_options,
        )
    stack.callback(W.destroy)
    console.say("built", f"{W.dim:,} coarse unknowns, oversampling up to {W.oversampling}")
    return W


def _sizes(W: slod.CoarseSpace) -> dict[str, int]:
    return {"coarse_unknowns": int(W.dim), "oversampling": int(W.oversampling)}
