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
from dolfinx_slod._cli.errors import blame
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
    def leaves_the_space_open(self) -> bool:
        """Whether only the tolerance is asked for, so that the cheapest space will do."""
        solver = self.case.solver
        chosen = solver.method, solver.oversampling, solver.degree or 0, solver.patch_solver
        return self.rtol is not None and chosen == ("enriched", "auto", 0, "auto")

    @property
    def space_options(self) -> dict[str, Any]:
        """The options that decide the size and cost of the space."""
        solver = self.case.solver
        richer = self.case.problem.analysis == "modes" and solver.method == "enriched"
        degree = int(richer and self.rtol is None) if solver.degree is None else solver.degree
        iterated = self.rtol is not None and solver.method == "enriched"
        layers = 1 if iterated and solver.oversampling == "auto" else solver.oversampling
        return {"method": solver.method, "oversampling": layers, "degree": degree}


@dataclass(frozen=True)
class Outcome:
    """Solutions by the suffix of their field names, and numbers for the report."""

    solutions: dict[str, fem.Function]
    error_estimate: float
    space: dict[str, int]
    results: dict[str, Any] = field(default_factory=dict)


def static(model: Model, console: Console) -> Outcome:
    """The response to the supports and loads."""
    a, L = model.physics.a, model.L
    common: dict[str, Any] = {"bcs": model.bcs, "rtol": model.rtol}
    with ExitStack() as stack:
        if model.leaves_the_space_open:
            with console.stage("build"), blame("solver"):
                problem = slod.LinearProblem(a, L, coarse_mesh=model.coarse, **common)
                unknowns = problem.solver.getOperators()[0].getSize()[0]
        else:
            W = _build(model, [L], console, stack)
            problem, unknowns = slod.LinearProblem(a, L, coarse_space=W, **common), W.dim
        with console.stage("solve"), blame("solver.tolerance"):
            uh = problem.solve()
            error = float(problem.error_estimate)
        if problem.factorised:
            console.say("built", "no space, as it would be too rich: the fine matrix is factorised")
        elif model.leaves_the_space_open:
            _announce(problem.coarse_space, console)
        sizes = {"coarse_unknowns": unknowns, "oversampling": 0}
        results = {"iterations": problem.iterations, "factorised": problem.factorised}
        return Outcome(
            {"": uh}, error, sizes if problem.factorised else _sizes(problem.coarse_space), results
        )


def modes(model: Model, console: Console) -> Outcome:
    """The lowest eigenpairs, refined on the fine mesh if there is a tolerance."""
    mass, count = model.physics.mass(), model.case.problem.modes
    # A rate of decay is the square of a frequency.
    power = 1 if model.case.problem.physics == "elasticity" else 2
    rtol = None if model.rtol is None else model.rtol / power
    with ExitStack() as stack:
        W = _build(model, [], console, stack)
        with console.stage("solve"), blame("problem.modes"):
            values, shapes = slod.eigenmodes(W, mass, count, tolerance=None, rtol=rtol)
            errors = slod.frequency_errors(W, mass, values, shapes) * power
        sizes = _sizes(W)
    # Refined modes meet the tolerance even where the space is too coarse to say by how much.
    errors = np.minimum(errors, model.rtol or np.inf)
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
    options = {"patch_solver": model.case.solver.patch_solver, **model.space_options}
    with console.stage("build_and_solve"), blame("problem.analysis"):
        chosen = {} if model.leaves_the_space_open else options
        found = model.physics.effective(model.coarse, rtol=model.rtol, **chosen)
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
    _announce(W, console)
    return W


def _announce(W: slod.CoarseSpace, console: Console) -> None:
    console.say("built", f"{W.dim:,} coarse unknowns, oversampling up to {W.oversampling}")


def _sizes(W: slod.CoarseSpace) -> dict[str, int]:
    return {"coarse_unknowns": int(W.dim), "oversampling": int(W.oversampling)}
