# # The paper's four error figures
#
# This repeats the experiments of Belponer, Garay, Munch and Peterseim, "Super-Localized Orthogonal
# Decomposition Method for Heterogeneous Linear Elasticity", and sets their points beside ours.
#
# The full run builds 72 spaces on 256 × 256 cells, the cheapest first. It keeps its results
# in `paper_errors_256.csv` and resumes from there; delete that file to start afresh.

import argparse
import functools
import sys
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

from paper import tables
from paper.experiments import Experiment
from paper.figures import FIGURES
from paper.tables import INDEPENDENT, PAPER, Point

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few points, on 64 × 64 cells")
parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the results")
parser.add_argument(
    "--max-oversampling", type=int, choices=range(2, 7), default=6, help="leave out larger patches"
)
args = parser.parse_args()
comm = MPI.COMM_WORLD
args.output.mkdir(parents=True, exist_ok=True)


def say(text):
    if comm.rank == 0:
        print(text, flush=True)


# ## Which runs
#
# We run every point of the paper, and of the table from an independent implementation. Points that
# differ only in their load share one coarse space.

n = 64 if args.quick else 256
points = {p for p in PAPER | INDEPENDENT if p.oversampling <= args.max_oversampling}
if args.quick:
    points = {p for p in points if p.cells_per_edge in (8, 16) and p.oversampling <= 2}

record = args.output / f"paper_errors_{n}.csv"
resume = comm.rank == 0 and not args.quick and record.exists()
ours = comm.bcast(tables.read(record) if resume else {})
if ours:
    say(f"Resuming: {len(ours)} points are taken from {record}.")

runs = defaultdict(list)
for p in sorted(points - ours.keys()):
    runs[p.oversampling, p.material, p.method, p.cells_per_edge].append(p.load)

experiment = functools.cache(lambda material: Experiment(material, n))
for (m, material, method, cells), loads in sorted(runs.items()):
    for load, errors in experiment(material).errors(method, cells, m, loads).items():
        point = Point(material, load, method, cells, m)
        ours[point] = errors
        say(f"{point}: L2 {errors['l2']:.3e}, H1 {errors['h1']:.3e}")
    if comm.rank == 0:
        tables.write(record, ours)

# ## Figures and tables

if comm.rank == 0:
    note = f"lines: ours, on {n} × {n} cells; open markers: the paper's, on 256 × 256"
    sections = [f"Absolute errors. Ours are on {n} × {n} cells, the others on 256 × 256."]
    for figure in FIGURES:
        figure.draw(ours, args.output / f"paper_{figure.name}.png", note)
        sections += [f"## {figure.title}", tables.markdown(figure.points(ours), ours)]
    (args.output / "paper_tables.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    say("\n" + "\n\n".join(sections) + f"\n\nThe figures and tables are in {args.output}.")

# ## The verdict
#
# Expect errors well below the paper's for the smooth load, even with plain coarse FEM: there the
# paper's values are about twice ours, while for the constant load they agree within 6 %.
#
# On any fine mesh, SLOD at m = 2 is far ahead of LOD. The numbers in the tables hold only for
# 256 × 256 cells, so the quick run is not compared with them.

slod_error, lod_error = (ours[Point("constant", "constant", x, 16, 2)] for x in ("slod", "lod"))
assert slod_error["l2"] < 1e-2 * lod_error["l2"]
if args.quick:
    sys.exit()


def report(claim, values, holds):
    """Print for how many values the claim holds, and list the others."""
    misses = [value for value in values if not holds(value[0], *value[2:])]
    say(f"\n{claim}: {len(values) - len(misses)} of {len(values)} values")
    for point, norm, our, their in misses:
        say(f"  {point}, {norm}: {our:.3e} against {their:.3e} ({our / their:.3g} times)")
    return not misses


against_paper = tables.pairs(ours, PAPER)
matches = report(
    "Agrees with the independent implementation (fine norms to 6 digits; LOD and m ≤ 2 to 5 %; "
    "m ≥ 3 within a factor of 3, or below 1e-9)",
    tables.pairs(ours, INDEPENDENT),
    tables.agrees,
)
below = report(
    "SLOD at m = 2 and 3 is below the paper, for H from 1/8 to 1/64",
    [value for value in against_paper if tables.must_beat_paper(value[0])],
    lambda point, our, their: our < their,
)
report(
    "For information, the other points are below 1.5 times the paper's",
    [value for value in against_paper if not tables.must_beat_paper(value[0])],
    lambda point, our, their: our < 1.5 * their,
)
sys.exit(0 if matches and below else 1)
