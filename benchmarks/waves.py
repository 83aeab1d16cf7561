"""Waves in a SLOD space, from the forms and with its build, against the best plain ways.

    python benchmarks/waves.py cast_iron 48 0 120 100     # 100 frequencies up to the 120th mode
    python benchmarks/waves.py strut_foam 64 300 450 8 --reduced
    python benchmarks/waves.py cast_iron 64 190 210 8 --peer factor
    mpirun -n 2 python benchmarks/waves.py cast_iron 100 300 330 8 --peer none
    python benchmarks/waves.py micrograph 512 1200 1600 100

The band is given by the estimated numbers of the modes at its ends. A 3D body is clamped on one
side, and pushed at a point of the other. The micrograph has absorbing sides, and a point source.
The loss factor is 0.02, and rtol is 1e-3. Compilation is excluded.
"""

import argparse
import gc
import os
import signal
import warnings
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from threadpoolctl import threadpool_limits

import dolfinx_slod as slod
import plain_waves
import scan_cases
from accuracy_cases import scan
from measuring import COMM, heading, peak_gib, row, timed

LOSS_FACTOR, RTOL = 0.02, 1e-3


def solid(name, n):
    case = getattr(scan_cases, name)(n)
    V, x = case.V, case.V.tabulate_dof_coordinates()
    distances = np.linalg.norm(x - (n, 0.4 * n, 0.55 * n), axis=1)
    point = COMM.allreduce((distances.min(), x[distances.argmin()].tolist()), op=MPI.MIN)[1]
    load = slod.point_load(V, point, (0.6, 0.8, 0.0))
    return SimpleNamespace(V=V, a=case.a, bcs=case.bcs[:1], load=load, damping=(0.0, 0.0))


def micrograph(_, n):
    """Shear waves across a superalloy, whose precipitates are taken to be four times as stiff."""
    mesh = dmesh.create_rectangle(COMM, [(0, 0), (n, n)], (n, n), dmesh.CellType.quadrilateral)
    V, image = fem.functionspace(mesh, ("Lagrange", 1)), scan("ni_superalloy_sem")[:n, :n]
    mu = slod.image_coefficient(mesh, np.where(image > 0, 4.0, 1.0), axes="image")
    sides, load = slod.mass_form(V, ufl.sqrt(mu), ufl.ds), slod.point_load(V, (n / 3, n / 2), 1.0)
    return SimpleNamespace(V=V, a=slod.diffusion_form(V, mu), bcs=[], load=load, damping=sides)


def create(name, n):
    body = (micrograph if name == "micrograph" else solid)(name, n)
    body.mass, body.supports = slod.mass_form(body.V), {"bcs": body.bcs, "free": not body.bcs}
    return body


def band(body, first, last, count):
    R, ends, omega = slod.ReducedSpace(body.a, **body.supports), [], 0.1
    for mode in (last, first):
        while mode and abs((found := slod.estimate_mode_count(R, body.mass, omega)) - mode) > 3:
            omega *= np.clip(mode / max(found, 1), 1 / 8, 8) ** (0.9 / body.V.mesh.geometry.dim)
            if abs(found - mode) < 0.03 * mode:
                break
        ends.append(omega * bool(mode))
    return np.linspace(ends[1] or ends[0] / count, ends[0], count)


def sweep(body, W, omega, rtol=RTOL):
    options = {"damping": body.damping, "loss_factor": LOSS_FACTOR, "rtol": rtol}
    run = slod.harmonic_response(W, body.mass, body.load, omega, **options)
    run.evaluate(body.load)
    return run


def in_slod(body, omega):
    return slod.create_coarse_space(body.a, mass=body.mass, omega=omega, **body.supports)


def in_reduced(body, omega):
    return sweep(body, slod.ReducedSpace(body.a, **body.supports), omega)


def fields(run, picks):
    return np.array([re.x.array + 1j * im.x.array for re, im in map(run.displacement, picks)])


def own_error(body, run, W, picks):
    """Against the same iteration, taken to a true residual that is a hundred times smaller."""
    better, errors = sweep(body, W, run.omega[picks], RTOL / 100), []
    for k, i in enumerate(picks):
        pairs = zip(run.displacement(i), better.displacement(k), strict=True)
        norms = [slod.error_norms(u, exact, body.a) for u, exact in pairs]
        sizes = [each.energy / each.relative_energy for each in norms]
        errors.append(np.hypot(*(each.energy for each in norms)) / np.hypot(*sizes))
    return max(errors)


def give_up(seconds):
    row("ReducedSpace", f"stopped after {seconds:.0f} s")
    os._exit(0)  # The other ranks may be inside a collective call.


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("body", choices=("cast_iron", "strut_foam", "foam", "micrograph"))
    for name in ("n", "first_mode", "last_mode", "frequencies"):
        parser.add_argument(name, type=int)
    parser.add_argument(
        "--peer",
        choices=("best", "factor", "none"),
        default="best",
        help="the faster of Ritz vectors and a factor for each frequency; or one real factor",
    )
    parser.add_argument(
        "--reduced", action="store_true", help="also our ReducedSpace, for up to twice as long"
    )
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "About .* modes lie under", slod.SLODWarning)
    small = create(args.body, 96 if args.body == "micrograph" else 24)
    W = in_slod(small, omega := band(small, 0, 15, 24))
    own_error(small, sweep(small, W, omega), W, [0])
    in_reduced(small, omega[:8])
    if args.peer != "none":
        plain_waves.Plain(small, LOSS_FACTOR)
    del small, W

    body = create(args.body, args.n)
    omega = band(body, args.first_mode, args.last_mode, args.frequencies)
    gc.collect()
    building, W = timed(in_slod, body, omega)
    solving, run = timed(sweep, body, W, omega)
    ours, memory = building + solving, COMM.allreduce(peak_gib())
    heading("Figure", "Measured")
    row("unknowns", body.V.dofmap.index_map.size_global * body.V.dofmap.index_map_bs)
    row("band", f"ω from {omega[0]:.4g} to {omega[-1]:.4g}")
    row("space", f"{W.dim} functions on {W.coarse_mesh.num_cells} cells, in {building:.3g} s")
    row("SLOD", f"{ours:.3g} s, at most {run.iterations} steps, {memory:.2f} GiB in all")
    row("its estimate", f"{run.error_estimate:.1e}")
    picks = np.unique(np.linspace(0, len(omega) - 1, 16 if args.peer == "best" else 8, dtype=int))
    if args.peer == "best":
        found = fields(run, picks)
    else:
        row("its error, against a closer solve", f"{own_error(body, run, W, picks):.1e}")
    W.destroy()
    del W, run
    gc.collect()

    if args.peer == "best":
        theirs, error, remarks = plain_waves.best(body, LOSS_FACTOR, omega, picks, found, RTOL)
        row("its true error", f"{error:.1e}")
        row("the peer", f"{theirs:.3g} s: {remarks}")
        row("ratio", f"{ours / theirs:.2f}")
    elif args.peer == "factor":
        theirs, _ = timed(lambda: plain_waves.Plain(body, LOSS_FACTOR).real_factor(omega.mean()))
        row("one real factor", f"{theirs:.3g} s, {peak_gib():.2f} GiB")
        row("ratios", f"{ours / theirs:.2f} in time, {memory / peak_gib():.2f} in memory")
    if args.reduced:
        gc.collect()
        signal.signal(signal.SIGALRM, lambda *_: give_up(2 * ours))
        signal.alarm(round(2 * ours))
        reduced = timed(in_reduced, body, omega)[0]
        row("ReducedSpace", f"{reduced:.3g} s; SLOD takes {ours / reduced:.2f} of that")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
