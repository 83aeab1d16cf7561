# # A shear wave, scattered by stiff inclusions
#
# One side of a soft block is shaken, as in elastography, and the other sides absorb what arrives.
# Hundreds of modes lie under the driving frequencies. Multigrid fails there, and a factorisation of
# the fine matrix is slow, so this is the job for a SLOD space.

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
parser.add_argument("--size", type=int, default=32, help="the voxels along an edge")
parser.add_argument("--alone", action="store_true", help="leave out the plain way, and the check")
args = parser.parse_args()
comm, loss_factor = MPI.COMM_WORLD, 0.02
n, radius, wavelength = (10, 2, 11) if args.quick else (args.size, args.size / 9, 14)

# In the matrix, the shear modulus, the density and the speed of shear waves are all one.

domain = mesh.create_box(comm, [(0, 0, 0), (n, n, n)], (n, n, n), mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
inclusions = slod.random_inclusions((n, n, n), radius=radius, fraction=0.1, seed=1)
mu = slod.image_coefficient(domain, inclusions, axes="xyz", values={0: 1.0, 1: 8.0})
a, mass = slod.elasticity_form(V, slod.IsotropicMaterial(lam=2 * mu, mu=mu)), slod.mass_form(V)
omega = 2 * np.pi / wavelength * np.linspace(0.8, 1, 8)

# Dashpots with the impedances of pressure and shear waves stand for the body beyond the sides.

u, v, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
sides = ufl.sqrt(mu) * (ufl.inner(u, v) + ufl.dot(u, normal) * ufl.dot(v, normal)) * ufl.ds
shaker = ufl.conditional(normal[0] < -0.5, 1.0, 0.0) * v[1] * ufl.ds

# The space is told the frequencies, and chooses its cells and its degree from them. On a new
# installation the times below include compilation.

start = time.perf_counter()
W = slod.create_coarse_space(a, free=True, mass=mass, omega=omega)
sweep = slod.harmonic_response(
    W, mass, shaker, omega, damping=sides, loss_factor=loss_factor, rtol=1e-3
)
ours, (real, imaginary) = time.perf_counter() - start, sweep.displacement(-1)
unknowns, modes = 3 * V.dofmap.index_map.size_global, slod.estimate_mode_count(W, mass, omega[-1])
report = [
    f"{unknowns} unknowns, about {modes} modes under the band, and {W.dim} functions",
    f"SLOD, with its build: {ours:.1f} s for 8 frequencies, in {sweep.iterations} steps",
    f"its estimated error:  {sweep.error_estimate:.1e}",
]

# The plain way is a factorisation for each frequency, of which we time one. PETSc is real here, so
# the real and the imaginary part are two blocks of a symmetric system.


def by_factorisation(omega):
    parts = ufl.MixedFunctionSpace(V, V.clone())
    (u0, u1), (v0, v1) = ufl.TrialFunctions(parts), ufl.TestFunctions(parts)
    R, S = a - omega**2 * mass, loss_factor * a + omega * sides
    blocks = ufl.extract_blocks(R(v0, u0) - S(v0, u1) - S(v1, u0) - R(v1, u1))
    mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    loads = [shaker(v0), ufl.ZeroBaseForm((v1,))]
    problem = LinearProblem(blocks, loads, petsc_options=mumps, petsc_options_prefix="plain_")
    start = time.perf_counter()
    return problem.solve(), time.perf_counter() - start


if not args.alone:
    (exact, theirs), reference, norms = by_factorisation(omega[-1]), fem.Function(V), []
    for found, part in zip((real, imaginary), exact, strict=True):
        reference.x.array[:] = part.x.array
        each = slod.error_norms(found, reference, a)
        norms.append([each.energy, each.energy / each.relative_energy])
    error = np.divide(*np.hypot(*norms))
    assert error < 1e-3 and sweep.iterations > 0, error
    report.append(f"its true error:       {error:.1e}")
    report.append(f"a factorisation:      {theirs:.1f} s for each frequency")

figure = Figure((11, 4.6), layout="constrained")
left, right = figure.subplots(1, 2)
left.set_title("Stiff inclusions in a soft block", loc="left")
plot.material(mu, label="shear modulus", see_through=mu.x.array < 2, ax=left)
right.set_title("A shear wave from the left, in section", loc="left")
path = args.output / "scattered_wave.png"
options = {"scale": 0, "label": "displacement along y", "section": ("z", n / 2 + 0.5)}
plot.solution(real, color=real[1], **options, ax=right, path=path)
if comm.rank == 0:
    print(*report, f"wrote {path}", sep="\n")
