"""Print the sizes and the expected cost of a run before it starts."""

from typing import Any

import numpy as np

import dolfinx_slod as slod
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.domain import cell_counts, owned_volumes
from dolfinx_slod._cli.errors import blame
from dolfinx_slod._cli.model import Model
from dolfinx_slod._io.names import fold, listing

# Suggest a solve without a space if the build takes this many times longer, and this many seconds.
_SOONER, _LONG = 2.0, 5.0
# The cost per unknown of a run on voxels without a space: a fixed part, and a part for each solve.
_SECONDS, _SECONDS_EACH, _BYTES, _BYTES_EACH = 1.5e-5, 8e-6, 1000, 60
# A mesh from a file costs this many times as much as voxels, and a mode as much as a solve.
_UNSTRUCTURED, _SOLVES_PER_MODE = 3, 3
# A sweep over a few modes costs about so many solves. How many modes it has is not known yet.
_SWEEP = 30
# Even the smallest run takes these seconds, and these bytes on each rank.
_START, _IDLE = 2.0, 4e8


def announce(model: Model, console: Console) -> tuple[dict[str, Any], dict[str, Any]]:
    """Print and return the sizes, and the expected cost."""
    sizes = _sizes(model, console)
    V, problem, ranks = model.physics.V, model.case.problem, model.domain.mesh.comm.size
    solves = {"static": 1, "modes": _SOLVES_PER_MODE * problem.modes, "harmonic": _SWEEP}
    plain, memory = _without_a_space(model, solves.get(problem.analysis, model.domain.dim))
    where = f"on {ranks} rank{'s' * (ranks > 1)}"
    if model.coarse is None:
        console.say("unknowns", f"{sizes['fine_unknowns']:,} fine")
        console.say("expected", f"about {_time(plain)} and {memory / 2**30:.2g} GiB, {where}")
        return sizes, {"coarse_unknowns": 0, "seconds": plain, "bytes": memory}
    with blame("solver"):
        cost = slod.estimate_cost(V, model.coarse, **model.space_options)
    coarse = f"about {cost.dim:,} coarse in {model.coarse.num_cells:,} coarse cells"
    console.say("unknowns", f"{sizes['fine_unknowns']:,} fine, {coarse}")
    needs = f"{_time(cost.seconds)} and {cost.bytes / 2**30:.2g} GiB"
    console.say("expected", f"about {needs} to build, {where}")
    if cost.seconds > max(_SOONER * plain, _LONG) and problem.analysis != "harmonic":
        console.say("sooner", f'solver.method = "fine" would take about {_time(plain)}')
    return sizes, {"coarse_unknowns": cost.dim, "seconds": cost.seconds, "bytes": cost.bytes}


def _without_a_space(model: Model, solves: float) -> tuple[float, float]:
    """Estimate the seconds and the bytes of a whole run with this number of solves."""
    V, ranks = model.physics.V, model.domain.mesh.comm.size
    unknowns = V.dofmap.index_map.size_global * V.dofmap.bs
    harder = 1 if model.case.geometry.mesh is None else _UNSTRUCTURED
    seconds = (_SECONDS + _SECONDS_EACH * solves) * unknowns * harder / ranks
    return _START + seconds, (_BYTES * harder + _BYTES_EACH * solves) * unknowns + _IDLE * ranks


def _sizes(model: Model, console: Console) -> dict[str, Any]:
    V, domain, mesh = model.physics.V, model.domain, model.domain.mesh
    cells = mesh.topology.index_map(domain.dim).size_global
    extent = np.ptp(domain.box, axis=0).tolist()
    counts, pores = cell_counts(domain, model.case), domain.pores or {}
    box = " x ".join(f"{length:.4g}" for length in extent)
    console.say("mesh", f"{cells:,} {mesh.topology.cell_type.name} cells in a box of {box}")
    if len(counts) - len(pores) > 1:
        shares = (f"{name}: {n / cells:.1%}" for name, n in counts.items() if name not in pores)
        console.say("materials", f"{listing(shares)} of the cells")
    # This is only a warning: a label may be mistyped, but a crop may also just lack a phase.
    if absent := [k for k in counts if not pores.get(k, counts[k]) and fold(k) != "default"]:
        console.warn(f"no cell has material {listing(absent)}")
    sizes = {
        "extent": extent,
        "fine_cells": cells,
        "cells_by_material": counts,
        "fine_unknowns": V.dofmap.index_map.size_global * V.dofmap.bs,
        "coarse_cells": model.coarse.num_cells if model.coarse else 0,
    }
    if pores:
        (count, lost), empty = domain.dropped, sum(pores.values())
        solid = mesh.comm.allreduce(owned_volumes(mesh).sum()) + lost
        sizes |= {
            "porosity": empty / (solid + empty),
            "dropped_cells": count,
            "dropped_share": lost / solid,
        }
        console.say("pores", f"{sizes['porosity']:.1%} of the sample is void")
        if count:
            console.say("dropped", f"{count:,} loose cells, {100 * lost / solid:.3g}% of the solid")
    return sizes


def _time(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 99 else f"{seconds / 60:.0f} min"
