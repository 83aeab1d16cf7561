# # When does a foam give way?
#
# A neo-Hookean foam is squeezed between two plates, step by step. Linear buckling predicts the load
# at which its walls give way, and the curve of Newton's method bends over near it: a little above,
# as the walls have by then become stiffer. Both use our multigrid, and no SLOD.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# Round pores, a little off their square grid, leave thin walls between them.

pores, pitch = (3, 24) if args.quick else (6, 48)
x, solid = np.indices((pores * pitch,) * 2).T + 0.5, np.ones((pores * pitch,) * 2, dtype=int)
rng = np.random.default_rng(1)
for place in np.ndindex(pores + 1, pores):
    centre = pitch * (np.add(place, [0, 0.5]) + rng.uniform(-0.015, 0.015, 2))
    solid[np.linalg.norm(x - centre, axis=-1) < 0.43 * pitch] = 0
sample = slod.voxel_mesh(comm, solid, axes="yx", void=0, voxel_size=1 / len(solid))
mesh = sample.mesh
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
bottom, top = (fem.locate_dofs_topological(V, 1, sample.facet_tags.find(tag)) for tag in (3, 4))
squeeze = fem.Constant(mesh, (0.0, -1.0))
bcs = [fem.dirichletbc(np.zeros(2), bottom, V), fem.dirichletbc(squeeze, top, V)]
lam, mu = 1.5, 1.0

# Linear buckling takes the stress of a unit squeeze, so its factor is the critical squeeze.

material = slod.IsotropicMaterial(lam=lam, mu=mu)
a = slod.elasticity_form(V, material)
linear = slod.LinearProblem(a, [], bcs=bcs, rtol=1e-5)
G = slod.buckling_form(V, material.stress(linear.solve()))
(critical,), _ = slod.buckling_modes(slod.ReducedSpace(a, bcs=bcs), G, 1)
stiffness = -linear.reactions()[1, 1]

# The nonlinear problem is dolfinx's, with one name changed.

u, plate = fem.Function(V), fem.Function(V)
F = ufl.Identity(2) + ufl.grad(u)
stress = mu * F + (lam * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T
residual = ufl.inner(stress, ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)
problem = slod.NonlinearProblem(
    residual, u, bcs=bcs, petsc_options={"snes_linesearch_type": "none"}
)
bcs[1].set(plate.x.array)
force = fem.form(ufl.action(residual, plate))  # the work on a unit squeeze

squeezes, forces = np.linspace(0, 2 * critical, 25), [0.0]
for step in squeezes[1:]:
    squeeze.value[1] = -step
    problem.solve()
    forces.append(comm.allreduce(fem.assemble_scalar(force)))
slopes = np.diff(forces) / np.diff(squeezes) / stiffness
assert abs(slopes[0] - 1) < 0.05 and slopes[-1] < 0.3, slopes
assert 0.7 < forces[-1] / (stiffness * critical) < 1.3, forces

curve, shape = (figure := Figure((11, 4.5), layout="constrained")).subplots(1, 2)
curve.plot(squeezes, forces, ".-", label="Newton's method")
curve.axhline(stiffness * critical, color="black", linestyle="--", label="linear buckling load")
curve.set(xlabel="squeeze", ylabel="force")
curve.legend()
plot.solution(u, scale=1, ax=shape)
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := args.output / "squeezed_foam.png")
    print(f"it buckles at a squeeze of {critical:.2%}, under a force of {stiffness * critical:.3g}")
    print(f"wrote {path}")
