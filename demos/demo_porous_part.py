# # Many questions to one porous part
#
# A block of foam is clamped on one side. We ask for its modes, a frequency sweep and a long
# transient, each to a relative error of 1e-3. For the lowest modes a few vectors that span the
# whole body do better than patches, so this uses a `ReducedSpace`, and no SLOD.

import argparse
import time
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD
n, count, steps = (16, 4, 400) if args.quick else (48, 20, 2000)

# The foam is 30 % solid, and its pores are not meshed. The load is its own weight.

field = gaussian_filter(np.random.default_rng(31).normal(size=(n, n, n)), 2.2)
mesh = slod.voxel_mesh(comm, 1 * (field > np.quantile(field, 0.7)), axes="xyz", void=0).mesh
V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
a, mass = slod.elasticity_form(V, slod.IsotropicMaterial(E=1.0, nu=0.3)), slod.mass_form(V)
weight = -ufl.TestFunction(V)[1] * ufl.dx
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.5), V)]

# The space starts empty. Each question adds the vectors that it needs, and later ones use them.

R = slod.ReducedSpace(a, bcs=bcs)


@contextmanager
def reporting(name):
    start = time.perf_counter()
    yield
    if comm.rank == 0:
        print(f"{name:10} {time.perf_counter() - start:5.1f} s, and {R.dim} vectors so far")


with reporting("modes"):
    values, modes = slod.eigenmodes(R, mass, count)
natural = np.sqrt(values)
omega, period = np.linspace(0, natural[count // 2], 400), 2 * np.pi / natural[0]

with reporting("sweep"):
    sweep = slod.harmonic_response(R, mass, weight, omega, damping_ratio=0.01)

times = period / 200 * np.arange(steps + 1)
ramp = np.sin(np.pi / 2 * np.minimum(4 * times / period, 1)) ** 2
with reporting("transient"):
    options = {"dt": times[1], "steps": steps, "amplitude": ramp, "damping_ratio": 0.01}
    run = slod.transient_response(R, mass, weight, **options)

# Two solves on the fine mesh check the results. At ω = 0 the sweep is the static deflection, and a
# mode is the static response to its own inertia forces.

static = slod.fine_solution(a, weight, bcs=bcs)
error = slod.error_norms(sweep.displacement(0)[0], static, a).relative_energy
assert error < 1e-3, error
response = slod.fine_solution(a, ufl.action(mass, modes[-1]), bcs=bcs)
response.x.array[:] *= values[-1]
assert slod.error_norms(modes[-1], response, a).relative_energy ** 2 / 2 < 1e-3

figure = Figure((11, 6), layout="constrained")
axes = figure.subplot_mosaic([["mode", "sweep"], ["mode", "time"]])
axes["sweep"].semilogy(omega, np.abs(sweep.evaluate(weight)))
axes["sweep"].set(xlabel="angular frequency", ylabel="amplitude of the load's work")
axes["time"].plot(run.times / period, run.evaluate(weight))
axes["time"].set(xlabel="time, in periods of the first mode", ylabel="work of the load")
axes["mode"].set_title("The first mode", loc="left")
plot.solution(modes[0], ax=axes["mode"], path=(path := args.output / "porous_part.png"))
if comm.rank == 0:
    print(f"{3 * V.dofmap.index_map.size_global} unknowns")
    print(f"estimated errors: {sweep.error_estimate:.1e} swept, {run.error_estimate:.1e} in time")
    print(f"wrote {path}")
