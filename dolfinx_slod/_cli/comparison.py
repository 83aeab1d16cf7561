"""The true errors of an analysis, against direct solves on the fine mesh."""

import dataclasses
from contextlib import ExitStack
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._cli.analyses import Model, Outcome, mode_rates
from dolfinx_slod._cli.boundary import side
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.errors import blame
from dolfinx_slod._fem.eigensolver import largest_eigenpairs
from dolfinx_slod._fem.geometry import bounding_box
from dolfinx_slod._fem.solver import CheckedSolver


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
    return errors


def _modes(model: Model, outcome: Outcome, console: Console) -> dict[str, Any]:
    name, fine = mode_rates(model.case, _fine_eigenvalues(model))
    errors = np.abs(outcome.results[name] / fine - 1)
    rows = [[str(k + 1), f"{fine[k]:.6g}", f"{errors[k]:.1e}"] for k in range(len(fine))]
    console.table("errors", [["mode", "fine", "relative error"], *rows])
    return {f"fine_{name}": fine.tolist(), "relative_errors": errors.tolist()}


def _fine_eigenvalues(model: Model) -> NDArray:
    count = model.case.problem.modes
    with ExitStack() as stack:
        # No mass on the supports: their eigenvalues move to infinity.
        K = assemble_matrix(fem.form(model.physics.a), bcs=model.bcs, diag=1.0)
        M = assemble_matrix(fem.form(model.physics.mass()), bcs=model.bcs, diag=0.0)
        for matrix in (K, M):
            stack.callback(matrix.destroy)
            matrix.assemble()
        solver = CheckedSolver(K, name="direct")
        stack.callback(solver.destroy)
        return 1 / largest_eigenpairs(M, solver, count, 1e-10, 1000)[0]


def _effective(model: Model, outcome: Outcome, console: Console) -> dict[str, Any]:
    a, V = model.physics.a, model.physics.V
    mesh, dim = V.mesh, V.mesh.topology.dim
    sides = [side(mesh, axis + end) for axis in "xyz"[:dim] for end in ("min", "max")]
    dofs = fem.locate_dofs_topological(V, dim - 1, np.unique(np.concatenate(sides)))
    # The coarse solutions carry the exact values on the sides.
    fields = [
        slod.fine_solution(a, fem.Function(V), bcs=[fem.dirichletbc(u, dofs)])
        for u in outcome.solutions.values()
    ]
    products = [
        [fem.assemble_scalar(fem.form(ufl.action(ufl.action(a, u), w.copy()))) for w in fields]
        for u in fields
    ]
    fine = mesh.comm.allreduce(np.array(products)) / np.prod(np.ptp(bounding_box(mesh), axis=0))
    scale = np.sqrt(np.outer(fine.diagonal(), fine.diagonal()))
    errors = np.abs(outcome.results["effective_tensor"] - fine) / scale
    names = outcome.results["order"]
    rows = [[n, f"{fine[k, k]:.6g}", f"{errors[k].max():.1e}"] for k, n in enumerate(names)]
    console.table("errors", [["row", "fine diagonal", "relative error"], *rows])
    return {"fine_effective_tensor": fine.tolist(), "relative_error": float(errors.max())}
