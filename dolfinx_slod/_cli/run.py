"""One run, from the case file to the results."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_slod as slod
from dolfinx_slod._cli.analyses import ANALYSES, Model, Outcome
from dolfinx_slod._cli.case.checks import check_case, check_dimension, unused_keys
from dolfinx_slod._cli.case.parse import as_document, read_case
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.comparison import compare
from dolfinx_slod._cli.conditions import create_load, create_supports
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.domain import Domain, cell_counts, create_domain, on_root
from dolfinx_slod._cli.errors import CaseError, blame, fold, listing
from dolfinx_slod._cli.output import folder, report
from dolfinx_slod._cli.output.fields import write_fields
from dolfinx_slod._cli.output.picture import draw
from dolfinx_slod._cli.physics import Diffusion, Elasticity
from dolfinx_slod._fem.geometry import bounding_box


def run(
    comm: MPI.Comm,
    path: Path,
    overrides: Sequence[str],
    *,
    output: Path | None,
    dry: bool,
    quiet: bool,
) -> None:
    """Run a case. Whatever can be refused is refused before the build."""
    console = Console(comm, quiet)
    with console.stage("setup"):
        case = comm.bcast(on_root(comm, lambda: read_case(path, overrides)))
        check_case(case)
        domain = create_domain(comm, case, path.parent)
        name = (case.output.directory or f"{path.stem}_results").replace("\\", "/")
        target, inputs = output or path.parent / os.path.expanduser(name), (path, *domain.files)
        on_root(comm, lambda: folder.check_folder(target, inputs))
        files = on_root(comm, lambda: report.checksums(inputs))
        model = _create_model(case, domain, console)
        sizes, expected = _announce(model, domain, console)
    if dry:
        return

    outcome = ANALYSES[case.problem.analysis](model, console)
    console.say("error", f"{outcome.error_estimate:.1e} (estimated, relative)")
    wanted = case.compare.fine or case.compare.coarse_fem
    comparison = compare(model, outcome, console) if wanted else None

    with folder.staged(comm, target) as scratch:
        with console.stage("output"), blame("output"):
            fields, maxima = _fields(model, domain, outcome, console)
            write_fields(scratch / folder.FIELDS, model.physics.V, fields)
            draw(scratch / folder.PICTURE, model, outcome, fields)
        content = {
            "report_version": report.REPORT_VERSION,
            "inputs": {"case": as_document(case), "overrides": list(overrides), "files": files},
            "versions": report.versions(),
            "ranks": comm.size,
            "sizes": sizes | outcome.space,
            "expected": expected,
            "timings": console.timings(),
            "peak_memory_bytes": report.peak_memory(comm),
            "error_estimate": outcome.error_estimate,
            "results": outcome.results | maxima,
            "comparison": comparison,
            "warnings": console.warnings,
        }
        on_root(comm, lambda: report.write_report(scratch / folder.REPORT, content))
    seconds = console.timings()["total"]
    console.say("wrote", f"{target}{os.sep}{{{','.join(folder.FILES)}}} after {seconds:.1f} s")


def _create_model(case: Case, domain: Domain, console: Console) -> Model:
    check_dimension(case, domain.dim)
    _check_section(case, domain)
    analysis, cells = case.problem.analysis, case.solver.coarse_cells
    physics = (Elasticity if case.problem.physics == "elasticity" else Diffusion)(domain, case)
    held = analysis != "effective_stiffness"
    bcs = create_supports(physics.V, domain, case, console) if held else []
    L = create_load(physics.V, domain, case) if analysis == "static" else None
    with blame("solver.coarse_cells"):
        coarse = slod.create_coarse_mesh(domain.mesh, None if cells == "auto" else cells)
    if unused := unused_keys(case):
        console.warn(f'analysis = "{analysis}" does not use {listing(unused)}')
    return Model(case, physics, bcs, L, coarse)


def _check_section(case: Case, domain: Domain) -> None:
    axis, position = case.output.section, case.output.section_at
    if domain.dim == 3 and axis and position is not None:
        low, high = bounding_box(domain.mesh)[:, "xyz".index(axis)]
        if not low <= position <= high:
            raise CaseError("output.section_at", f"{axis} runs from {low:g} to {high:g}")


def _announce(model: Model, domain: Domain, console: Console) -> tuple[dict[str, Any], ...]:
    """Print and return the sizes, and the expected cost of the build."""
    V, mesh = model.physics.V, domain.mesh
    cells = mesh.topology.index_map(domain.dim).size_global
    unknowns = V.dofmap.index_map.size_global * V.dofmap.bs
    extent = np.ptp(bounding_box(mesh), axis=0).tolist()
    counts = cell_counts(domain, model.case)
    with blame("solver"):
        cost = slod.estimate_cost(V, model.coarse, **model.space_options)

    box = " x ".join(f"{length:.4g}" for length in extent)
    console.say("mesh", f"{cells:,} {mesh.topology.cell_type.name} cells in a box of {box}")
    if len(counts) > 1:
        shares = (f"{name}: {count / cells:.1%}" for name, count in counts.items())
        console.say("materials", f"{listing(shares)} of the cells")
    # A crop may well lack a phase, but a label may also be mistyped.
    if absent := [name for name in counts if not counts[name] and fold(name) != "default"]:
        console.warn(f"no cell has material {listing(absent)}")
    coarse = f"about {cost.dim:,} coarse in {model.coarse.num_cells:,} coarse cells"
    console.say("unknowns", f"{unknowns:,} fine, {coarse}")
    time = f"{cost.seconds:.2g} s" if cost.seconds < 99 else f"{cost.seconds / 60:.0f} min"
    ranks = f"{mesh.comm.size} rank{'s' * (mesh.comm.size > 1)}"
    console.say("expected", f"about {time} and {cost.bytes / 2**30:.2g} GiB to build, on {ranks}")
    sizes = {
        "extent": extent,
        "fine_cells": cells,
        "cells_by_material": counts,
        "fine_unknowns": unknowns,
        "coarse_cells": model.coarse.num_cells,
    }
    return sizes, {"coarse_unknowns": cost.dim, "seconds": cost.seconds, "bytes": cost.bytes}


def _fields(
    model: Model, domain: Domain, outcome: Outcome, console: Console
) -> tuple[dict[str, fem.Function], dict[str, float]]:
    """All fields to write, and for a static analysis the maxima of those in the picture."""
    coefficient, *pictured = model.physics.pictured
    fields = {"material": domain.materials, coefficient: model.physics.coefficient}
    for suffix, u in outcome.solutions.items():
        fields |= {name + suffix: field for name, field in model.physics.fields(u).items()}
    maxima = {name: report.largest(fields[name]) for name in pictured if name in fields}
    if maxima:
        console.say("largest", ", ".join(f"{name} {value:.6g}" for name, value in maxima.items()))
        if not any(maxima.values()):
            console.warn("the solution is zero: the case has no load, and no support moves")
    return fields, {f"max_{name}": value for name, value in maxima.items()}
