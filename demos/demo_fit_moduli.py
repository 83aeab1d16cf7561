# # Which moduli fit a measurement, and how sure is the result?
#
# A composite is squeezed between two plates. From the force, and from noisy displacements at some
# points, we recover the moduli of both phases. A Monte Carlo study then shows how the uncertainty
# of the moduli spreads to the force. All of it runs in a reduced basis of fine solutions, which
# grows as the samples demand. That is not SLOD, whose basis does not outlive a change of moduli.

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import dolfinx_slod as slod

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small version, for a few seconds")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the picture")
args = parser.parse_args()
comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)

n = 32 if args.quick else 192
mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
labels = slod.random_inclusions((n, n), radius=n / 10, fraction=0.3, seed=2)
grain = slod.image_coefficient(mesh, labels, axes="xy")

# The form must be affine in the parameters. It is so in E if ν is fixed, and always in λ and μ.

E0, E1 = fem.Constant(mesh, 3.0), fem.Constant(mesh, 20.0)
a = slod.elasticity_form(V, slod.IsotropicMaterial(E=E0 * (1 - grain) + E1 * grain, nu=0.3))
bottom, top = (fem.locate_dofs_geometrical(V, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 1))
bcs = [fem.dirichletbc(np.zeros(2), bottom, V), fem.dirichletbc(np.array([0, -0.01]), top, V)]
gauges = slod.PointFunctionals(V, rng.uniform(0.05, 0.95, (30, 2)))

# The measurement comes from a plain solve with the true moduli. Displacements alone could only give
# the ratio of the moduli, so the force is measured too.

truth = np.array([float(E0), float(E1)])
plain = slod.LinearProblem(a, [], bcs=bcs, rtol=1e-8)
displacements = comm.allreduce(gauges.columns.T @ plain.solve().x.array[: gauges.columns.shape[0]])
exact = np.append(displacements, plain.reactions()[1])
noise = np.append(np.full(len(displacements), 2e-5), np.full(2, 0.005 * abs(exact[-1])))
measured = exact + noise * rng.normal(size=len(exact))

# The fit works on the logarithms of the moduli, which keeps them positive.

study = slod.ParametricProblem(a, [], bcs=bcs, parameters=[E0, E1], rtol=1e-4)
outputs = [gauges, bcs[1]]  # A support stands for its reaction.
fit = least_squares(
    lambda x: (study.evaluate(outputs, [np.exp(x)])[0] - measured) / noise,
    np.log([1.0, 1.0]),
    lambda x: study.gradient(outputs, [np.exp(x)])[0] * np.exp(x) / noise[:, None],
)
covariance = np.linalg.inv(fit.jac.T @ fit.jac)
assert (np.abs(fit.x - np.log(truth)) < 3 * np.sqrt(covariance.diagonal())).all(), np.exp(fit.x)

samples = np.exp(rng.multivariate_normal(fit.x, covariance, 5000))
forces = -study.evaluate(bcs[1], samples)[:, 1]
assert study.error_estimates.max() <= 1e-4

moduli, spread = (figure := Figure((10, 4), layout="constrained")).subplots(1, 2)
moduli.plot(*samples.T, ",", label="samples of the fit")
moduli.plot(*truth, "k+", markersize=14, label="the true moduli")
moduli.set(xlabel="modulus of the matrix", ylabel="modulus of the grains")
moduli.legend()
spread.hist(forces, 50)
spread.axvline(-exact[-1], color="black", label="the true force")
spread.set(xlabel="force on the plate", ylabel="samples")
spread.legend()
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := args.output / "fit_moduli.png")
    print(f"fitted {np.exp(fit.x).round(2)} for the true {truth}")
    print(f"{len(samples)} samples and the fit took {study.fine_solves} fine solves\nwrote {path}")
