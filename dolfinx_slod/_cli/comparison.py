"""The true errors of an analysis, against solves on the fine mesh."""

import dataclasses
from typing import Any

import numpy as np

import dolfinx_slod as slod
from dolfinx_slod._cli.analyses import mode_rates
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.errors import blame
from dolfinx_slod._cli.model import Model, Outcome

# The accuracy of the reference tensor, far beyond that of any result that is compared with it.
_TENSOR_RTOL = 1e-10


def compare(model: Model, outcome: Outcome, console: Console) -> dict[str, Any]:
    """Print the error table, and return it for the report."""
    kinds = {"static": _static, "modes": _modes, "effective_stiffness": _effective}
    with console.stage("compare"), blame("compare.fine"):
        return kinds[model.case.problem.analysis](model, outcome, console)


def _static(model: Model, outcome: Outcome, console: Console) -> dict[str, Any]:
    a, solver = model.physics.a, model.case.solver
    reference = slod.fine_solution(a, model.L, bcs=model.bcs)
    solutions = {solver.method: outcome.solutions[""]}
    if model.case.compare.coarse_fem:
        with blame("compare.coarse_fem"):
            plain = slod.coarse_fem_solution(a, model.L, solver.coarse_cells, bcs=model.bcs)
        solutions["coarse_fem"] = plain
    errors = {
        name: dataclasses.asdict(slod.error_norms(u, reference, a)) for name, u in solutions.items()
    }
    header = ["against fine", "L2", "H1", "energy", "rel. L2", "rel. H1", "rel. energy"]
    rows = [[name, *(f"{e:.3e}" for e in norms.values())] for name, norms in errors.items()]
    console.table("errors", [header, *rows])
    # Readers of a report may look for the default method's errors under "enriched".
    return errors | ({"enriched": errors["auto"]} if "auto" in errors else {})


def _modes(model: Model, outcome: Outcome, console: Console) -> dict[str, Any]:
    physics, count = model.physics, model.case.problem.modes
    values, _ = slod.fine_modes(physics.a, physics.mass(), count, bcs=model.bcs)
    name, fine = mode_rates(model.case, values)
    errors = np.abs(outcome.results[name] - fine) / np.where(fine > 0, fine, np.inf)
    rows = [[str(k + 1), f"{fine[k]:.6g}", f"{errors[k]:.1e}"] for k in range(len(fine))]
    console.table("errors", [["mode", "fine", "relative error"], *rows])
    return {f"fine_{name}": fine.tolist(), "relative_errors": errors.tolist()}


def _effective(model: Model, outcome: Outcome, console: Console) -> dict[str, Any]:
    options = {"boundary": model.case.problem.boundary, "method": "fine", "rtol": _TENSOR_RTOL}
    fine = model.physics.effective(model.coarse, **options).tensor
    # A sample may have no stiffness along some axis, which must not cause a division by zero.
    sizes = np.maximum(fine.diagonal(), _TENSOR_RTOL * fine.max())
    scale = np.sqrt(np.outer(sizes, sizes))
    errors = np.abs(outcome.results["effective_tensor"] - fine) / scale
    names = outcome.results["order"]
    rows = [[n, f"{fine[k, k]:.6g}", f"{errors[k].max():.1e}"] for k, n in enumerate(names)]
    console.table("errors", [["row", "fine diagonal", "relative error"], *rows])
    return {"fine_effective_tensor": fine.tolist(), "relative_error": float(errors.max())}
