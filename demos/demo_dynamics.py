# # A cantilever rings after a push, and resonates under a shaker
#
# We compute Newmark steps and a frequency sweep of a composite cantilever, in a SLOD space.
# These are its own Galerkin answers, and each comes with an estimate of its error.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD

n = 16 if args.quick else 96
mesh = create_rectangle(comm, [[0, 0], [3, 1]], (3 * n, n), CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
labels = slod.random_inclusions((3 * n, n), radius=max(n / 20, 2), fraction=0.3, seed=1)
E = slod.image_coefficient(mesh, labels, axes="xy", values={0: 1.0, 1: 20.0})
density = slod.image_coefficient(mesh, labels, axes="xy", values={0: 1.0, 1: 1.5})
material = slod.IsotropicMaterial(E=E, nu=0.3)
a, mass = slod.elasticity_form(V, material), slod.mass_form(V, density)
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), left, V)]

# One functional serves both as the force at the tip and as the output, the tip's deflection.

tip = slod.point_load(V, (3, 0.5), (0, -1))
coarse = slod.create_coarse_mesh(mesh, (6, 2) if args.quick else (18, 6))
W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=[tip], degree=1)

# The push is smooth. A much shorter one would draw a warning that it is too fast for the space.

DURATION = 20.0


def push(t):
    return np.sin(np.pi * min(t / DURATION, 1)) ** 2


steps = {"dt": 0.5, "steps": 400, "amplitude": push}
free = slod.transient_response(W, mass, tip, **steps)
damped = slod.transient_response(W, mass, tip, damping=(0.02, 0.01), **steps)

# Once the push is over, the undamped beam keeps its energy.

energy = (free.strain_energy + free.kinetic_energy)[free.times >= DURATION]
drift = np.ptp(energy) / energy[0]
assert drift < 1e-8, drift

# All frequencies of a sweep share the modes of the space. At ω = 0 we get the static deflection.

sweep = slod.harmonic_response(W, mass, tip, np.linspace(0, 1.6, 200), damping=(0.005, 0.01))
static = slod.fine_solution(a, tip, bcs=bcs)
error = slod.error_norms(sweep.displacement(0)[0], static, a).relative_energy
assert error < 2e-3, error

in_time, in_frequency, shape = Figure((8, 9), layout="constrained").subplots(3)
in_time.plot(free.times, free.evaluate(tip), label="undamped")
in_time.plot(damped.times, damped.evaluate(tip), label="Rayleigh damping")
in_time.set(xlabel="time", ylabel="deflection of the tip")
in_time.legend(loc="upper right")
in_frequency.semilogy(sweep.omega, np.abs(sweep.evaluate(tip)))
in_frequency.set(xlabel="angular frequency", ylabel="amplitude of the tip")
peak = int(np.argmax(free.strain_energy))
uh, path = free.displacement(peak), args.output / "dynamics.png"
shape.set_title(f"t = {free.times[peak]:g}", loc="left")
plot.solution(uh, color=material.von_mises(uh), label="von Mises stress", ax=shape, path=path)
if comm.rank == 0:
    print(f"energy drift {drift:.0e}")
    print(f"estimated errors: {free.error_estimate:.1e} in time, {sweep.error_estimate:.1e} swept")
    print(f"wrote {path}")
