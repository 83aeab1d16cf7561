# # Thermal stress in a metal with ceramic particles
#
# One side of a plate is suddenly heated. Heat conduction in one coarse space drives the stress in
# another. Each step is compared with direct solves on the fine mesh.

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

n, steps, dt = (32, 5, 0.02) if args.quick else (128, 30, 0.01)
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
Q = fem.functionspace(mesh, ("Lagrange", 1))
labels = slod.random_inclusions((n, n), radius=max(n / 25, 2.5), fraction=0.3, seed=4)


def two_phases(metal, ceramic):
    return slod.image_coefficient(mesh, labels, axes="xy", values={0: metal, 1: ceramic})


material = slod.IsotropicMaterial(E=two_phases(70e3, 380e3), nu=0.3, plane="stress")  # MPa
expansion = two_phases(23e-6, 8e-6)
conduction = slod.diffusion_form(Q, two_phases(1.0, 0.15))
capacity = slod.mass_form(Q, two_phases(1.0, 1.3))

# Temperatures count from the stress-free state, as `reference_temperature` is left at zero.

hot = [fem.dirichletbc(100.0, fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 0)), Q)]
right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
bcs = [fem.dirichletbc(np.zeros(2), right, V)]

# `rtol=None` takes the Galerkin solutions as they are, to show what the spaces achieve alone.
# The default would iterate each solve to 1e-3.

coarse = slod.create_coarse_mesh(mesh, (8, 8) if args.quick else (16, 16))
problem = slod.ThermoelasticProblem(
    V, material, expansion, conduction, coarse,
    bcs=bcs, temperature_bcs=hot, capacity=capacity, dt=dt, rtol=None,
)  # fmt: skip

a = slod.elasticity_form(V, material)
storage, fine_T = fem.Constant(mesh, 1 / dt) * capacity, fem.Function(Q)
thermal_load = slod.eigenstrain_load(V, material, expansion * fine_T)
errors = []
for _ in range(steps):
    T, u = problem.solve()

    stepped = slod.fine_solution(conduction + storage, ufl.action(storage, fine_T), bcs=hot)
    fine_T.x.array[:] = stepped.x.array
    fine_u = slod.fine_solution(a, thermal_load, bcs=bcs)
    pairs = ((T, fine_T, conduction), (u, fine_u, a))
    errors.append([slod.error_norms(*pair).relative_energy for pair in pairs])
assert np.max(errors) < 1e-2, np.max(errors)

heat, stress, history = Figure((15, 4.4), layout="constrained").subplots(1, 3)
history.semilogy(dt * np.arange(1, steps + 1), errors, ".-", label=["temperature", "displacement"])
history.axhline(1e-2, color="0.6", linestyle="--")
history.set(xlabel="time", ylabel="relative error in the energy norm")
history.legend()
path = args.output / "thermal_stress.png"
plot.solution(T, label=f"rise in temperature at t = {problem.time:.2g}", ax=heat)
plot.solution(u, color=problem.von_mises, label="von Mises stress in MPa", ax=stress, path=path)
if comm.rank == 0:
    print(f"largest error in {steps} steps: {np.max(errors):.1e}")
    print(f"wrote {path}")
