"""From the mesh file of a case to the material of each cell."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod import io
from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.files import as_warning, in_case_terms, path_of
from dolfinx_slod._io.names import fold, listing


def read_regions(
    comm: MPI.Comm, geometry: Geometry, materials: list[str], folder: Path, plane: str | None
) -> tuple[io.MeshData, NDArray, str | None]:
    """The mesh, the position in ``materials`` for each of the file's cells, and any warning."""
    path = path_of(geometry.mesh or "", folder)
    with in_case_terms(geometry, path) as said:
        data = io.read_mesh(
            path,
            comm,
            scale=geometry.scale,
            facet_file=geometry.facet_file and path_of(geometry.facet_file, folder),
            tag_attribute=geometry.tag_attribute,
            tags=(),  # A case may use groups that overlap, which tags cannot hold.
        )
    if plane and (other := data.planes - {plane}):
        said.append(f'it has elements for plane {min(other)}, but problem.plane is "{plane}"')
    topology = data.mesh.topology
    regions = [group for group in data.groups if group.dim == topology.dim]
    try:
        index = _assign(materials, regions, topology.index_map(topology.dim).size_global, path)
    except CaseError as error:
        # What was not understood may be why a tag is missing.
        raise CaseError(error.args[0], ". Also, ".join([error.args[1], *said])) from error
    return data, index, as_warning(path, said)


def _assign(materials: list[str], regions: list[io.Group], count: int, path: Path) -> NDArray:
    """The material of each cell, from the cells of each tag."""
    index, default = np.full(count, -1, dtype=np.int32), None
    called: dict[str, list[io.Group]] = {}
    for group in regions:
        names = None if group.is_set else str(group.tag), group.name, group.alias
        for spelling in {fold(name) for name in names if name}:
            called.setdefault(spelling, []).append(group)
    for k, name in enumerate(materials):
        matches = [group.members for group in called.get(fold(name), [])]
        if not matches and fold(name) == "default":
            default = k
        elif len(matches) > 1:
            raise CaseError(
                f"materials.{name}",
                f"{path} has several cell tags of this name; use one of "
                f"{listing(called[fold(name)])}, "
                "or choose between attributes with geometry.tag_attribute",
            )
        elif not matches:
            raise CaseError(
                f"materials.{name}",
                f"{path} has no such cell tag; its cell tags are: {listing(regions)}; "
                "[materials.default] covers all",
            )
        elif (other := index[matches[0]].max()) >= 0:
            raise CaseError(f"materials.{name}", f"shares cells with materials.{materials[other]}")
        else:
            index[matches[0]] = k
    if default is not None:
        index[index < 0] = default
    if index.min() < 0:
        bare = [group for group in regions if index[group.members].min() < 0]
        name = "default" if not bare else str(bare[0] if bare[0].is_set else bare[0].tag)
        table = f"materials.{name}"
        what = f"cell tag {listing(bare)}" if bare else "its untagged cells"
        raise CaseError(table, f"missing; {path} has no material for {what}; add [{table}]")
    return index
