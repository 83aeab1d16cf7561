# # A bar that nothing holds
#
# Impulse excitation finds the modulus of a composite from the note of a free bar. We simulate that
# test. Beam theory turns the lowest frequency into a modulus, which we compare with the modulus
# from pulling the same bar.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    create_rectangle,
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

length, n = 20, 8 if args.quick else 32
mesh = create_rectangle(comm, [[0, 0], [length, 1]], (length * n, n), CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
labels = slod.random_inclusions((length * n, n), radius=max(n / 16, 1), fraction=0.25, seed=1)
E = slod.image_coefficient(mesh, labels, axes="xy", values={0: 1.0, 1: 5.0})
material = slod.IsotropicMaterial(E=E, nu=0.3, plane="stress")
a, mass = slod.elasticity_form(V, material), slod.mass_form(V, 1.0)

# With `free=True` there need be no supports. The first three modes are the rigid motions.

W = slod.create_coarse_space(a, slod.create_coarse_mesh(mesh), free=True, oversampling=1)
eigenvalues, modes = slod.eigenmodes(W, mass, 5, rtol=1e-3)
assert (eigenvalues[:3] == 0).all()
from_the_note = 12 * eigenvalues[3] * (length / 4.73) ** 4

# A static load must be in balance. This one pulls on both ends with a unit stress.

ends = locate_entities_boundary(mesh, 1, lambda x: np.isclose(np.abs(2 * x[0] - length), length))
ds = ufl.Measure("ds", mesh, subdomain_data=meshtags(mesh, 1, np.sort(ends), 1))
pull = ufl.dot(ufl.FacetNormal(mesh), ufl.TestFunction(V)) * ds(1)
u = slod.LinearProblem(a, pull, coarse_space=W).solve()
from_pulling = length / comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(pull, u))))
assert abs(from_the_note / from_pulling - 1) < 0.1

path = args.output / "free_body.png"
axes = Figure((11, 7), layout="constrained").subplots(3, 1)
for ax, k in zip(axes, (3, 4), strict=False):
    plot.solution(modes[k], label=f"mode at ω = {eigenvalues[k] ** 0.5:.3g}", ax=ax)
plot.solution(u, color=material.von_mises(u), label="stress when pulled", ax=axes[2], path=path)
if comm.rank == 0:
    print(f"modulus {from_the_note:.3f} from the note, and {from_pulling:.3f} from pulling")
    print(f"wrote {path}")
