# # A lattice with a few broken cells, saved and loaded again
#
# Equal coarse cells and patches are recognised without being declared, and computed once. So the
# space of a large lattice costs little more than that of a small one.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD

cells, pixels = (10, 8) if args.quick else (32, 16)
n = cells * pixels
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))

# Each cell is a stiff frame around a soft filler. Two cells have lost their frames.

frame = np.full((pixels, pixels), 100.0)
frame[pixels // 8 : -pixels // 8, pixels // 8 : -pixels // 8] = 1.0
moduli = np.tile(frame, (cells, cells))
for i, j in [(cells // 4, cells // 3), (cells // 2, 3 * cells // 4)]:
    moduli[i * pixels : (i + 1) * pixels, j * pixels : (j + 1) * pixels] = 1.0
E = slod.image_coefficient(mesh, moduli, axes="xy")
material = slod.IsotropicMaterial(E=E, nu=0.3)
a = slod.elasticity_form(V, material)
L = ufl.inner(fem.Constant(mesh, (0.0, -1.0)), ufl.TestFunction(V)) * ufl.dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
bcs = [fem.dirichletbc(np.zeros(2), ends, V)]

# Equal cells are only found if the coarse cells line up with the cells of the lattice.

coarse = slod.create_coarse_mesh(mesh, (cells, cells))
W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=[L], oversampling=2)
built = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W, rtol=None).solve()

# A later run, on any number of ranks, loads the space instead of building it. A file for another
# mesh, material or supports is refused.

args.output.mkdir(parents=True, exist_ok=True)
file = args.output / "lattice.slod"
W.save(file)
loaded = slod.load_coarse_space(file, a, bcs=bcs)
uh = slod.LinearProblem(a, L, bcs=bcs, coarse_space=loaded, rtol=None).solve()

assert slod.error_norms(uh, built, a).relative_energy < 1e-8
error = slod.error_norms(uh, slod.fine_solution(a, L, bcs=bcs), a).relative_energy
assert error < 1e-2, error

phases, stress = Figure((11, 4.6), layout="constrained").subplots(1, 2)
path = args.output / "lattice.png"
plot.material(E, label="Young's modulus", ax=phases)
plot.solution(uh, color=material.von_mises(uh), label="von Mises stress", ax=stress, path=path)
if comm.rank == 0:
    print(f"dimension {loaded.dim} for {2 * (n + 1) ** 2} unknowns; energy error {error:.1e}")
    print(f"wrote {file} and {path}")
