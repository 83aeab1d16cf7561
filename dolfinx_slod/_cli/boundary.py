"""Find the part of the mesh that a side or a tag names."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import (
    Mesh,
    entities_to_geometry,
    exterior_facet_indices,
    locate_entities_boundary,
)
from numpy.typing import NDArray

from dolfinx_slod._cli.domain import Domain
from dolfinx_slod._cli.errors import CaseError, fold, listing, suggest
from dolfinx_slod._cli.readers.mesh import Group
from dolfinx_slod._fem.geometry import bounding_box

# Axis and end.
_SIDES = {f"{a}{end}": (k, e) for k, a in enumerate("xyz") for e, end in enumerate(("min", "max"))}
_ALIASES = {"left": "xmin", "right": "xmax", "bottom": "ymin", "top": "ymax"}


def locate(domain: Domain, name: str, key: str) -> tuple[int, NDArray]:
    """The dimension and the local entities of a tag, or else of a side."""
    mesh, dim = domain.mesh, domain.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    if matches := [group for group in domain.groups if group.is_called(name)]:
        # Gmsh numbers the groups of each dimension apart: facets come first.
        matches = [group for group in matches if group.dim == max(g.dim for g in matches)]
        if len(matches) > 1:
            raise CaseError(key, f"may be any of the tags {listing(matches)}; use the number")
        return matches[0].dim, _tagged(mesh, matches[0], key)

    word = fold(name).replace("_", "")
    if word == "all":
        return dim - 1, exterior_facet_indices(mesh.topology)
    if dim == 3 and word in ("bottom", "top", "front", "back"):
        raise CaseError(key, "in 3D, up may be y or z; use ymin, ymax, zmin or zmax")
    sides = [*list(_ALIASES)[: 4 if dim == 2 else 2], *list(_SIDES)[: 2 * dim], "all"]
    if word not in sides:
        hint = suggest(name, sides + [group.name for group in domain.groups if group.name])
        if not domain.groups:
            raise CaseError(key, f"no such side, and the geometry has no boundary tags; {hint}")
        hint = hint if hint.endswith("?") else f"its sides are {listing(sides)}"
        tags = listing(domain.groups)
        raise CaseError(key, f"{domain.files[-1]} has no such boundary tag, only {tags}; {hint}")
    facets = side(mesh, _ALIASES.get(word, word))
    if not mesh.comm.allreduce(len(facets)):
        raise CaseError(key, "no facet lies flat on this side of the bounding box; use a tag")
    return dim - 1, facets


def side(mesh: Mesh, name: str) -> NDArray:
    """The facets on a side of the bounding box, such as xmin."""
    axis, end = _SIDES[name]
    ends = bounding_box(mesh)[:, axis]
    # Loose enough for coordinates that were stored in single precision.
    tolerance = 1e-6 * (ends[1] - ends[0])
    return locate_entities_boundary(
        mesh, mesh.topology.dim - 1, lambda x: abs(x[axis] - ends[end]) <= tolerance
    )


def _tagged(mesh: Mesh, group: Group, key: str) -> NDArray:
    topology = mesh.topology
    topology.create_entities(group.dim)
    topology.create_connectivity(group.dim, topology.dim)
    topology.create_entity_permutations()
    index_map = topology.index_map(group.dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes = entities_to_geometry(mesh, group.dim, entities)[:, : group.vertices.shape[1]]
    vertices = np.sort(np.asarray(mesh.geometry.input_global_indices)[nodes], axis=1)
    near = np.flatnonzero(np.isin(vertices, group.vertices).all(axis=1))
    wanted = set(map(tuple, group.vertices.tolist()))
    found = entities[[k for k in near if tuple(vertices[k].tolist()) in wanted]]
    count = mesh.comm.allreduce(int(np.sum(found < index_map.size_local)), MPI.SUM)
    if count != len(wanted):
        raise CaseError(
            key,
            f"{len(wanted) - count} of the {len(wanted)} elements with this tag are not part of "
            "the body's cells; mesh them together with it",
        )
    return found


def locate_surface(domain: Domain, name: str, key: str) -> NDArray:
    """The owned facets of a side or tag, which must lie on the outer surface."""
    dim, facets = locate(domain, name, key)
    topology = domain.mesh.topology
    if dim != domain.dim - 1:
        raise CaseError(key, f"this tag marks {('points', 'edges')[dim]}; a load needs facets")
    facets = facets[facets < topology.index_map(dim).size_local]
    inside = not np.isin(facets, exterior_facet_indices(topology)).all()
    if domain.mesh.comm.allreduce(inside, MPI.LOR):
        raise CaseError(key, "this tag has facets inside the body; a load acts on its surface")
    return facets
