"""Find soft materials that stand in for pores, and warn if they spoil a result."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._body.pieces import Pieces
from dolfinx_slod._cli.conditions import create_load
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.domain import cell_field, cell_values, owned_volumes
from dolfinx_slod._cli.model import Model, Outcome
from dolfinx_slod._io.names import listing

# A filler is at most this share as stiff as the stiffest material.
_SOFT = 1.01e-3
# A piece runs through the sample if it spans more than this share of it along some axis.
_THROUGH = 0.9


def filler_cells(model: Model) -> NDArray | None:
    """A mask of the owned cells that belong to a filler, or None if there is no filler.

    A soft material counts as a matrix, not a filler, if no stiff piece runs through the sample.
    """
    mesh, stiffness = model.domain.mesh, cell_values(model.physics.coefficient)[:, 0]
    soft = stiffness <= _SOFT * mesh.comm.allreduce(stiffness.max(initial=0.0), MPI.MAX)
    if not mesh.comm.allreduce(soft.any(), MPI.LOR):
        return None
    spans = np.ptp(Pieces(mesh, ~soft).extents, axis=1) / np.ptp(bounding_box(mesh), axis=0)
    return soft if spans.max() > _THROUGH else None


def warn_of_fillers(model: Model, outcome: Outcome, soft: NDArray, console: Console) -> None:
    """Warn if most of the energy of a load, a mode or a peak lies in the ``soft`` cells."""
    domain, physics, analysis = model.domain, model.physics, model.case.problem.analysis
    if not (model.case.problem.has_inertia or (analysis == "static" and model.is_loaded)):
        return
    comm, volumes, spoiled = domain.mesh.comm, owned_volumes(domain.mesh), []
    values = outcome.results.get("eigenvalues", [1.0] * len(outcome.solutions))
    for k, u in enumerate(outcome.solutions.values()):
        energy = (
            volumes * cell_values(slod.cell_average(physics.energy_density(u), domain.mesh))[:, 0]
        )
        if comm.allreduce(energy[soft].sum() - energy[~soft].sum()) > 0 and values[k]:
            spoiled.append(k + 1)
    if not spoiled:
        return
    present = sorted(set(comm.allreduce(np.unique(domain.labels[soft]).tolist())))
    names = listing(list(model.case.materials)[k] for k in present)
    noun, several = "peak" if analysis == "harmonic" else "mode", len(spoiled) > 1
    what = f"{noun}{'s' * several} {listing(spoiled)} mostly move{'s' * (not several)}"
    if analysis == "static":
        weights = cell_field(domain.mesh, soft), 1
        on_soft, total = (_size(create_load(physics.V, domain, model.case, w)) for w in weights)
        what = f"{on_soft / (total or 1):.0%} of the load acts on, and most of its work goes into,"
    console.warn(
        f"{what} the soft material {names}; if that stands for pores, the result is not the "
        "solid's: set void = true in it"
    )


def _size(load: ufl.Form) -> float:
    """The 1-norm of the assembled load."""
    forces = fem.assemble_vector(fem.form(load))
    forces.scatter_reverse(la.InsertMode.add)
    return float(la.norm(forces, la.Norm.l1))
