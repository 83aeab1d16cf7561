# # A method of your own
#
# SLOD makes the traction on a patch's rim small by a truncated SVD. This variant damps the same
# least-squares problem instead, and is compared with the built-in methods as the patches grow.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from matplotlib.figure import Figure

import dolfinx_slod as slod

parser = argparse.ArgumentParser(description="Compare a variant of SLOD with the built-in methods.")
parser.add_argument("--quick", action="store_true", help="use a small mesh")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm, cells, boxes = MPI.COMM_WORLD, *((32, 8) if args.quick else (128, 16))

# A function is X D⁻¹ (e + c), and its traction is Q (e + c) with Q = B D⁻¹. We take the c that
# minimises ‖Q (e + c)‖² + λ² ‖c‖², with the least λ that keeps ‖c‖∞ under 0.5.


def damped(responses, own):
    inverse = np.linalg.inv(responses.energies)
    Q, rows = responses.tractions @ inverse, []
    for k in range(own.start, own.stop):
        U, sigma, Vt = np.linalg.svd(np.delete(Q, k, axis=1), full_matrices=False)
        for damping in np.logspace(-12, 1, 27) * sigma.max(initial=1e-100):
            c = -Vt.T @ (sigma / (sigma**2 + damping**2) * (Q[:, k] @ U))
            if np.abs(c).max() <= 0.5:
                break
        rows.append(inverse @ np.insert(c, k, 1.0))
    return rows


variant = slod.Method(choose=damped, name="damped SLOD")

# The body is a square of the paper's random material, clamped all round, under a constant load.

mesh = create_unit_square(comm, cells, cells, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
lam, mu = (slod.image_coefficient(mesh, image, axes="xy") for image in slod.paper_lame())
a = slod.elasticity_form(V, slod.IsotropicMaterial(lam=lam, mu=mu))
L = ufl.inner(fem.Constant(mesh, (1.0, 1.0)), ufl.TestFunction(V)) * ufl.dx
rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
bcs = [fem.dirichletbc(np.zeros(2), rim, V)]
fine, coarse = slod.fine_solution(a, L, bcs=bcs), slod.create_coarse_mesh(mesh, (boxes, boxes))


def error(method, m):
    W = slod.create_coarse_space(a, coarse, bcs=bcs, method=method, oversampling=m)
    uh = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W, rtol=None).solve()
    return slod.error_norms(uh, fine, a).relative_energy


layers = [1, 2, 3] if args.quick else [1, 2, 3, 4]
errors = {
    str(each): [error(each, m) for m in layers] for each in ("lod", "slod", "enriched", variant)
}
assert errors["damped SLOD"][-1] < errors["lod"][-1] / 10

if comm.rank == 0:
    ax = Figure(layout="constrained").subplots()
    for name, values in errors.items():
        print(f"{name:>12}:", "  ".join(f"{value:.1e}" for value in values))
        ax.semilogy(layers, values, "o-", label=name)
    ax.set(xlabel="layers m", ylabel="relative error in the energy norm", xticks=layers)
    ax.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(args.output / "own_method.png")
