"""Leave out the pores, and the pieces of solid that the conditions of a case do not hold."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.pieces import Pieces
from dolfinx_slod._cli.boundary import locate, surface_group
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.conditions import components
from dolfinx_slod._cli.domain import Domain, cell_field, owned_volumes, void_materials
from dolfinx_slod._cli.errors import CaseError

_APART = "no piece of solid, joined by faces, does; check the labels, or take another crop"


def held_solid(domain: Domain, case: Case) -> Domain:
    """The domain without its void cells and its loose pieces, if the case has pores."""
    if not (void := void_materials(case)):
        return domain
    mesh, labels, volumes = domain.mesh, domain.labels, owned_volumes(domain.mesh)
    if domain.pores is None:
        names = list(case.materials)
        pores = {names[k]: mesh.comm.allreduce(volumes[labels == k].sum()) for k in void}
        domain = replace(domain, pores=pores, groups=[*domain.groups, *surface_group(domain)])
    pieces = Pieces(mesh, ~np.isin(labels, void))
    if not pieces.count:
        raise CaseError("materials", "every cell is void; check the tags")
    sizes = pieces.total(volumes)
    if case.problem.analysis == "effective_stiffness":
        kept = pieces.carrying_load(case.problem.boundary).any(axis=1)
        if not kept.any():
            raise CaseError("geometry", f"the sample does not connect opposite sides: {_APART}")
    else:
        kept = _held_by_supports(domain, case, pieces, sizes)
    part, parents = pieces.submesh(kept)
    count = domain.dropped[0] + round(pieces.total(np.ones(len(labels)))[~kept].sum())
    dropped = count, domain.dropped[1] + float(sizes[~kept].sum())
    return replace(domain, mesh=part, materials=cell_field(part, labels[parents]), dropped=dropped)


def _held_by_supports(domain: Domain, case: Case, pieces: Pieces, sizes: NDArray) -> NDArray:
    """Mark the pieces held in every direction or strained between supports, or else just one."""
    static = case.problem.analysis == "static"
    keys = [f"supports.{name}" for name in case.supports]
    on = {key: pieces.touching(*locate(domain, key.partition(".")[2], key)) for key in keys}
    values = dict(zip(keys, map(components, case.supports.values()), strict=True))
    held = np.zeros((domain.dim if case.problem.physics == "elasticity" else 1, pieces.count), bool)
    for key in keys:
        held[[axis for axis in values[key] if axis < len(held)]] |= on[key]
    kept = held.all(axis=0)
    strained = np.zeros(pieces.count, dtype=bool)
    pairs = [
        (first, second)
        for first, second in combinations(keys, 2)
        if static
        and any(values[second].get(k, value) != value for k, value in values[first].items())
    ]
    for first, second in pairs:
        strained |= on[first] & on[second]
    if pairs and not strained.any():
        cause = f"the sample does not connect its supports, {' and '.join(pairs[0])}: {_APART}"
        raise CaseError("supports", cause)
    if not (kept := kept | strained).any():
        # Keep the largest of those held in most directions. Rounding makes equal pieces tie.
        kept[np.argmax((sizes / sizes.max()).round(9) + 2 * held.sum(axis=0))] = True
    for name in case.loads if case.problem.takes_loads else ():
        if not (kept & pieces.touching(*locate(domain, name, f"loads.{name}"))).any():
            cause = f"the sample does not connect this load to its supports: {_APART}"
            raise CaseError(f"loads.{name}", cause)
    return kept
