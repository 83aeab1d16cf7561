# # A method of your own
#
# This is the original SLOD of Hauck and Peterseim, *Super-localization of elliptic multiscale
# problems*, written with the public API. It is compared with the built-in methods as the patches
# grow.
#
# The text of that paper was not at hand. The steps were checked only against the SLOD in the code
# that its authors published with Freese and Keil (github.com/TiKeil/SL-GFEM). The errors were
# compared with no published figure. As far as we know, the demo departs from the paper in two ways:
#
# - The paper measures the harmonic functions of a patch in H¹. We take the Euclidean norm of their
#   values on the rim, as that code does.
# - The authors sample those functions at random. We use all of them.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from matplotlib.figure import Figure

import dolfinx_slod as slod

parser = argparse.ArgumentParser(description="Compare the first SLOD with the built-in methods.")
parser.add_argument("--quick", action="store_true", help="use a small mesh")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm, cells, boxes = MPI.COMM_WORLD, *((64, 8) if args.quick else (128, 16))

# The loads are constant on each coarse cell. These are the default companions, written out.


def constants(cell):
    return cell.volumes[:, None]


# The method takes the load of unit L² norm that is most nearly orthogonal to the harmonic functions
# of the patch. Their products with a load are its tractions on the rim. So, on cells of equal size,
# it is the last right singular vector of B. No bound on c keeps such a basis stable.
#
# Near the boundary, neighbouring patches would find nearly the same load. So a patch that the
# boundary cuts short gives no function. It lies within a whole patch that touches the boundary,
# which takes one more singular vector for it: m + 1 in all along a side, and (m + 1)² in a corner.


def original_slod(m):
    def choose(responses, own):
        cells_across = [len(np.unique(along.round(9))) for along in responses.centres.T]
        if min(cells_across) < 2 * m + 1:
            return []
        count = np.prod(1 + m * responses.boundary.sum(axis=1))
        return np.linalg.svd(responses.tractions)[2][-count:]

    return slod.Method(choose, companions=constants, name="Hauck and Peterseim")


# The body is a square with a rough conductivity, held at zero all round. Its source is constant,
# which the ideal space solves exactly, so the whole error is that of the localisation.

mesh = create_unit_square(comm, cells, cells, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1))
image = np.random.default_rng(0).uniform(0.01, 1.0, (32, 32))
a = slod.diffusion_form(V, slod.image_coefficient(mesh, image, axes="xy"))
L = fem.Constant(mesh, 1.0) * ufl.TestFunction(V) * ufl.dx
rim = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
bcs = [fem.dirichletbc(0.0, rim, V)]
fine, coarse = slod.fine_solution(a, L, bcs=bcs), slod.create_coarse_mesh(mesh, (boxes, boxes))


def error(method, m):
    W = slod.create_coarse_space(a, coarse, bcs=bcs, method=method, oversampling=m)
    assert W.dim == boxes**2
    uh = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W, rtol=None).solve()
    return slod.error_norms(uh, fine, a).relative_energy


layers = [1, 2, 3] if args.quick else [1, 2, 3, 4]
errors = {name: [error(name, m) for m in layers] for name in ("lod", "slod")}
errors["Hauck and Peterseim"] = original = [error(original_slod(m), m) for m in layers]
assert original[2] < original[1] / 30 < original[0] / 300 and original[2] < errors["lod"][2] / 100

if comm.rank == 0:
    ax = Figure(layout="constrained").subplots()
    for name, values in errors.items():
        print(f"{name:>20}:", "  ".join(f"{value:.1e}" for value in values))
        ax.semilogy(layers, values, "o-", label=name)
    ax.set(xlabel="layers m", ylabel="relative error in the energy norm", xticks=layers)
    ax.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(args.output / "own_method.png")
