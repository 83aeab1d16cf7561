"""Problems that the jobs share."""

import math
import os
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square

import dolfinx_slod as slod


def seconds(t):
    return f"{t:.3g} s" if t >= 0.1 else f"{1e3 * t:.3g} ms"


def break_even(our_setup, our_each, fine_setup, fine_each, unit):
    """From how many repetitions on the coarse space is the faster way."""
    if our_each >= fine_each:
        return "never" if our_setup >= fine_setup else "ahead only at first"
    return f"{max(1, math.ceil((our_setup - fine_setup) / (fine_each - our_each)))} {unit}"


def square(n):
    return create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)


def body(mesh, material, where):
    """Elasticity under the body load (1, 1), clamped ``where``."""
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    return SimpleNamespace(
        mesh=mesh,
        V=V,
        material=material,
        a=slod.elasticity_form(V, material),
        L=ufl.inner(fem.Constant(mesh, (1.0, 1.0)), ufl.TestFunction(V)) * ufl.dx,
        bcs=[fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, where), V)],
    )


def all_round(x):
    return np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)


def left(x):
    return np.isclose(x[0], 0)


def headline(n):
    """The paper's random material, clamped all round."""
    mesh = square(n)
    lam, mu = (slod.image_coefficient(mesh, field, axes="xy") for field in slod.paper_lame())
    problem = body(mesh, slod.IsotropicMaterial(lam=lam, mu=mu), all_round)
    problem.lam, problem.mu = lam, mu
    return problem


def cast_iron(n):
    """A slice of 96² pixels on n² cells, clamped on the left."""
    if shared := os.environ.get("DOLFINX_SLOD_SHARED"):
        scan = np.load(Path(shared) / "data" / "cast_iron_ggg40_100.npz")["labels"]
        name, graphite = "cast iron", scan[50, :96, :96] == 87
    else:
        name = "generated nodules"
        graphite = slod.random_inclusions((96, 96), radius=5, fraction=0.12, seed=0)
    mesh = square(n)

    def field(in_iron, in_graphite):
        return slod.image_coefficient(mesh, np.where(graphite, in_graphite, in_iron), axes="yx")

    problem = body(mesh, slod.IsotropicMaterial(E=field(210, 39.7), nu=field(0.3, 0.2225)), left)
    problem.name, problem.field = name, field
    problem.mass = slod.mass_form(problem.V, field(7.87, 2.25))
    return problem


def build(problem, boxes, **options):
    coarse = slod.create_coarse_mesh(problem.mesh, (boxes, boxes))
    return slod.create_coarse_space(problem.a, coarse, bcs=problem.bcs, **options)


def coarse_solve(problem, W, rtol=None):
    return slod.LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, coarse_space=W, rtol=rtol
    ).solve()
