# # A wet soil with lenses of clay, under a sudden load
#
# At first the water carries the load. It then drains through the top, quickly from the sand and
# slowly from the clay, and the soil settles.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    create_unit_square,
    locate_entities_boundary,
    meshtags,
)
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD

n, dt = (24, 0.01) if args.quick else (96, 0.002)
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))  # A stable pair, as there is no storage.
Q = fem.functionspace(mesh, ("Lagrange", 1))
clay = slod.random_inclusions((n // 2, n), radius=n / 16, fraction=0.2, seed=5)
mobility = slod.image_coefficient(mesh, clay, axes="xy", values={0: 1.0, 1: 1e-3})
material = slod.IsotropicMaterial(E=1.0, nu=0.0)

bottom, top = (locate_entities_boundary(mesh, 1, lambda x, y=y: x[1] == y) for y in (0, 1))
ds = ufl.Measure("ds", mesh, subdomain_data=meshtags(mesh, 1, np.sort(top), 1))
load = -ufl.TestFunction(V)[1] * ds(1)

# The soil is periodic in x. With `rtol=None`, the steps within one call stay in the coarse spaces.

problem = slod.PoroelasticProblem(
    V, material, 1.0, slod.diffusion_form(Q, mobility), slod.create_coarse_mesh(mesh, (6, 6)),
    bcs=[fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, bottom), V)],
    pressure_bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 1, top), Q)],
    load=load, dt=dt, periodic="x", rtol=None,
)  # fmt: skip

early, late, history = Figure((15, 4.4), layout="constrained").subplots(1, 3)
settlement, times, depths = fem.form(ufl.action(load, problem.displacement)), [], []
for k in range(13):
    p, u = problem.solve(steps=2**k)
    times.append(problem.time)
    depths.append(comm.allreduce(fem.assemble_scalar(settlement)))
    if k in (3, 7):
        plot.solution(p, label=f"pressure at t = {problem.time:.2g}", ax=early if k == 3 else late)

# Once it has drained, the soil is a plain elastic column, with a settlement of 1.

assert abs(depths[-1] - 1) < 1e-2 and (np.diff(depths) > -1e-4).all()

if comm.rank == 0:
    history.semilogx(times, depths, ".-")
    history.set(xlabel="time", ylabel="settlement")
    args.output.mkdir(parents=True, exist_ok=True)
    history.figure.savefig(path := args.output / "consolidation.png", dpi=150)
    print(f"settlement {depths[-1]:.4f} after {2**13 - 1} steps")
    print(f"wrote {path}")
