"""The analyses. Each solves, with a coarse space or without, and says what it found."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.console import Console, estimated
from dolfinx_slod._cli.errors import blame
from dolfinx_slod._cli.model import Model, Outcome
from dolfinx_slod._cli.spaces import NO_SPACE, announce_space, build_space, space_sizes
from dolfinx_slod._cli.sweep import harmonic
from dolfinx_slod._fine.reference import ExactProblem, exact_modes

# What rtol = "none" means in a case with no coarse space.
_NO_RTOL = 1e-8
# An effective mass under this share of the total is shown as zero.
_MASS_NOISE = 1e-9
_ROUTES = {
    "half_mesh": "multigrid, from the mesh of half the resolution on; no SLOD space",
    "degree_1": "multigrid, from elements of degree 1 on; no SLOD space",
    "gamg": "algebraic multigrid; no SLOD space",
    "factorisation": "a factorisation of the fine matrix; no SLOD space",
    "coarse_space": "the coarse space",
}
_BOUNDARIES = {
    "kinematic": "kinematic: an upper bound, a poor one if there are pores; see problem.boundary",
    "mixed": "mixed: the tensor of the sample mirrored in each axis, which is orthotropic",
    "periodic": "periodic: the tensor of the sample repeated along each axis",
}


def static(model: Model, console: Console) -> Outcome:
    """The response to the supports and loads."""
    if model.is_fine:
        return _static_on_the_fine_mesh(model, console)
    a, L = model.physics.a, model.L
    common: dict[str, Any] = {"bcs": model.bcs, "rtol": model.rtol}
    with ExitStack() as stack:
        if model.leaves_the_space_open:
            with console.stage("build"), blame("solver"):
                problem = slod.LinearProblem(a, L, coarse_mesh=model.coarse, **common)
                announce_space(problem.coarse_space, console)
        else:
            W = build_space(model, [L], console, stack)
            problem = slod.LinearProblem(a, L, coarse_space=W, **common)
        with console.stage("solve"), blame("solver.rtol"):
            uh = problem.solve()
            error, forces = float(problem.error_estimate), problem.reactions()
        console.say("route", _ROUTES[problem.route])
        results = {"iterations": problem.iterations, "factorised": False, "route": problem.route}
        results["reactions"] = _by_support(model, forces)
        return Outcome({"": uh}, error, space_sizes(problem.coarse_space), results)


def _static_on_the_fine_mesh(model: Model, console: Console) -> Outcome:
    a, L = model.physics.a, model.L
    problem: ExactProblem | slod.LinearProblem
    with console.stage("build"), blame("solver"):
        if model.case.solver.method == "fine":
            problem = ExactProblem(a, L, model.bcs, model.rtol or _NO_RTOL)
        else:
            problem = slod.LinearProblem(a, L, bcs=model.bcs, rtol=model.rtol)
        _ = problem.solver  # Asking for it sets the preconditioner up.
    with console.stage("solve"), blame("solver.rtol"):
        uh = problem.solve() if isinstance(problem, ExactProblem) else problem.solve(reactions=True)
        forces = _by_support(model, problem.reactions())
    console.say("route", _ROUTES[problem.route])
    console.say("solved", f"in {problem.iterations} steps of CG")
    results = {"iterations": problem.iterations, "route": problem.route, "reactions": forces}
    results["factorised"] = problem.route == "factorisation"
    return Outcome({"": uh}, problem.error_estimate, NO_SPACE, results)


def _by_support(model: Model, forces: NDArray) -> dict[str, Any]:
    """Sum the reactions, which have a row for each Dirichlet condition, over each support."""
    totals = {name: np.zeros(model.physics.V.value_shape) for name in model.case.supports}
    for held, force in zip(model.supports, forces, strict=False):
        totals[held.name] += force.reshape(totals[held.name].shape)
    return {name: total.tolist() for name, total in totals.items()}


def modes(model: Model, console: Console) -> Outcome:
    """The lowest eigenpairs, refined on the fine mesh if there is a tolerance."""
    mass, count = model.physics.mass(), model.case.problem.modes
    # The library bounds the error of √λ. A rate of decay is λ itself, and has twice that error.
    power = 1 if model.case.problem.physics == "elasticity" else 2
    rtol = None if model.rtol is None else model.rtol / power
    if model.is_fine:
        with console.stage("solve"), blame("problem.modes"):
            found = exact_modes(model.physics.a, mass, count, model.bcs, rtol or _NO_RTOL)
        (values, shapes, errors, route), sizes = found, NO_SPACE
    else:
        with ExitStack() as stack:
            W = build_space(model, [], console, stack)
            with console.stage("solve"), blame("problem.modes"):
                values, shapes = slod.eigenmodes(W, mass, count, tolerance=None, rtol=rtol)
                errors = slod.frequency_errors(W, mass, values, shapes)
            sizes, route = space_sizes(W), "coarse_space"
    (name, rates), errors = mode_rates(model.case, values), errors * power
    rows = [[str(k + 1), f"{rates[k]:.6g}", estimated(errors[k])] for k in range(count)]
    console.table("modes", [["mode", name.replace("_", " "), "estimated error"], *rows])
    console.say("route", _ROUTES[route])
    results = {"eigenvalues": values.tolist(), name: rates.tolist(), "errors": errors.tolist()}
    results["route"] = route
    if model.case.problem.physics == "elasticity":
        with console.stage("solve"), blame("problem.modes"):
            participation = slod.modal_participation(model.physics.V, mass, shapes)
        results |= _effective_masses(participation, console)
    solutions = {f"_mode_{k}": shape for k, shape in enumerate(shapes, 1)}
    return Outcome(solutions, float(errors.max()), sizes, results)


def _effective_masses(found: slod.Participation, console: Console) -> dict[str, Any]:
    """Print the effective masses and their shares of the total, and return them for the report."""
    masses, total = found.effective_masses, found.total_mass
    lines = {str(k): row for k, row in enumerate(masses, 1)}
    lines |= {"sum": masses.sum(axis=0), "body": total}
    axes = "xyz"[: len(total)]
    rows = [["mode", *(f"{what} {axis}" for what in ("effective mass", "share") for axis in axes)]]
    for name, row in lines.items():
        shown = np.where(row > _MASS_NOISE * total, row, 0.0)
        rows.append([name, *(f"{m:.4g}" for m in shown), *(f"{s:.1%}" for s in shown / total)])
    console.table("masses", rows)
    return {
        "participation_factors": found.factors.tolist(),
        "effective_masses": masses.tolist(),
        "total_mass": total.tolist(),
    }


def mode_rates(case: Case, eigenvalues: NDArray) -> tuple[str, NDArray]:
    """The report's key for the eigenvalues, and their frequencies in cycles or rates of decay."""
    if case.problem.physics == "elasticity":
        return "frequencies", np.sqrt(eigenvalues) / (2 * np.pi)
    return "decay_rates", eigenvalues


def effective_stiffness(model: Model, console: Console) -> Outcome:
    """The apparent tensor under uniform mean strains, or gradients."""
    options = {"patch_solver": model.case.solver.patch_solver, **model.space_options}
    with console.stage("build_and_solve"), blame("problem.analysis"):
        chosen = {} if model.leaves_the_space_open else options
        if model.is_fine:
            chosen = {"method": "fine"} if model.case.solver.method == "fine" else {}
        boundary = model.case.problem.boundary
        found = model.physics.effective(model.coarse, boundary=boundary, rtol=model.rtol, **chosen)
    names = model.physics.load_cases()
    rows = [[n, *(f"{c:.6g}" for c in row)] for n, row in zip(names, found.tensor, strict=True)]
    console.table("effective", [["", *names], *rows])
    console.say("route", _ROUTES[found.route])
    console.say("boundary", _BOUNDARIES[boundary])
    solutions = {f"_{name}": u for name, u in zip(names, found.solutions, strict=True)}
    results: dict[str, Any] = {"effective_tensor": found.tensor.tolist(), "order": names}
    results |= {"boundary": boundary, "upper_bound": boundary == "kinematic", "route": found.route}
    sizes = NO_SPACE if model.is_fine else {"coarse_unknowns": found.dim}
    return Outcome(solutions, found.error_estimate, sizes, results)


ANALYSES = {
    "static": static,
    "modes": modes,
    "harmonic": harmonic,
    "effective_stiffness": effective_stiffness,
}
