"""Make dolfinx's tags, in which an entity has one number, of groups that may overlap."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._io.errors import remark
from dolfinx_slod._io.groups import Group, entity_keys, members_among
from dolfinx_slod._io.names import listing

_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def create_tags(
    mesh: Mesh, groups: list[Group], wanted: Iterable[str | int] | None
) -> tuple[dict[int, MeshTags], dict[str, PhysicalGroup]]:
    """The tags of the wanted groups by dimension, and what their names stand for. Collective."""
    top, comm = mesh.topology.dim, mesh.comm
    keys = cache(lambda dim: entity_keys(mesh, dim, cells=dim == top))
    placed: dict[int, list[tuple[int, Group, NDArray]]] = {}
    for group in _chosen(groups, wanted):
        for dim in (top - 1, 0) if group.is_node_set else (group.dim,):
            entities = members_among(group, mesh, dim, keys(dim))
            if size := comm.allreduce(np.sum(entities < mesh.topology.index_map(dim).size_local)):
                placed.setdefault(dim, []).append((size, group, entities))
                break
        if not size or (size < len(group.members) and not group.is_node_set):
            remark(
                f"{len(group.members) - size} of the {len(group.members)} elements of {group} are "
                "not part of the body's cells, and get no tag; mesh them together with it"
            )
    tags, names = {}, dict[str, PhysicalGroup]()
    for dim in sorted(placed):  # A name in several dimensions stands for the highest.
        tags[dim] = _merged(mesh, dim, len(keys(dim)), placed[dim])
        for _, group, _ in placed[dim]:
            own = filter(None, (group.name, group.alias))
            names |= dict.fromkeys(own, PhysicalGroup(dim, group.tag))
    return tags, names


def _chosen(groups: list[Group], wanted: Iterable[str | int] | None) -> list[Group]:
    if wanted is None:
        return groups
    names = [wanted] if isinstance(wanted, str | int) else list(wanted)
    for name in names:
        if not any(group.is_called(name) for group in groups):
            raise SLODError(f"tags: the file has no group {name}; use some of {listing(groups)}")
    return [group for group in groups if any(map(group.is_called, names))]


def _merged(mesh: Mesh, dim: int, count: int, placed: list[tuple[int, Group, NDArray]]) -> MeshTags:
    """Give each entity the tag of its smallest group, so that a set of all hides no other."""
    values, taken, covered = np.zeros(count, np.int32), np.zeros(count, bool), []
    for _, group, entities in sorted(placed, key=lambda entry: entry[0]):
        if abs(group.tag) >= 2**31:
            raise SLODError(f"tags: dolfinx has no tag as large as {group}; leave that group out")
        if mesh.comm.allreduce(np.sum(taken[entities] & (values[entities] != group.tag))):
            covered.append(group)
        values[entities[~taken[entities]]], taken[entities] = group.tag, True
    tags = meshtags(mesh, dim, np.flatnonzero(taken).astype(np.int32), values[taken])
    tags.name = _NAMES[mesh.topology.dim - dim]
    if covered:
        remark(
            f"groups overlap, so {tags.name} lacks part or all of {listing(covered)}; "
            "choose groups that do not with `tags`, or find each whole in the result's groups"
        )
    return tags
