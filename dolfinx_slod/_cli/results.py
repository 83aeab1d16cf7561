"""The numbers that an engineer reads off a static solution."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.sides import Side
from dolfinx_slod._cli.console import Console, point
from dolfinx_slod._cli.domain import cell_values, owned_volumes
from dolfinx_slod._cli.model import Model, Outcome

_PERCENTILES = (5, 25, 50, 75, 95, 99)
# Cells are evaluated this many at a time, to bound the memory.
_CHUNK = 2**16
# A force or a coordinate under this share of the largest is round-off, and is shown as zero.
_FORCE_NOISE, _PLACE_NOISE = 1e-12, 1e-13


def static_results(
    model: Model, outcome: Outcome, fields: dict[str, fem.Function], console: Console
) -> dict[str, Any]:
    """Print the reactions and the statistics of the solution, and return the latter."""
    forces, name = outcome.results["reactions"], list(model.physics.pictured)[-1]
    heading = list("xyz"[: model.domain.dim]) if model.physics.V.value_shape else ["inflow"]
    floor = _FORCE_NOISE * max(np.abs(force).max() for force in forces.values())
    rows = [
        [k, *(f"{x * (abs(x) > floor) + 0.0:.6g}" for x in np.ravel(f))] for k, f in forces.items()
    ]
    console.table("reactions", [["support", *heading], *rows])
    results: dict[str, Any] = {}
    if found := _apparent(model, forces):
        results[model.physics.apparent] = found[1]
        what = model.physics.apparent.partition("_")[2]
        console.say("apparent", f"{what} {found[1]:.6g} along {found[0]}, over the whole section")
    results["phases"] = _phases(model, fields, name, console)
    peak, place = _peak(model, outcome.solutions[""])
    console.say("peak", f"{name} {peak:.6g} at {point(place)}, before averaging")
    return results | {f"peak_{name}": peak, f"peak_{name}_at": place.tolist()}


def _apparent(model: Model, forces: dict[str, Any]) -> tuple[str, float] | None:
    """The axis and the mean stress over the mean strain, if only two opposite sides act."""
    V, comm, box = model.physics.V, model.domain.mesh.comm, model.domain.box
    size, x, found = box[1] - box[0], V.tabulate_dof_coordinates(), []
    for axis, length in enumerate(size):
        along = [h for h in model.supports if h.axis == (axis if V.value_shape else 0)]
        ends = []
        for side in (Side(V.mesh, axis, end) for end in (0, 1)):
            on = abs(x[:, axis] - side.position) <= side.slack
            ends.append([h for h in along if comm.allreduce(on[h.nodes].all(), MPI.LAND)])
        if len(along) == 2 and all(ends) and (gap := ends[1][0].value - ends[0][0].value):
            force = np.ravel(forces[ends[1][0].name])[along[0].axis]
            found.append(("xyz"[axis], float(force * length**2 / (gap * size.prod()))))
    return found[0] if len(found) == 1 and not model.is_loaded else None


def _phases(
    model: Model, fields: dict[str, fem.Function], name: str, console: Console
) -> dict[str, dict[str, Any]]:
    """The statistics of each material, from its cell averages weighted by volume."""
    domain, averaged = model.domain, fields[model.physics.averaged]
    comm, labels, volumes = domain.mesh.comm, domain.labels, owned_volumes(domain.mesh)
    pores, sizes = domain.pores or {}, np.linalg.norm(cell_values(fields[name]), axis=1)
    whole = comm.allreduce(volumes.sum()) + sum(pores.values()) + domain.dropped[1]
    phases: dict[str, dict[str, Any]] = {}
    for k, material in enumerate(model.case.materials or ["default"]):
        own = labels == k
        volume = comm.allreduce(volumes[own].sum())
        phases[material] = phase = {"volume_share": pores.get(material, volume) / whole}
        if volume:
            mean = comm.allreduce(volumes[own] @ cell_values(averaged)[own]) / volume
            phase[f"mean_{model.physics.averaged}"] = mean.reshape(averaged.ufl_shape).tolist()
            found = _percentiles(comm, sizes[own], volumes[own])
            phase[f"{name}_percentiles"] = dict(zip(map(str, _PERCENTILES), found, strict=True))

    axes, shown = "xyz"[: domain.dim], ("50", "95", "99")
    rows = [["material", "share", *(f"mean {a * len(averaged.ufl_shape)}" for a in axes)]]
    rows[0] += [f"{name} {shown[0]}%", *(f"{p}%" for p in shown[1:])]
    for material, phase in phases.items():
        share, *rest = phase.values()
        numbers = ["-"] * (len(axes) + len(shown))
        if rest:
            mean = np.diagonal(rest[0]) if np.ndim(rest[0]) == 2 else rest[0]
            numbers = [f"{x:.4g}" for x in (*mean[: len(axes)], *map(rest[1].get, shown))]
        rows.append([material, f"{share:.1%}", *numbers])
    console.table("phases", rows)
    return phases


def _percentiles(comm: MPI.Comm, values: NDArray, weights: NDArray) -> list[float]:
    parts, found = comm.gather((values, weights)), None
    if parts is not None:
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        found = np.percentile(values, _PERCENTILES, weights=weights, method="inverted_cdf").tolist()
    return comm.bcast(found)


def _peak(model: Model, u: fem.Function) -> tuple[float, NDArray]:
    """The largest intensity at a node of any cell, and its place."""
    mesh, degree = model.domain.mesh, model.physics.V.ufl_element().degree
    nodes = basix.create_lattice(mesh.basix_cell(), degree, basix.LatticeType.equispaced, True)
    intensity = fem.Expression(model.physics.intensity(u), np.asarray(nodes), comm=mesh.comm)
    cells, best = np.arange(len(model.domain.labels), dtype=np.int32), (-1.0, [0.0])
    for chunk in np.array_split(cells, 1 + len(cells) // _CHUNK) if len(cells) else ():
        values = intensity.eval(mesh, chunk).reshape(len(chunk), -1)
        cell, node = np.unravel_index(values.argmax(), values.shape)
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][chunk[cell]], : mesh.geometry.dim]
        place = mesh.geometry.cmaps[0].push_forward(np.asarray(nodes), x)[node]
        best = max(best, (float(values[cell, node]), place.tolist()))
    peak, where = mesh.comm.allreduce(best, MPI.MAX)
    return peak, np.where(np.abs(where) > _PLACE_NOISE * np.ptp(model.domain.box), where, 0.0)
