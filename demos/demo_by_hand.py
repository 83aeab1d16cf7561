# # One SLOD function, by hand
#
# This builds a basis function as the paper does, from the submesh and the PETSc matrices of its
# patch, and checks it against the library's. demo_own_method.py builds a whole variant.

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser(description="Build one SLOD function from its patch.")
parser.add_argument("--quick", action="store_true", help="use a small mesh")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm, cells, delta = MPI.COMM_WORLD, 32 if args.quick else 64, 0.5

# The body is a square of the paper's random material, clamped on the left, in 8 × 8 coarse cells.

mesh = create_unit_square(comm, cells, cells, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
lam, mu = (slod.image_coefficient(mesh, image, axes="xy") for image in slod.paper_lame())
a = slod.elasticity_form(V, slod.IsotropicMaterial(lam=lam, mu=mu))
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
coarse = slod.create_coarse_mesh(mesh, (8, 8))
W = slod.create_coarse_space(a, coarse, bcs=bcs, method="slod", oversampling=2, delta=delta)

# ## The patch
#
# The patch of coarse cell t is a submesh. Its free dofs are inside (I) or on the rim (R). The
# columns of G, the companions, take the average of one component over one of its coarse cells.

t = 4 * 8 + 4
patch = W.patch(t)
A_II, A_RI = patch.inside_matrix, patch.rim_matrix
G_I, G_R = patch.companions[patch.inside], patch.companions[patch.rim]

# ## The responses
#
# With the rim held fixed, X = A_II⁻¹ G_I are the responses to the companions, B = A_RI X − G_R the
# tractions that hold the rim, and D = G_Iᵀ X the energies. (The paper's D is the inverse of this.)

ksp = PETSc.KSP().create(A_II.comm)
ksp.setOperators(A_II)
ksp.setType("preonly")
ksp.pc.setType("cholesky")
ksp.pc.setFactorSolverType("mumps")

X, B = np.empty_like(G_I), np.empty_like(G_R)
(response, load), force = A_II.createVecs(), A_RI.createVecLeft()
for j in range(X.shape[1]):
    load.array[:] = G_I[:, j]
    ksp.solve(load, response)
    A_RI.mult(response, force)
    X[:, j], B[:, j] = response.array, force.array - G_R[:, j]
B, D = np.vstack(comm.allgather(B)), comm.allreduce(G_I.T @ X)

# ## The choice of c
#
# The function φ = X D⁻¹ (e + c) has the averages e + c, where e picks one of t's own companions.
# LOD stops at c = 0. SLOD minimises the traction Q (e + c), with Q = B D⁻¹, and keeps as many
# singular values as the stability condition ‖c‖∞ ≤ δ allows.

own = patch.own_companions[0]
Q = B @ np.linalg.inv(D)
U, sigma, Vt = np.linalg.svd(np.delete(Q, own, axis=1), full_matrices=False)
for rank in range(np.sum(sigma > 1e-13 * sigma[0]), -1, -1):
    c = -Vt[:rank].T @ (Q[:, own] @ U[:, :rank] / sigma[:rank])
    if np.abs(c).max() <= delta:
        break
averages = np.insert(c, own, 1.0)

# ## The function
#
# Once it is scaled to unit energy, the function equals the one that the library builds.

weights = np.linalg.solve(D, averages)
phi = fem.Function(patch.function_space)
phi.x.array[patch.inside] = X @ weights / np.sqrt(weights @ averages)
phi.x.scatter_forward()

theirs = W.basis_function(W.function_indices(t)[0]).x.array[patch.parent_dofs]
squares = comm.allreduce(
    np.array([np.sum((phi.x.array[: len(theirs)] - theirs) ** 2), theirs @ theirs])
)
difference = np.sqrt(squares[0] / squares[1])
plot.solution(phi, path=args.output / "by_hand.png")
if comm.rank == 0:
    gain = np.linalg.norm(Q[:, own]) / np.linalg.norm(Q @ averages)
    print(f"{rank} of {len(sigma)} singular values cut LOD's traction {gain:.0f} times")
    print(f"relative difference from W.basis_function: {difference:.0e}")

assert difference < 1e-6
