# # A periodic cell with holes
#
# We compute the stiffness of a perforated sheet under each kind of boundary condition. Kinematic
# conditions hold the rims of the holes that the sides cut, and so give too high a stiffness.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD

n = 32 if args.quick else 160
holes = slod.random_inclusions((n, n), radius=n / 10, fraction=0.25, seed=3, periodic=True)


def stiffness(image, boundary):
    mesh = slod.voxel_mesh(comm, image, axes="xy", void=1, keep=boundary).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    material = slod.IsotropicMaterial(E=1.0, nu=0.3, plane="stress")
    result = slod.effective_stiffness(V, material, slod.create_coarse_mesh(mesh), boundary=boundary)
    return result, material


results = {name: stiffness(holes, name) for name in ("kinematic", "mixed", "periodic")}
shear = {name: result.tensor[2, 2] for name, (result, _) in results.items()}
assert shear["kinematic"] > max(shear["mixed"], shear["periodic"])

# A periodic tensor does not depend on where the cell is cut.

shifted, _ = stiffness(np.roll(holes, n // 3, axis=0), "periodic")
assert abs(shifted.tensor[2, 2] / shear["periodic"] - 1) < 2e-3

path = args.output / "periodic_cell.png"
axes = Figure((15, 4.4), layout="constrained").subplots(1, 3)
for ax, (name, (result, material)) in zip(axes, results.items(), strict=True):
    ax.set_title(f"{name}: G = {shear[name]:.3f}", loc="left")
    u, last = result.solutions[2], path if ax is axes[-1] else None
    plot.solution(u, color=material.von_mises(u), scale=0.15, ax=ax, path=last)
if comm.rank == 0:
    print("shear modulus:", ", ".join(f"{G:.4f} {name}" for name, G in shear.items()))
    print(f"wrote {path}")
