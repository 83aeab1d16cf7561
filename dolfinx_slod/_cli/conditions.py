"""Turn the supports and loads of a case into Dirichlet conditions and a linear form."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._cli.boundary import locate_nodes, locate_surface
from dolfinx_slod._cli.case.schema import Case, Support
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.domain import Domain


@dataclass(frozen=True)
class Held:
    """The condition on one component of a support, and the local nodes that it holds."""

    name: str
    axis: int
    value: float
    nodes: NDArray
    bc: fem.DirichletBC


def create_supports(
    V: fem.FunctionSpace, domain: Domain, case: Case, console: Console
) -> list[Held]:
    """The Dirichlet conditions. Where supports meet, the later one holds."""
    prescribed = np.full(fem.Function(V).x.array.reshape(-1, V.dofmap.bs).shape, np.nan)
    conditions = []
    for name, support in case.supports.items():
        key = f"supports.{name}"
        nodes = locate_nodes(V, domain, name, key)
        for axis, value in components(support).items():
            earlier = prescribed[nodes, axis]
            if V.mesh.comm.allreduce(np.any(earlier[~np.isnan(earlier)] != value), MPI.LOR):
                console.warn(f"{key}: replaces the value of an earlier support where they meet")
            prescribed[nodes, axis] = value
            space = V.sub(axis) if V.value_shape else V
            dofs = (V.dofmap.bs * nodes + axis).astype(np.int32)
            bc = fem.dirichletbc(np.float64(value), dofs, space)
            conditions.append(Held(name, axis, value, nodes, bc))
    return conditions


def components(support: Support) -> dict[int, float]:
    """The value that a support gives to each component that it holds."""
    values = support.displacement or (support.x, support.y, support.z)
    if support.value is not None:
        values = (support.value,)
    return {axis: value for axis, value in enumerate(values) if value is not None}


def create_load(V: fem.FunctionSpace, domain: Domain, case: Case, weight: Any = 1) -> ufl.Form:
    """The sum of the body load and the surface loads, times a weight."""
    mesh, v, problem = V.mesh, weight * ufl.TestFunction(V), case.problem
    if problem.body_force == "paper_smooth":
        density = slod.paper_smooth_load(mesh)
    else:
        value = problem.body_force or problem.source or np.zeros(V.value_shape)
        density = fem.Constant(mesh, np.array(value, dtype=float))
    L = ufl.inner(density, v) * ufl.dx

    surfaces = [locate_surface(domain, name, f"loads.{name}") for name in case.loads]
    for load, ds in zip(case.loads.values(), _measures(domain, surfaces), strict=True):
        traction = np.array(load.traction or load.flux or np.zeros(V.value_shape), dtype=float)
        if load.force is not None:
            area = mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ds)))
            traction += np.array(load.force) / area
        density = fem.Constant(mesh, traction)
        if load.pressure is not None:
            density -= fem.Constant(mesh, load.pressure) * ufl.FacetNormal(mesh)
        L += ufl.inner(density, v) * ds
    return L


def _measures(domain: Domain, surfaces: list[NDArray]) -> list[ufl.Measure]:
    """A measure for each surface. They may overlap, so each combination gets a tag of its own."""
    if not surfaces:
        return []
    facets = np.unique(np.concatenate(surfaces)).astype(np.int32)
    membership = list(
        zip(*(np.isin(facets, surface).tolist() for surface in surfaces), strict=True)
    )
    combinations = sorted(set().union(*domain.mesh.comm.allgather(set(membership))))
    values = np.array([combinations.index(m) + 1 for m in membership], dtype=np.int32)
    tags = meshtags(domain.mesh, domain.dim - 1, facets, values)
    ds = ufl.Measure("ds", domain=domain.mesh, subdomain_data=tags)
    return [
        ds(tuple(tag for tag, among in enumerate(combinations, 1) if among[k]))
        for k in range(len(surfaces))
    ]
