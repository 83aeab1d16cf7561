# # Many questions to one porous part
#
# A block of foam is clamped on one side. Its SLOD space is built once, and then gives its modes, a
# frequency sweep and a long transient. Each job is also done the plain way, on the fine mesh, and
# the times are printed side by side. On a new installation they include compilation, so run twice.

import argparse
import time
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import dolfinx_slod as slod
from dolfinx_slod import plot

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm, seconds = MPI.COMM_WORLD, {}
n, count, steps = (16, 4, 400) if args.quick else (48, 20, 2000)


@contextmanager
def timing(name):
    start = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - start


# The foam is 30 % solid, and its pores are not meshed. The load is its own weight.

field = gaussian_filter(np.random.default_rng(31).normal(size=(n, n, n)), 2.2)
mesh = slod.voxel_mesh(comm, 1 * (field > np.quantile(field, 0.7)), axes="xyz", void=0).mesh
V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
a, mass = slod.elasticity_form(V, slod.IsotropicMaterial(E=1.0, nu=0.3)), slod.mass_form(V)
weight = -ufl.TestFunction(V)[1] * ufl.dx
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.5), V)]

# ## In the SLOD space
#
# A box of 8³ voxels holds pieces of several struts, and `connected=True` makes each of them a
# coarse cell. One layer of patches gives frequencies to about 1 %. Fields are less accurate in the
# energy, so the last two calls have wide tolerances. Near a resonance the full sweep still warns.

with timing("build"):
    coarse = slod.create_coarse_mesh(mesh, (n // 8,) * 3, connected=True)
    W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=[weight], oversampling=1)
with timing("modes"):
    values, modes = slod.eigenmodes(W, mass, count, tolerance=0.03)

natural = np.sqrt(values).tolist()
omega, alpha, beta = np.linspace(0, natural[count // 2], 400), 0.1 * natural[0], 0.1 / natural[-1]
period = 2 * np.pi / natural[0]
dt, damping = period / 200, (alpha, beta)


def push(t):
    return float(np.sin(np.pi / 2 * min(4 * t / period, 1)) ** 2)


with timing("sweep"):
    sweep = slod.harmonic_response(W, mass, weight, omega, damping=damping, tolerance=0.5)
    amplitudes = sweep.evaluate(weight)[:, 0]
with timing("transient"):
    options = {"dt": dt, "steps": steps, "amplitude": push, "damping": damping}
    run = slod.transient_response(W, mass, weight, tolerance=0.5, **options)
    history = run.evaluate(weight)[:, 0]

# ## The plain way
#
# SLEPc finds the modes by shift-and-invert, and the sweep superposes them. Newmark's steps reuse
# one factor. Only the first period is computed, and its time is scaled up to all steps.


def cholesky(ksp):
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    return ksp


with timing("plain modes"):
    K, M = (assemble_matrix(fem.form(f), bcs, diag=d) for f, d in ((a, 1.0), (mass, 0.0)))
    for matrix in (K, M):
        matrix.assemble()
    eps = SLEPc.EPS().create(comm)
    eps.setOperators(K, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTolerances(1e-3)
    eps.setTarget(0.0)
    eps.getST().setType("sinvert")
    static = cholesky(eps.getST().getKSP())
    eps.solve()

with timing("plain sweep"):
    force = assemble_vector(fem.form(weight))
    force.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    bcs[0].set(force.array_w)
    x = K.createVecRight()
    pairs = [(eps.getEigenpair(i, x).real, x.dot(force) ** 2 / x.dot(M @ x)) for i in range(count)]
    exact, shares = np.array(pairs).T
    static.solve(force, x)
    w, rest = omega[:, None], x.dot(force) - np.sum(shares / exact)
    fine_amplitudes = np.sum(shares / (exact + 1j * w * (alpha + beta * exact) - w**2), axis=1)
    fine_amplitudes += rest / (1 + 1j * omega * beta)
    eps.destroy()

with timing("plain factor"):
    ksp = cholesky(PETSc.KSP().create(comm))
    ksp.setOperators((1 + alpha * dt / 2) * M + (beta * dt / 2 + dt**2 / 4) * K)
    ksp.setUp()
with timing("plain period"):
    u, v, acceleration, fine_history = 0 * x, 0 * x, 0 * x, [0.0]
    for step in range(1, 201):
        u, v = u + dt * v + dt**2 / 4 * acceleration, v + dt / 2 * acceleration
        ksp.solve(push(step * dt) * force - K @ (u + beta * v) - alpha * (M @ v), acceleration)
        u, v = u + dt**2 / 4 * acceleration, v + dt / 2 * acceleration
        fine_history.append(force.dot(u))
seconds["plain transient"] = seconds["plain factor"] + steps / 200 * seconds["plain period"]

# ## Side by side

errors = {
    "modes": np.abs(natural / np.sqrt(exact) - 1).max(),
    "sweep": np.abs(amplitudes - fine_amplitudes).max() / np.abs(fine_amplitudes).max(),
    "transient": np.abs(history[:201] - fine_history).max() / np.abs(fine_history).max(),
}
assert errors["modes"] < 0.02 and errors["transient"] < 0.05, errors

figure = Figure((11, 6), layout="constrained")
axes = figure.subplot_mosaic([["mode", "sweep"], ["mode", "time"]])
axes["sweep"].semilogy(omega, np.abs(amplitudes), label="SLOD space")
axes["sweep"].semilogy(omega, np.abs(fine_amplitudes), "k:", label="fine mesh")
axes["sweep"].set(xlabel="angular frequency", ylabel="amplitude of the load's work")
axes["sweep"].legend()
axes["time"].plot(run.times / period, history, run.times[:201] / period, fine_history, "k:")
axes["time"].set(xlabel="time, in periods of the first mode", ylabel="work of the load")
axes["mode"].set_title("The first mode", loc="left")
plot.solution(modes[0], ax=axes["mode"], path=(path := args.output / "porous_part.png"))
if comm.rank == 0:
    print(f"{3 * V.dofmap.index_map.size_global} unknowns, and {W.dim} functions")
    print(f"{'':10} {'SLOD':>8} {'plain':>8} {'error':>8}\n{'build':10} {seconds['build']:7.1f}s")
    for job, error in errors.items():
        print(f"{job:10} {seconds[job]:7.1f}s {seconds['plain ' + job]:7.1f}s {error:8.1%}")
    plain = sum(seconds["plain " + job] for job in errors)
    print(f"{'all':10} {sum(seconds[job] for job in ('build', *errors)):7.1f}s {plain:7.1f}s")
    print(f"wrote {path}")
