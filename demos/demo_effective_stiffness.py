# # The effective stiffness of a fibre composite
#
# Uniform strains are prescribed on the sides of a sample, and all of them share one coarse space.
# The stiffness grows with the share of fibres, between the bounds of Reuss and Voigt.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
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

n, fractions = (32, [0.1, 0.4]) if args.quick else (128, [0.05, 0.15, 0.25, 0.35, 0.45])
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
coarse = slod.create_coarse_mesh(mesh, (4, 4) if args.quick else (16, 16))
EPOXY, GLASS, NU = 3.5, 72.0, 0.3  # GPa
C11_OVER_E = (1 - NU) / ((1 + NU) * (1 - 2 * NU))  # in plane strain

rows = []
for fraction in fractions:
    labels = slod.random_inclusions((n, n), radius=max(n / 25, 2), fraction=fraction, seed=3)
    moduli = np.where(labels, GLASS, EPOXY)
    E = slod.image_coefficient(mesh, moduli, axes="xy")
    material = slod.IsotropicMaterial(E=E, nu=NU)
    result = slod.effective_stiffness(V, material, coarse)

    reuss, voigt = C11_OVER_E / np.mean(1 / moduli), C11_OVER_E * np.mean(moduli)
    assert reuss < result.tensor[0, 0] < voigt
    rows.append((labels.mean(), voigt, result.tensor[0, 0], reuss))

# The result also holds the field of each load case. The last one is shear.

curves, field = Figure((11, 4.5), layout="constrained").subplots(1, 2)
share, *stiffnesses = np.transpose(rows)
for values, name in zip(stiffnesses, ("Voigt bound", "sample", "Reuss bound"), strict=True):
    curves.semilogy(share, values, "o-" if name == "sample" else "--", label=name)
curves.set(xlabel="share of fibres", ylabel="$C_{11}$ in GPa")
curves.legend()
shear, path = result.solutions[-1], args.output / "effective_stiffness.png"
label = "von Mises stress in GPa, at unit shear"
plot.solution(shear, color=material.von_mises(shear), label=label, ax=field, path=path)
if comm.rank == 0:
    print(f"Voigt matrix in GPa at {share[-1]:.0%} fibres, to about {result.error_estimate:.0e}:")
    print(result.tensor.round(3))
    print(f"wrote {path}")
