# # A small model for a control engineer
#
# A composite cantilever has a shaker at its tip, and a sensor halfway along. We reduce it to a few
# dozen vectors, and hand their matrices to `scipy.signal` as a state-space model.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle
from matplotlib.figure import Figure
from scipy import signal

import dolfinx_slod as slod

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
a, mass = slod.elasticity_form(V, slod.IsotropicMaterial(E=E, nu=0.3)), slod.mass_form(V)
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
shaker, sensor = (slod.point_load(V, (x, 0.5), (0, 1)) for x in (3, 1.5))
alpha, beta = 0.01, 0.01  # Rayleigh's damping

# A sweep over the band of interest grows the space until it is right in that band.

R, omega = slod.ReducedSpace(a, bcs=bcs), np.linspace(0, 4, 400)
sweep = slod.harmonic_response(R, mass, shaker, omega, damping=(alpha, beta), rtol=1e-4)

# Its matrices are PETSc's, and spread over the ranks. They are small, so each rank gathers them.


def gathered(own):
    return np.concatenate(comm.allgather(np.array(own)))


K, M = (gathered(A.getValuesCSR()[2]).reshape(A.size) for A in (R.stiffness, R.project(mass)))
f, g = (gathered(R.restrict(functional).array) for functional in (shaker, sensor))

# The state holds the coefficients of the displacement, and then those of the velocity.

zero, one, rates = np.zeros_like(K), np.eye(R.dim), np.linalg.solve(M, K)
A = np.block([[zero, one], [-rates, -alpha * one - beta * rates]])
B, C = np.append(0 * f, np.linalg.solve(M, f)), np.append(g, 0 * g)
model = signal.StateSpace(A, B[:, None], C[None], 0.0)

# SciPy integrates the model exactly in time, under a chirp. Newmark's method on the fine mesh, with
# short steps, must give the same.

times = np.linspace(0, 60, 12001)
force = signal.chirp(times, 0, times[-1], 0.4) * np.sin(np.pi * times / times[-1]) ** 2
reading = signal.lsim(model, force, times)[1]
options = {"dt": times[1], "steps": len(times) - 1, "amplitude": force, "damping": (alpha, beta)}
run = slod.transient_response(slod.ReducedSpace(a, bcs=bcs), mass, shaker, rtol=1e-4, **options)
expected = run.evaluate(sensor)[:, 0]
error = np.abs(reading - expected).max() / np.abs(expected).max()
assert error < 1e-3, error

gains = [np.abs(C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B)) for w in omega[::8]]
in_frequency, in_time = (figure := Figure((8, 6), layout="constrained")).subplots(2)
in_frequency.semilogy(omega, np.abs(sweep.evaluate(sensor)), label="harmonic_response")
in_frequency.semilogy(omega[::8], gains, "k.", label="the state-space model")
in_frequency.set(xlabel="angular frequency", ylabel="gain")
in_frequency.legend()
in_time.plot(times, expected, times[::100], reading[::100], "k.")
in_time.set(xlabel="time", ylabel="reading of the sensor")
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := args.output / "state_space.png")
    print(f"{2 * V.dofmap.index_map.size_global} unknowns became {len(A)} states")
    print(f"the model is off by {error:.1e} of the peak\nwrote {path}")
