# # Vibration modes of a two-phase plate
#
# We find the lowest modes of an iron plate with graphite nodules, clamped on the left, in SI units.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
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

n = 32 if args.quick else 192
mesh = create_rectangle(comm, [[0, 0], [0.01, 0.01]], (n, n), CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
labels = slod.random_inclusions((n, n), radius=max(n / 30, 2), fraction=0.15, seed=2)
E = slod.image_coefficient(mesh, labels, axes="xy", values={0: 210e9, 1: 39.7e9})
density = slod.image_coefficient(mesh, labels, axes="xy", values={0: 7870.0, 1: 2250.0})
a = slod.elasticity_form(V, slod.IsotropicMaterial(E=E, nu=0.3))
mass = slod.mass_form(V, density)
left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
bcs = [fem.dirichletbc(np.zeros(2), left, V)]

# The inertia forces of a mode are smooth, so quadratic companions on small patches serve well.
# `eigenmodes` warns if a frequency is off by more than 1e-3.

coarse = slod.create_coarse_mesh(mesh, (4, 4) if args.quick else (8, 8))
W = slod.create_coarse_space(a, coarse, bcs=bcs, degree=2, oversampling=1)
eigenvalues, modes = slod.eigenmodes(W, mass, 6)
hertz = np.sqrt(eigenvalues) / (2 * np.pi)
errors = slod.frequency_errors(W, mass, eigenvalues, modes)

# A mode is the static response to its own inertia forces. A direct solve checks the highest.

fine = slod.fine_solution(a, ufl.action(mass, modes[-1]), bcs=bcs)
fine.x.array[:] *= eigenvalues[-1]
mismatch = slod.error_norms(modes[-1], fine, a).relative_energy
assert mismatch**2 / 2 < 1e-3, mismatch

path = args.output / "vibration_modes.png"
axes = Figure((12, 7), layout="constrained").subplots(2, 3).ravel()
for ax, mode, frequency in zip(axes, modes, hertz, strict=True):
    ax.set_title(f"{frequency / 1e3:.1f} kHz", loc="left")
    plot.solution(mode, ax=ax, path=path if ax is axes[-1] else None)
if comm.rank == 0:
    for frequency, error in zip(hertz, errors, strict=True):
        print(f"{frequency / 1e3:8.2f} kHz, too high by about {error:.0e}")
    print(f"wrote {path}")
