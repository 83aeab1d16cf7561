"""Poroelasticity on a slice of sandstone."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from accuracy_cases import MissingData, scan
from application_jobs import common
from application_jobs.common import break_even, seconds
from biot import FineBiot
from measuring import timed


def sandstone(n, pixels, *, degree=2, soft_pores=0.1, storage=0.01, dt=1e-3):
    """Pressed and drained at the top. The pores conduct 1e4 times better than the grains."""
    try:
        pores = scan("berea_sandstone_200")[100, :pixels, :pixels] == 0
    except MissingData:
        pores = slod.random_inclusions((pixels, pixels), radius=3, fraction=0.2, seed=0) == 1
    mesh = common.square(n)
    V, Q = fem.functionspace(mesh, ("P", degree, (2,))), fem.functionspace(mesh, ("P", 1))
    E, k = (
        slod.image_coefficient(mesh, np.where(pores, x, 1.0), axes="yx") for x in (soft_pores, 1e4)
    )
    bottom, top = (
        dmesh.locate_entities_boundary(mesh, 1, lambda x, y=y: x[1] == y) for y in (0, 1)
    )
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, np.sort(top), 1))
    keywords = {
        "dt": dt,
        "storage": slod.mass_form(Q, storage) if storage else None,
        "bcs": [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, bottom), V)],
        "pressure_bcs": [fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, top), Q)],
        "load": -ufl.TestFunction(V)[1] * ds(1),
    }
    return (V, slod.IsotropicMaterial(E=E, nu=0.25), 0.9, slod.diffusion_form(Q, k)), keywords


def errors(arguments, ours, exact):
    """Relative: the pressure's in L², and the displacement's in the energy."""
    V, material, _, flow = arguments
    pressure = slod.error_norms(ours[0], exact[0], flow).relative_l2
    return pressure, slod.error_norms(
        ours[1], exact[1], slod.elasticity_form(V, material)
    ).relative_energy


def poroelasticity(quick):
    n, pixels, boxes, singles, stride = (16, 16, 4, 2, 5) if quick else (256, 128, 12, 10, 100)
    arguments, keywords = sandstone(n, pixels)
    setup, fine = timed(FineBiot, *arguments, **keywords)
    coarse = slod.create_coarse_mesh(arguments[0].mesh, (boxes, boxes))
    build, ours = timed(
        slod.PoroelasticProblem, *arguments, coarse, rtol=None, oversampling=2, **keywords
    )
    yield f"sandstone, {n}², degrees 2 and 1: fine set-up", seconds(setup)
    sizes = f"{ours.elastic_space.dim} + {ours.pressure_space.dim}"
    yield f"trial run and build, {boxes} × {boxes} cells, m = 2, dimension {sizes}", seconds(build)
    worst = np.max([errors(arguments, ours.solve(), fine.solve()) for _ in range(singles)], axis=0)
    yield (
        f"largest errors of p and u in each of the first {singles} steps",
        "{:.1e}, {:.1e}".format(*worst),
    )
    (theirs, exact), (together, fields) = timed(fine.solve, stride), timed(ours.solve, stride)
    yield (
        f"a step, of {stride} at once: fine, ours",
        f"{seconds(theirs / stride)}, {seconds(together / stride)}",
    )
    yield "speed-up", f"{theirs / together:.1f}"
    yield "errors of p and u after them", "{:.1e}, {:.1e}".format(*errors(arguments, fields, exact))
    yield "break-even", break_even(build, together / stride, setup, theirs / stride, "steps")
