# # The influence surface of a moving load
#
# A unit force wanders over a composite beam, clamped at both ends. How far does a gauge under
# the beam sink, and how much does a strain gauge there stretch, for each position of the force?
# Thousands of load cases are answered in the coarse space.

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

n = 16 if args.quick else 96
mesh = create_rectangle(comm, [[0, 0], [3, 1]], (3 * n, n), CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
labels = slod.random_inclusions((3 * n, n), radius=max(n / 20, 2), fraction=0.3, seed=1)
E = slod.image_coefficient(mesh, labels, axes="xy", values={0: 1.0, 1: 20.0})
material = slod.IsotropicMaterial(E=E, nu=0.3)
a = slod.elasticity_form(V, material)
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[0] - 1.5), 1.5))
bcs = [fem.dirichletbc(np.zeros(2), ends, V)]

# An output is any linear functional: here a displacement at a point, and a mean strain.

x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(V)
on_gauge = ufl.conditional(ufl.And(abs(x[0] - 1.5) < 0.125, x[1] < 0.125), 32.0, 0.0)
outputs = [slod.point_load(V, (1.5, 0), (0, -1)), on_gauge * v[0].dx(0) * ufl.dx]

# No small space resolves a point force at every position, and none needs to. By reciprocity, an
# output is accurate for *every* load if the space resolves the response to the output as a load.

coarse = slod.create_coarse_mesh(mesh, (12, 4) if args.quick else (24, 8))
W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=outputs)

xs, ys = np.linspace(0, 3, 3 * n // 2 + 1), np.linspace(0, 1, n // 2 + 1)
positions = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
cases = slod.LoadCases(W, slod.PointFunctionals(V, positions, direction=(0, -1)))
table = cases.evaluate(outputs)

# A whole field is computed only on request: here for the position that stretches the gauge most.
# A direct solve of that one case checks the table.

worst = int(np.argmax(table[:, 1]))
uh = cases.solution(worst)
fine = slod.fine_solution(a, slod.point_load(V, positions[worst], (0, -1)), bcs=bcs)
strain = comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(outputs[1], fine))))
error = abs(table[worst, 1] / strain - 1)
assert error < 2e-3, error

figure = Figure((8, 8), layout="constrained")
axes = figure.subplots(3)
for ax, column, name in zip(axes, table.T, ("deflection", "strain"), strict=False):
    levels = ax.contourf(xs, ys, column.reshape(len(ys), -1), 20)
    figure.colorbar(levels, ax=ax, label=name)
    ax.plot(1.5, 0, "r^", clip_on=False)
    ax.set(title=f"The {name} at the gauge, by position of the force", aspect="equal")
stress = ufl.min_value(material.von_mises(uh), 10)
path = args.output / "influence_surface.png"
plot.solution(uh, color=stress, label="von Mises stress, cut at 10", ax=axes[2], path=path)
if comm.rank == 0:
    print(f"{len(cases)} load cases in a space of dimension {W.dim}")
    print(f"estimated error {cases.error_estimate:.1e}; of the largest strain, truly {error:.1e}")
    print(f"wrote {path}")
