"""Find the part of the mesh that a side or a tag names."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_slod import io
from dolfinx_slod._body.sides import Side
from dolfinx_slod._cli.domain import Domain
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.sides import box_sides, side_word
from dolfinx_slod._io.names import listing, suggest


def locate(domain: Domain, name: str, key: str) -> tuple[int, NDArray]:
    """The dimension and the local entities of a tag, or else of a side."""
    mesh, dim = domain.mesh, domain.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    if matches := [group for group in domain.groups if group.is_called(name)]:
        # Gmsh can use one number in several dimensions. The highest, that of facets, wins.
        matches = [group for group in matches if group.dim == max(g.dim for g in matches)]
        if len(matches) > 1:
            raise CaseError(key, f"may be any of the tags {listing(matches)}; use one of those")
        if not matches[0].is_node_set:
            return matches[0].dim, _tagged(domain, matches[0], key)
        for k in (dim - 1, 0):
            if mesh.comm.allreduce(len(entities := matches[0].locate(mesh, k))):
                return k, entities
        raise CaseError(key, "no vertex of the solid is in this set")

    word = side_word(name)
    if word == "all" and domain.pores is not None:
        facets = [Side(mesh, axis, end).facets() for axis in range(dim) for end in (0, 1)]
        return dim - 1, np.concatenate(facets)
    if word == "all":
        return dim - 1, exterior_facet_indices(mesh.topology)
    if dim == 3 and word in ("bottom", "top", "front", "back"):
        raise CaseError(key, "in 3D, up may be y or z; use ymin, ymax, zmin or zmax")
    sides = [*box_sides(dim), "all"]
    if word not in sides:
        hint = suggest(name, sides + [group.name for group in domain.groups if group.name])
        if not domain.groups:
            raise CaseError(key, f"no such side, and the geometry has no boundary tags; {hint}")
        hint = hint if hint.endswith("?") else f"its sides are {listing(sides)}"
        tags = listing(domain.groups)
        raise CaseError(key, f"{domain.files[-1]} has no such boundary tag, only {tags}; {hint}")
    side = Side(mesh, *box_sides(dim)[word])
    if not side.count:
        if domain.pores is not None:
            raise CaseError(key, "no solid lies on this side, so the sample does not connect to it")
        raise CaseError(key, "no facet lies flat on this side of the bounding box; use a tag")
    return dim - 1, side.checked().facets()


def locate_nodes(V: fem.FunctionSpace, domain: Domain, name: str, key: str) -> NDArray:
    """The local nodes of a tag or a side. A node set includes the edges and faces that it spans."""
    dim, entities = locate(domain, name, key)
    parts = [fem.locate_dofs_topological(V, dim, entities)]
    groups = [group for group in domain.groups if group.is_called(name)]
    if groups and all(group.is_node_set for group in groups):
        for k in range(domain.dim + 1):
            parts.append(fem.locate_dofs_topological(V, k, groups[0].locate(V.mesh, k)))
    return np.unique(np.concatenate(parts))


def surface_group(domain: Domain) -> list[io.Group]:
    """The outer surface as the tag "all", so that it can be told from the walls of pores."""
    mesh, dim = domain.mesh, domain.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    mesh.topology.create_entity_permutations()
    corners = len(basix.topology(mesh.basix_cell())[dim][0])
    nodes = entities_to_geometry(mesh, dim, exterior_facet_indices(mesh.topology))[:, :corners]
    vertices = np.asarray(mesh.geometry.input_global_indices)[nodes]
    everywhere = np.sort(np.concatenate(mesh.comm.allgather(vertices)), axis=1)
    taken = any(group.is_called("all") for group in domain.groups)
    return [] if taken else [io.Group(dim, 0, "all", None, True, everywhere)]


def _tagged(domain: Domain, group: io.Group, key: str) -> NDArray:
    mesh, total = domain.mesh, len(group.members)
    found = group.locate(mesh)
    count = mesh.comm.allreduce(int(np.sum(found < mesh.topology.index_map(group.dim).size_local)))
    if count == 0 and domain.pores is not None:
        raise CaseError(key, "no solid has this tag, so the sample does not connect to it")
    if count != total and domain.pores is None:
        raise CaseError(
            key,
            f"{total - count} of the {total} elements with this tag are not part of "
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
