"""The groups of a mesh file, and where they lie in the distributed mesh."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

import basix
import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from numpy.typing import NDArray

from dolfinx_slod._io.elements import Elements
from dolfinx_slod._io.names import fold


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group or a set of a mesh file, as :func:`read_mesh` found it.

    Attributes:
        dim: The dimension of its elements.
        tag: Its number.
        name: Its name, if it has one.
        alias: A second name, such as that of an Abaqus set without its instance.
        is_set: Whether the file gives it a name and no number, so that ``tag`` is made up.
        members: For cells, their ``original_cell_index``. Else a row for each element, with the
            ``input_global_indices`` of its vertices in ascending order. All ranks have all.
    """

    dim: int
    tag: int
    name: str | None
    alias: str | None
    is_set: bool
    members: NDArray

    def __str__(self) -> str:
        if self.is_set:
            return str(self.name)
        return f"{self.tag} ({self.name})" if self.name else str(self.tag)

    @property
    def is_node_set(self) -> bool:
        """Whether it includes the edges and facets between its nodes, unlike a group of points."""
        return self.dim == 0 and self.is_set

    @cached_property
    def _spellings(self) -> set[str]:
        number = None if self.is_set else str(self.tag)
        return {fold(own) for own in (number, self.name, self.alias) if own}

    def is_called(self, name: str | int) -> bool:
        """Whether this is its number or one of its names, in any letter case."""
        return fold(str(name)) in self._spellings

    def locate(self, mesh: Mesh, dim: int | None = None) -> NDArray[np.int32]:
        """Its local entities, ghosts included, in the mesh that was read. Collective.

        For a set of nodes, these are the entities of dimension ``dim`` that have all their vertices
        in it; of facets, only the outer ones. All but cells are also found in a submesh.
        """
        dim = dim if self.is_node_set and dim is not None else self.dim
        return members_among(
            self, mesh, dim, entity_keys(mesh, dim, cells=self.dim == mesh.topology.dim)
        )


def create_groups(elements: Elements, members: dict[tuple[int, int], NDArray]) -> list[Group]:
    """The groups, from their members by (dimension, tag). Sets of one name share a new tag."""
    sets = {key: name for key in members if key[1] < 0 and (name := elements.names.get(key))}
    free = count(max([0, *(tag for _, tag in members)]) + 1)
    numbers = {name: next(free) for name in sorted(set(sets.values()))}
    return [
        Group(
            key[0],
            numbers[sets[key]] if key in sets else key[1],
            elements.names.get(key),
            elements.aliases.get(key[1]),
            key in sets,
            own,
        )
        for key, own in members.items()
    ]


def entity_keys(mesh: Mesh, dim: int, *, cells: bool) -> NDArray:
    """The local entities as ``Group.members`` has ``cells``, or else other elements. Collective."""
    topology = mesh.topology
    if cells:
        return np.asarray(topology.original_cell_index)
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_entity_permutations()
    index_map = topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    corners = len(basix.topology(mesh.basix_cell())[dim][0])
    nodes = entities_to_geometry(mesh, dim, entities)[:, :corners]
    return np.sort(np.asarray(mesh.geometry.input_global_indices)[nodes], axis=1)


def members_among(group: Group, mesh: Mesh, dim: int, keys: NDArray) -> NDArray[np.int32]:
    """The entities of a group, among those with these ``entity_keys``."""
    inside = np.isin(keys, group.members)
    found = np.flatnonzero(inside if keys.ndim == 1 else inside.all(axis=1)).astype(np.int32)
    if group.is_node_set and dim == mesh.topology.dim - 1:
        return np.intersect1d(found, exterior_facet_indices(mesh.topology))
    if group.is_node_set or keys.ndim == 1:
        return found
    wanted = set(map(tuple, group.members.tolist()))
    return found[np.array([tuple(row) in wanted for row in keys[found].tolist()], dtype=bool)]
