"""Tables of absolute errors on 256 × 256 cells: reading, writing and judging them.

``paper_errors.csv`` holds every point plotted in the paper. ``independent_errors.csv`` holds the
same experiments from a separate NumPy implementation of the paper's text.
"""

import csv
from pathlib import Path
from typing import NamedTuple

NORMS = ("l2", "h1", "energy")


class Point(NamedTuple):
    """One run. A number that does not apply to the method is 0."""

    material: str
    load: str
    method: str
    cells_per_edge: int = 0
    oversampling: int = 0

    def __str__(self):
        cells, m = self[3:]
        sizes = [f"H = 1/{cells}"] * (cells > 0) + [f"m = {m}"] * (m > 0)
        return ", ".join([f"{self.material} material", f"{self.load} load", self.method, *sizes])


def read(path):
    """A table, as a dict from each point to its norms."""
    with open(path, newline="") as file:
        return {_point(row): _norms(row) for row in csv.DictReader(file)}


def _point(row):
    names = [row[name] for name in Point._fields[:3]]
    return Point(*names, *(int(row[name] or 0) for name in Point._fields[3:]))


def _norms(row):
    return {name: float(row[name]) for name in NORMS if row.get(name)}


def write(path, table):
    """Replace the file in one step, so that an interrupted run can resume from it."""
    partial = path.with_suffix(".partial")
    with open(partial, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(Point._fields + NORMS)
        for point, norms in sorted(table.items()):
            writer.writerow([entry or "" for entry in point] + [f"{norms[n]:.9e}" for n in NORMS])
    partial.replace(path)


PAPER = read(Path(__file__).with_name("paper_errors.csv"))
INDEPENDENT = read(Path(__file__).with_name("independent_errors.csv"))


def agrees(point, ours, independent):
    """Whether one of our values is as near to the independent one as it should be."""
    if point.method == "fine_norm":
        return abs(ours / independent - 1) < 1e-6
    if point.method == "slod" and point.oversampling >= 3:  # Round-off decides the truncation.
        return 1 / 3 <= ours / independent <= 3 or ours < 1e-9
    return abs(ours / independent - 1) <= 0.05


def must_beat_paper(point):
    """Whether our error must be below the paper's at this point."""
    return point.method == "slod" and point.oversampling in (2, 3) and point.cells_per_edge <= 64


def pairs(ours, theirs):
    """Each value that both tables have: (point, norm, ours, theirs)."""
    common = sorted(ours.keys() & theirs.keys())
    return [(p, name, ours[p][name], value) for p in common for name, value in theirs[p].items()]


def markdown(points, ours):
    """Our errors at these points, with the paper's and the independent ones beside them."""
    sources = {"ours": ours, "paper": PAPER, "independent": INDEPENDENT}
    columns = [(norm, source) for norm in ("l2", "h1") for source in sources]
    rows = [["method", "1/H", "m", *(f"{norm.upper()} {source}" for norm, source in columns)]]
    for point in sorted(points):
        values = [sources[source].get(point, {}).get(norm) for norm, source in columns]
        labels = [str(entry or "") for entry in point[2:]]
        rows.append(labels + ["" if value is None else f"{value:.3e}" for value in values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
