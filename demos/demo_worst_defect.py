# # Where does a defect hurt most?
#
# A small soft spot is moved through a composite under tension. After each move, `W.update()`
# finds the changed cells and rebuilds only the patches around them.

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

n, places, size = (32, 2, 3) if args.quick else (96, 6, 5)
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
labels = slod.random_inclusions((n, n), radius=n / 20, fraction=0.35, seed=5)
intact = np.where(labels, 20.0, 1.0)
E = slod.image_coefficient(mesh, intact, axes="xy")
material = slod.IsotropicMaterial(E=E, nu=0.3)
a = slod.elasticity_form(V, material)
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), left, V)]
x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(V)
L = ufl.conditional(x[0] > 1 - 1e-9, 1.0, 0.0) * v[0] * ufl.ds

coarse = slod.create_coarse_mesh(mesh, (8, 8) if args.quick else (16, 16))
W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=[L], oversampling=2)
problem = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W)

# The measure of harm is the compliance, the work of the load. Its error is the square of the
# solution's, so even small differences are meaningful.

uh = problem.solve()
work = fem.form(ufl.action(L, uh))
intact_compliance = comm.allreduce(fem.assemble_scalar(work))


def solve_with_defect(i, j):
    """Put the defect's corner at pixel (i, j). Return the harm and the count of new patches."""
    damaged = intact.copy()
    damaged[i : i + size, j : j + size] = 1e-3
    E.x.array[:] = slod.image_coefficient(mesh, damaged, axes="xy").x.array
    rebuilt = W.update()
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(work)) / intact_compliance - 1, rebuilt


corners = ((np.arange(places) + 0.5) * n / places - size / 2).astype(int)
harm, rebuilt = np.transpose([[solve_with_defect(i, j) for j in corners] for i in corners])
row, column = np.unravel_index(np.argmax(harm), harm.shape)
solve_with_defect(corners[column], corners[row])

error = slod.error_norms(uh, slod.fine_solution(a, L, bcs=bcs), a).relative_energy
assert error < 1.5e-3, error
assert harm.min() > 0 and rebuilt.mean() < coarse.num_cells

figure = Figure((15, 4.4), layout="constrained")
phases, survey, stress = figure.subplots(1, 3)
image = survey.imshow(100 * harm, origin="lower", extent=(0, 1, 0, 1), cmap="magma")
figure.colorbar(image, ax=survey, label="rise in compliance in %, by place of the defect")
worst = (corners[[column, row]] + size / 2) / n
survey.plot(*worst, "c+", markersize=12)
path = args.output / "worst_defect.png"
plot.material(E, label="Young's modulus, with the worst defect", ax=phases)
von_mises = material.von_mises(uh)
plot.solution(uh, color=von_mises, scale=0, label="von Mises stress", ax=stress, path=path)
if comm.rank == 0:
    print(f"worst place {worst.round(3)}: the compliance rises by {harm.max():.2%}")
    print(f"a move rebuilt {rebuilt.mean():.0f} of {coarse.num_cells} patches on average")
    print(f"wrote {path}")
