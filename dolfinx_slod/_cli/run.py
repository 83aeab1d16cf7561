"""One run, from the case file to the results."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._cli.analyses import ANALYSES
from dolfinx_slod._cli.announcement import announce
from dolfinx_slod._cli.case.checks import check_case, check_dimension
from dolfinx_slod._cli.case.parse import as_document, read_case
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.comparison import compare
from dolfinx_slod._cli.console import Console, estimated
from dolfinx_slod._cli.domain import Domain, create_domain, on_root
from dolfinx_slod._cli.errors import CaseError, blame
from dolfinx_slod._cli.failures import attempt
from dolfinx_slod._cli.fillers import filler_cells, warn_of_fillers
from dolfinx_slod._cli.loose_pieces import held_solid
from dolfinx_slod._cli.model import Model, Outcome, create_model
from dolfinx_slod._cli.output import folder, report
from dolfinx_slod._cli.output.curves import draw_curves, write_curves
from dolfinx_slod._cli.output.fields import write_fields
from dolfinx_slod._cli.output.picture import draw
from dolfinx_slod._cli.results import static_results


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
    _claim_blas_buffers()
    with console.stage("setup"):
        case = comm.bcast(on_root(comm, lambda: read_case(path, overrides)))
        check_case(case)
        analysis = case.problem.analysis
        domain = create_domain(comm, case, path.parent)
        name = (case.output.directory or f"{path.stem}_results").replace("\\", "/")
        target, inputs = output or path.parent / os.path.expanduser(name), (path, *domain.files)
        on_root(comm, lambda: folder.check_folder(target, analysis, inputs))
        files = on_root(comm, lambda: report.checksums(inputs))
        if domain.warning:
            console.warn(domain.warning)
        if domain.voxel_size:
            case = replace(case, geometry=replace(case.geometry, voxel_size=domain.voxel_size))
        check_dimension(case, domain.dim)
        domain = held_solid(domain, case)
        _check_section(case, domain)
        model = create_model(case, domain, console)
        sizes, expected = announce(model, console)
    if dry:
        return

    outcome = ANALYSES[analysis](model, console)
    console.say("error", f"{estimated(outcome.error_estimate)} (estimated, relative)")
    wanted = (case.compare.fine or case.compare.coarse_fem) and analysis != "harmonic"
    comparison = compare(model, outcome, console) if wanted else None

    with folder.staged(comm, target, analysis) as scratch:
        with console.stage("output"), blame("output"):
            fields, results = _fields(model, outcome, console)
            if analysis == "static":
                results |= static_results(model, outcome, fields, console)
            if (filler := filler_cells(model)) is not None:
                warn_of_fillers(model, outcome, filler, console)
            write_fields(scratch / folder.FIELDS, model.physics.V, fields)
            picture, plot = scratch / folder.PICTURE, scratch / folder.PLOT
            if cause := _failure(
                comm, picture, lambda: draw(picture, model, outcome, fields, filler)
            ):
                console.warn(f"no picture was drawn ({cause}); view {folder.FIELDS} in ParaView")
            if outcome.curves:
                on_root(comm, lambda: write_curves(scratch / folder.CURVES, case, outcome))
                curves = partial(draw_curves, plot, case, outcome)
                if cause := _failure(comm, plot, lambda: on_root(comm, curves)):
                    console.warn(f"no curves were drawn ({cause}); they are in {folder.CURVES}")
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
            "results": outcome.results | results,
            "comparison": comparison,
            "warnings": console.warnings,
        }
        on_root(comm, lambda: report.write_report(scratch / folder.REPORT, content))
    seconds = console.timings()["total"]
    written = ",".join(name for name in folder.files_of(analysis) if (target / name).exists())
    console.say("wrote", f"{target}{os.sep}{{{written}}} after {seconds:.1f} s")


def _failure(comm: MPI.Comm, path: Path, drawing: Callable[[], None]) -> str | None:
    """Draw a picture. If that fails, leave no part of its file, and return the cause."""
    if (cause := attempt(comm, drawing)) is not None:
        on_root(comm, lambda: path.unlink(missing_ok=True))
    return cause


def _claim_blas_buffers() -> None:
    """Each OpenBLAS takes its memory on first use, and ends the process if none is left by then."""
    square = np.eye(256)
    scipy.linalg.blas.dgemm(1.0, square @ square, square)
    dense = PETSc.Mat().createDense(square.shape, array=square, comm=MPI.COMM_SELF)
    dense.matMult(dense).destroy()
    dense.destroy()


def _check_section(case: Case, domain: Domain) -> None:
    axis, position = case.output.section, case.output.section_at
    if domain.dim == 3 and axis and position is not None:
        low, high = bounding_box(domain.mesh)[:, "xyz".index(axis)]
        if not low <= position <= high:
            raise CaseError("output.section_at", f"{axis} runs from {low:g} to {high:g}")


def _fields(
    model: Model, outcome: Outcome, console: Console
) -> tuple[dict[str, fem.Function], dict[str, Any]]:
    """All fields to write, and for a static analysis the maxima of those in the picture."""
    coefficient, *pictured = model.physics.pictured
    fields = {"material": model.domain.materials, coefficient: model.physics.coefficient}
    for suffix, u in outcome.solutions.items():
        fields |= {name + suffix: field for name, field in model.physics.fields(u).items()}
    fields |= outcome.fields
    maxima = {name: report.largest(fields[name]) for name in pictured if name in fields}
    if maxima:
        console.say("largest", ", ".join(f"{name} {value:.6g}" for name, value in maxima.items()))
        if not any(maxima.values()):
            console.warn("the solution is zero: the case has no load, and no support moves")
    return fields, {f"max_{name}": value for name, value in maxima.items()}
