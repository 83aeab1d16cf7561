"""Modes, a transient and a sweep of a cantilever, from the forms, against the best plain ways.

    python benchmarks/dynamics.py cast_iron 48 modes steps sweep
    python benchmarks/dynamics.py strut_foam 64 modes loads --slod
    mpirun -n 2 python benchmarks/dynamics.py cast_iron 100 modes --alone

Ours is a ReducedSpace with rtol=1e-3. The peers are SLEPc and Ritz vectors, each with MUMPS and
with GAMG, and are stopped at our true error. Compilation is excluded.
"""

import argparse
import gc
import warnings
from functools import cached_property
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401 (before dolfinx)

import numpy as np
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits

import baselines
import dolfinx_slod as slod
import ritz
import scan_cases
from measuring import COMM, heading, peak_gib, row, timed

MODES, STEPS, FREQUENCIES, LOADS, LOSS_FACTOR = 50, 2000, 400, 1000, 0.02
# The true error is taken at every so many times and frequencies, and at the last.
EVERY_STEP, EVERY_FREQUENCY = 50, 10


class Cantilever:
    """A body that is clamped on one side, under its weight; and what the peers know of it."""

    def __init__(self, name, n):
        case, self.n = getattr(scan_cases, name)(n), n
        self.V, self.a, self.bcs, self.mass = case.V, case.a, case.bcs[:1], slod.mass_form(case.V)
        self.weight = -ufl.TestFunction(case.V)[1] * ufl.dx

    def reduced(self, _=()):
        return slod.ReducedSpace(self.a, bcs=self.bcs)

    def slod(self, loads=()):
        """One layer of patches on cells of 8³; in 2D, the quadratic space on 8 × 8 cells."""
        flat = self.V.mesh.geometry.dim == 2
        coarse = slod.create_coarse_mesh(
            self.V.mesh, (8, 8) if flat else (self.n // 8,) * 3, connected=True
        )
        options = {"loads": loads, "oversampling": 1, "degree": 2 * flat}
        return slod.create_coarse_space(self.a, coarse, bcs=self.bcs, **options)

    @cached_property
    def slepc(self):
        """Shift-and-invert, whose factor the Ritz vectors share."""
        return baselines.ShiftAndInvert(self, MODES)

    @cached_property
    def ritz(self):
        assembly, force = timed(lambda: fem.assemble_vector(fem.form(self.weight)))
        peer, force = self.slepc, baselines.free_part(self, force)
        vectors = ritz.Ritz(peer.ksp, peer.M, force, 8 * MODES)
        # A few vectors by GAMG tell the time of each. Its loose tolerance favours it.
        setup, ksp = timed(ritz.multigrid, peer.K, self.V, 1e-4)
        (sample := ritz.Ritz(ksp, peer.M, force, 2)).extend(2)
        ksp.destroy()
        first = assembly + peer.assembly
        return SimpleNamespace(
            vectors=vectors,
            mumps=lambda count: first + peer.factorising + vectors.seconds[count + 1],
            gamg=lambda count: first + setup + (count + 1) * sample.seconds[2] / 2,
        )

    def squares(self, matrix, rows):
        return np.array([abs(u.real @ baselines.times(matrix, u.real.copy())) for u in rows])


def modes(body, space, alone):
    seconds, (values, _) = timed(lambda: slod.eigenmodes(space(), body.mass, MODES))
    if alone:
        return seconds, None, ""
    error = np.abs(np.sqrt(values / body.slepc.values) - 1).max()
    mumps = body.slepc.reaches(error)
    gamg = baselines.lobpcg(body, body.slepc.values, error, mumps)
    with_gamg = f"{gamg:.3g} s" if gamg < mumps else "slower"
    return seconds, (error, min(mumps, gamg)), f"MUMPS {mumps:.3g} s, GAMG {with_gamg}"


def against_ritz(body, seconds, fields, answer, norms):
    """Our true error, and the time of the fewest Ritz vectors that are as good.

    ``answer`` gives the coefficients of the fields in some modes, and ``norms`` their errors.
    """
    vectors, peer = body.ritz.vectors, body.slepc

    def coefficients(count, size):
        values, loads, rows = vectors.modes(count)
        return np.pad(answer(values, loads) @ rows, [(0, 0), (0, 0), (0, size - count)])

    def error_of(count, size):
        values, _, rows = vectors.modes(size)
        exact = coefficients(size, size) @ rows.T
        gap = np.abs(coefficients(count, size) @ rows.T - exact) ** 2
        weights = np.array([values, 0 * values + 1])[: len(gap), None]
        return norms(
            np.sum(gap * weights, axis=(0, 2)), np.sum(np.abs(exact) ** 2 * weights, axis=(0, 2))
        )

    # The reference has half as many vectors again as it takes to come near it.
    size = next((n for n in range(60, 390, 30) if error_of(2 * n // 3, n) < 3e-4), 390)
    exact = coefficients(size, size) @ vectors.vectors[:size]
    gaps, sizes = (
        sum(
            body.squares(A, part(x))
            for A, x in zip((peer.K, peer.M), rows, strict=False)
            for part in (np.real, np.imag)
        )
        for rows in (fields - exact, exact)
    )
    error = norms(gaps, sizes)
    count = next(count for count in range(2, size) if error_of(count, size) <= error)
    dense = timed(coefficients, count, count)[0]
    mumps, gamg = body.ritz.mumps(count) + dense, body.ritz.gamg(count) + dense
    return (
        seconds,
        (error, min(mumps, gamg)),
        f"{count} vectors: MUMPS {mumps:.3g} s, GAMG {gamg:.3g} s",
    )


def steps(body, space, alone):
    """Ten undamped periods. The weight is put on smoothly, in a quarter of the first."""
    period = 2 * np.pi / np.sqrt(body.slepc.values[0])
    dt = 10 * period / STEPS
    factors = np.sin(np.pi / 2 * np.minimum(4 * dt * np.arange(STEPS + 1) / period, 1)) ** 2

    def job():
        W = space([body.weight])
        run = slod.transient_response(
            W, body.mass, body.weight, dt=dt, steps=STEPS, amplitude=factors
        )
        run.evaluate(body.weight)
        return run

    (seconds, run), picks = timed(job), range(0, STEPS + 1, EVERY_STEP)
    fields = np.array(
        [[field(k).x.array for k in picks] for field in (run.displacement, run.velocity)]
    )
    found = against_ritz(
        body,
        seconds,
        fields,
        lambda values, loads: ritz.steps(values, loads, factors, dt)[:, picks],
        lambda gaps, sizes: np.sqrt(gaps.max() / sizes.max()),
    )
    return *found, run.error_estimate


def sweep(body, space, alone):
    """Up to the 40th mode."""
    omega = np.linspace(0, np.sqrt(body.slepc.values[39]), FREQUENCIES)

    def job():
        W = space([body.weight])
        run = slod.harmonic_response(W, body.mass, body.weight, omega, loss_factor=LOSS_FACTOR)
        run.evaluate(body.weight)
        return run

    (seconds, run), picks = timed(job), np.arange(FREQUENCIES - 1, 0, -EVERY_FREQUENCY)
    fields = np.array([[re.x.array + 1j * im.x.array for re, im in map(run.displacement, picks)]])
    found = against_ritz(
        body,
        seconds,
        fields,
        lambda values, loads: ritz.sweep(values, loads, omega, LOSS_FACTOR)[None, picks],
        lambda gaps, sizes: np.sqrt((gaps / sizes).max()),
    )
    return *found, run.error_estimate


def loads(body, space, alone):
    """Point loads with three outputs, against three adjoint solves by our own multigrid."""
    V, rng, dim = body.V, np.random.default_rng(0), body.V.mesh.geometry.dim
    x, up = V.tabulate_dof_coordinates()[:, :dim], np.eye(dim)[1]
    outputs = slod.PointFunctionals(V, rng.choice(x[x[:, 0] > body.n / 2], 3), up)
    forces = slod.PointFunctionals(V, rng.choice(x[x[:, 0] > 1], LOADS), -up)

    def adjoint(rtol):
        load = outputs[0].array.copy()
        problem, fields = slod.LinearProblem(body.a, load, bcs=body.bcs, rtol=rtol), []
        for output in outputs:
            load[:] = output.array
            fields.append(problem.solve().x.array.copy())
        return forces.columns.T @ np.array(fields).T

    def job():
        cases = slod.LoadCases(space(list(outputs)), forces)
        return cases.evaluate(outputs), cases.error_estimate

    (seconds, (table, estimate)), (theirs, plain), exact = (
        timed(job),
        timed(adjoint, 1e-3),
        adjoint(1e-8),
    )
    errors = [
        (np.abs(t - exact).max(axis=0) / np.abs(exact).max(axis=0)).max() for t in (table, plain)
    ]
    return seconds, (errors[0], theirs), f"its error is {errors[1]:.1e}", estimate


JOBS = {job.__name__: job for job in (modes, steps, sweep, loads)}


def report(name, seconds, compared, remark, estimate=None):
    error, peer = compared or (None, None)
    figures = [f"{error:.1e}", f"{peer:.3g} s", f"{seconds / peer:.2f}"] if compared else [""] * 3
    row(name, f"{seconds:.3g} s", f"{estimate:.1e}" if estimate else "", *figures, remark)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("body", choices=("cast_iron", "strut_foam", "foam", "iron_slice"))
    parser.add_argument("n", type=int, help="fine cells per edge")
    parser.add_argument("jobs", nargs="+", choices=JOBS)
    parser.add_argument("--slod", action="store_true", help="also a SLOD space, with no rtol")
    parser.add_argument("--alone", action="store_true", help="only the modes, with no peer")
    args = parser.parse_args()
    warnings.simplefilter("ignore", slod.SLODWarning)
    small = Cantilever(args.body, 48 if args.body == "iron_slice" else 16)
    for name in args.jobs:
        for space in [small.reduced] + [small.slod] * args.slod:
            JOBS[name](small, space, args.alone)
    body = Cantilever(args.body, args.n)
    heading("Job", "Ours", "Estimate", "True error", "Peer", "Ratio", "The peer")
    for name in args.jobs:
        for kind in ["reduced"] + ["slod"] * args.slod:
            report(f"{name}, {kind}", *JOBS[name](body, getattr(body, kind), args.alone))
            gc.collect()
    unknowns = body.V.dofmap.index_map.size_global * body.V.dofmap.index_map_bs
    row(f"{unknowns} unknowns", f"peak memory {COMM.allreduce(peak_gib()):.1f} GiB")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
