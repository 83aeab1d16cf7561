"""Materials that change, from the forms, against the best plain way. Compilation is excluded.

    python benchmarks/materials.py one_modulus cast_iron 48
    python benchmarks/materials.py newton strut_foam 48

Scans are read from $DOLFINX_SLOD_SHARED/data.
"""

import argparse
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401 (before PETSc)
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import ndimage
from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import scan_cases
from measuring import clock, heading, row, timed

SAMPLES, LOOPED, SQUEEZE, MODES, DESIGN_STEPS = 1000, 6, 0.03, 5, 30


def lame(E, nu):
    return E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))


def one_modulus(case, peer):
    """The graphite's, from 1e-3 to 1 times the iron's."""
    E, graphite = fem.Constant(case.V.mesh, 39.7), _graphite(case)
    material = slod.IsotropicMaterial(E=E * graphite + 210 * (1 - graphite), nu=0.3)
    samples = 210 * 10 ** np.random.default_rng(0).uniform(-3, 0, (2 * SAMPLES, 1))
    return _study(case, material, [E], samples, peer)


def four_moduli(case, peer):
    """The same range for the graphite, a factor of 2 for the iron, and any ν from 0.15 to 0.4."""
    lam0, mu0, lam1, mu1 = parameters = [fem.Constant(case.V.mesh, 1.0) for _ in range(4)]
    graphite, rng = _graphite(case), np.random.default_rng(0)
    lam, mu = (x * graphite + y * (1 - graphite) for x, y in ((lam0, lam1), (mu0, mu1)))
    moduli = 210 * 10 ** rng.uniform(-3, 0, 2 * SAMPLES), rng.uniform(140, 280, 2 * SAMPLES)
    samples = np.vstack([lame(E, rng.uniform(0.15, 0.4, len(E))) for E in moduli]).T
    return _study(case, slod.IsotropicMaterial(lam=lam, mu=mu), parameters, samples, peer)


def _graphite(case):
    graphite = case.a.coefficients()[0].copy()
    graphite.x.array[:] = graphite.x.array < 100
    return graphite


def _study(case, material, parameters, samples, peer):
    a, (samples, further) = slod.elasticity_form(case.V, material), np.split(samples, 2)
    outputs = [material.stress(ufl.TestFunction(case.V))[0, 0] * ufl.dx]
    start = clock()
    study = slod.ParametricProblem(a, case.L, bcs=case.bcs, parameters=parameters)
    study.evaluate(outputs, samples)
    ours, bounds = clock() - start, study.error_estimates
    yield "ours", f"{ours:.3g} s; {study.dim} solutions, {study.fine_solves} fine solves in all"
    yield "a further sample", f"{1e3 * timed(study.evaluate, outputs, further)[0] / SAMPLES:.2g} ms"
    yield (
        "one in a call of its own",
        f"{1e3 * timed(study.evaluate, outputs, further[:1])[0]:.2g} ms",
    )
    if not peer:
        return
    problem, seconds, errors = slod.LinearProblem(a, case.L, bcs=case.bcs), 0.0, []
    for sample in samples[:LOOPED]:
        for constant, value in zip(parameters, sample, strict=True):
            constant.value = value
        seconds += timed(problem.solve)[0] * SAMPLES / LOOPED
        exact = slod.LinearProblem(a, case.L, bcs=case.bcs, rtol=1e-6).solve()
        errors.append(slod.error_norms(study.solve(sample), exact, a).relative_energy)
    yield f"LinearProblem, scaled up from {LOOPED} samples", f"{seconds:.0f} s"
    yield "gain", f"{seconds / ours:.0f}"
    ratios = bounds[:LOOPED] / errors
    yield (
        "their true error",
        f"{max(errors):.1e}; bounds {min(ratios):.1f} to {max(ratios):.1f} times",
    )


def newton(case, peer):
    """A neo-Hookean body, squeezed in one load step."""
    u, (E, nu, *_) = fem.Function(case.V), (*case.a.coefficients(), 1.0, 0.3)
    (lam, mu), F = lame(E, nu), ufl.Identity(3) + ufl.grad(u)
    log = ufl.ln(ufl.det(F))
    stress = mu * F + (lam * log - mu) * ufl.inv(F).T
    residual = ufl.inner(stress, ufl.grad(ufl.TestFunction(case.V))) * ufl.dx(degree=2)
    case.bcs[1].g.value[0] = -SQUEEZE * case.V.mesh.geometry.x[:, 0].max()

    def run(kind, options):
        u.x.array[:], options = 0.0, options | {"snes_linesearch_type": "none"}
        prefix = options.get("pc_type", "ours") + "_"
        problem = kind(
            residual, u, bcs=case.bcs, petsc_options=options, petsc_options_prefix=prefix
        )
        if options.get("pc_type") == "gamg":
            baselines.tell_rigid_motions(problem.A, case.V)
        problem.solve()
        snes = problem.solver
        assert snes.getConvergedReason() > 0
        return f"{snes.getIterationNumber()} Newton steps, {snes.getLinearSolveIterations()} linear"

    ours, steps = timed(run, slod.NonlinearProblem, {})
    yield "ours", f"{ours:.3g} s; {steps}"
    found = u.x.array.copy()
    # Dense bodies take minutes for each factor. GAMG keeps its interpolation, as an expert's would.
    kept = baselines.GAMG | {"pc_gamg_reuse_interpolation": True}
    is_dense = (
        case.V.mesh.topology.index_map(3).size_global > 0.5 * np.ptp(case.V.mesh.geometry.x) ** 3
    )
    for options in [kept, *[baselines.CHOLESKY] * (not is_dense)] * peer:
        theirs, steps = timed(run, petsc.NonlinearProblem, options)
        gap = np.abs(found - u.x.array).max() / np.abs(found).max()
        yield (
            options["pc_type"],
            f"{theirs:.3g} s; {steps}; ratio {ours / theirs:.2f}; gap {gap:.0e}",
        )


def buckling(case, peer):
    """The stress of a squeeze is given to both."""
    case.bcs[1].g.value[0] = -1.0
    u = slod.LinearProblem(case.a, case.L, bcs=case.bcs, rtol=1e-5).solve()
    stress = slod.IsotropicMaterial(E=1.0, nu=0.3).stress(u)
    G = slod.buckling_form(case.V, stress, ufl.dx(degree=3))
    ours, (factors, _) = timed(
        lambda: slod.buckling_modes(slod.ReducedSpace(case.a, bcs=case.bcs), G, MODES)
    )
    yield "ours", f"{ours:.3g} s"
    if not peer:
        return
    start = clock()
    eps = baselines.eigensolver(SimpleNamespace(a=case.a, mass=G, bcs=case.bcs), MODES)
    eps.setOperators(*eps.getOperators()[::-1])
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setTolerances(1e-2)  # A factor's error is about the square of this.
    eps.getST().setKSP(baselines.factorise(eps.getOperators()[1]))
    eps.solve()
    theirs = clock() - start
    eps.setTolerances(1e-6)
    eps.solve()
    exact = 1 / np.array([eps.getEigenvalue(i).real for i in range(MODES)])
    yield "SLEPc with MUMPS", f"{theirs:.3g} s; ratio {ours / theirs:.2f}"
    yield "our true error", f"{np.abs(factors / exact - 1).max():.1e}"


def voxels(case, peer):
    """A further solve, after λ and μ have changed independently in every voxel."""
    lam, mu = (case.a.coefficients()[0].copy() for _ in range(2))
    case.a = slod.elasticity_form(case.V, slod.IsotropicMaterial(lam=lam, mu=mu))
    problem, rng = slod.LinearProblem(case.a, case.L, bcs=case.bcs), np.random.default_rng(0)
    for _ in range(2):
        mu.x.array[:], lam.x.array[:] = rng.uniform(1, 100, (2, len(mu.x.array)))
        ours = timed(problem.solve)[0]
    yield "ours", f"{ours:.3g} s, by {problem.route}"
    if peer:
        theirs = (multigrid := baselines.Multigrid(case, 1e-6)).reaches(1e-3)[1]
        error = slod.error_norms(problem.u, multigrid.solution, case.a).relative_energy
        yield "GAMG", f"{theirs:.3g} s; ratio {ours / theirs:.2f}; our error {error:.1e}"


def topology(case, peer):
    """Steps of SIMP on a cantilever, with both problems kept. MUMPS analyses its matrix once."""
    E, V = case.a.coefficients()[0], case.V
    x = E.function_space.tabulate_dof_coordinates()[:, :2].astype(int)
    density, cells = np.full(x.max(axis=0) + 1, 0.4), tuple(x.T)
    problems = slod.LinearProblem(case.a, case.L, bcs=case.bcs), baselines.linear_problem(case)
    material, seconds, errors = slod.IsotropicMaterial(E=1.0, nu=0.3), [], []
    for _ in range(1 + DESIGN_STEPS * peer):
        E.x.array[:] = 1e-6 + density[cells] ** 3
        times, (ours, u) = zip(*(timed(problem.solve) for problem in problems), strict=True)
        seconds.append(times)
        errors.append(slod.error_norms(ours, u, case.a).relative_energy)
        gain = np.zeros_like(density)
        gain[cells] = slod.cell_average(ufl.inner(material.stress(u), ufl.grad(u)), V.mesh).x.array
        wanted, low, high = (
            np.sqrt(ndimage.gaussian_filter(density**3 * gain, 1.5) * density),
            0,
            1e9,
        )
        while high - low > 1e-6 * high:
            new = np.clip(wanted * 2 / (low + high), density - 0.2, density + 0.2).clip(1e-3, 1)
            low, high = ((low + high) / 2, high) if new.mean() > 0.4 else (low, (low + high) / 2)
        density = new
    ours, theirs = np.mean(seconds[peer:], axis=0)
    yield "a step", f"{ours:.3g} s, by {problems[0].route}; largest error {max(errors):.0e}"
    yield "MUMPS", f"{theirs:.3g} s; ratio {ours / theirs:.2f}"


JOBS = {f.__name__: f for f in (one_modulus, four_moduli, newton, buckling, voxels, topology)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("body", choices=("cast_iron", "strut_foam", "graded", "design"))
    parser.add_argument("n", type=int, help="fine cells per edge")
    parser.add_argument("--alone", action="store_true", help="leave out the peer")
    args = parser.parse_args()
    job, make = JOBS[args.job], getattr(scan_cases, args.body)
    list(job(make(14), not args.alone))
    heading("Figure", "Measured")
    for cells in job(make(args.n), not args.alone):
        row(*cells)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
