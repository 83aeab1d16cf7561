# # Basis functions: SLOD against LOD
#
# Each coarse cell has basis functions that live on a patch of m layers of cells around it. The
# error of the method comes from cutting them off at the rim of the patch. An LOD function falls by
# a fixed factor from layer to layer. A SLOD function combines the LOD functions of the patch so
# that next to no traction is left on the rim, and it falls faster with every layer.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square, exterior_facet_indices
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser(description="Draw a patch, and SLOD and LOD functions on it.")
parser.add_argument("--quick", action="store_true", help="use a small mesh")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
cells, boxes, m = (48, 12, 3) if args.quick else (128, 16, 4)

# The body is a clamped square of the paper's random material.

mesh = create_unit_square(MPI.COMM_WORLD, cells, cells, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
lam, mu = (slod.image_coefficient(mesh, image, axes="xy") for image in slod.paper_lame())
a = slod.elasticity_form(V, slod.IsotropicMaterial(lam=lam, mu=mu))
mesh.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
bcs = [fem.dirichletbc(np.zeros(2), rim, V)]

# Both spaces use the same patches. Boxes are numbered with x fastest, so `t` is in the middle.

coarse = slod.create_coarse_mesh(mesh, (boxes, boxes))
t = (boxes // 2) * boxes + boxes // 2
spaces = {
    name: slod.create_coarse_space(a, coarse, bcs=bcs, method=name.lower(), oversampling=m)
    for name in ("LOD", "SLOD")
}

# We draw the first function of that cell, and measure its size in the outermost layer.

figure = Figure((11, 9), layout="constrained")
(ax_patch, ax_decay), ax_functions = figure.subplots(2, 2)
plot.patch(spaces["SLOD"], t, ax=ax_patch)
ax_patch.set_title(f"a coarse cell and its patch, m = {m}")

centre = (boxes // 2 + 0.5) / boxes
in_last_layer = np.abs(V.tabulate_dof_coordinates()[:, :2] - centre).max(1) >= (m - 0.5) / boxes
tails = {}
for (name, W), ax in zip(spaces.items(), ax_functions, strict=True):
    i = W.function_indices(t)[0]
    plot.basis_function(W, i, ax=ax)
    plot.decay(W, i, label=name, ax=ax_decay)
    ax.set_title(name)

    size = np.linalg.norm(W.basis_function(i).x.array.reshape(-1, 2), axis=1)
    peak = mesh.comm.allreduce(size.max(initial=0), MPI.MAX)
    tails[name] = mesh.comm.allreduce(size[in_last_layer].max(initial=0), MPI.MAX) / peak

if mesh.comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "basis_functions.png", dpi=130, bbox_inches="tight")
    for name, tail in tails.items():
        print(f"{name:>4}: {tail:.1e} of the peak is left in the last layer of the patch")

assert tails["SLOD"] < tails["LOD"] / 10
