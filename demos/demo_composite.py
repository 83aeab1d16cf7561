# # Stress in a fibre composite
#
# A cross-section of carbon fibres in epoxy is clamped on the left and pulled on the right. This
# plain dolfinx problem is solved in a coarse space, and then compared with the fine solution.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square, locate_entities_boundary, meshtags
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## The fine problem
#
# The mesh has one cell for each pixel of a generated image. Lengths are in mm, stresses in MPa.

n, boxes = (64, 8) if args.quick else (192, 12)
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))

labels = slod.random_inclusions((n, n), radius=n / 28, fraction=0.35, seed=1)
E = slod.image_coefficient(mesh, labels, axes="xy", values={0: 3.5e3, 1: 230e3})
nu = slod.image_coefficient(mesh, labels, axes="xy", values={0: 0.35, 1: 0.2})
material = slod.IsotropicMaterial(E=E, nu=nu, plane="strain")
a = slod.elasticity_form(V, material)

left = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, left), V)]
right = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
ds = ufl.Measure("ds", mesh, subdomain_data=meshtags(mesh, 1, np.sort(right), 1))
L = ufl.inner(fem.Constant(mesh, (10.0, 0.0)), ufl.TestFunction(V)) * ds(1)

# ## The coarse space
#
# The default method adapts to the material, and grows its patches until the loads named here are
# solved to 1e-3. With `rtol=None` we get the Galerkin solution, with no iteration on the fine mesh.

coarse = slod.create_coarse_mesh(mesh, (boxes, boxes))
W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=[L])
problem = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W, rtol=None)
uh = problem.solve()
estimate = problem.error_estimate

# ## How good is it?
#
# Compare with a direct solve on the fine mesh, and with plain finite elements on the same boxes.
# For one load the direct solve is faster. The space pays off when it is reused, as in other demos.

fine = slod.fine_solution(a, L, bcs=bcs)
error = slod.error_norms(uh, fine, a).relative_energy
plain = slod.coarse_fem_solution(a, L, (boxes, boxes), bcs=bcs)
plain_error = slod.error_norms(plain, fine, a).relative_energy
assert error < 1e-3, error

path = args.output / "composite.png"
axes = Figure((15, 4.4), layout="constrained").subplots(1, 3)
plot.material(E, label="Young's modulus (MPa)", ax=axes[0])
stress = ufl.min_value(material.von_mises(uh), 30)  # Where fibres touch, it is singular.
plot.solution(uh, color=stress, label="von Mises stress (MPa), cut off at 30", ax=axes[1])
plot.basis_function(W, W.function_indices(boxes * (boxes + 1) // 2)[0], ax=axes[2], path=path)

if comm.rank == 0:
    print(f"unknowns: {2 * (n + 1) ** 2} fine, {W.dim} coarse; oversampling {W.oversampling}")
    print(f"relative energy error: {error:.1e} (estimated without the fine solve: {estimate:.1e})")
    print(f"plain FEM on the same {boxes} × {boxes} boxes: {plain_error:.1e}")
    print(f"wrote {path}")
