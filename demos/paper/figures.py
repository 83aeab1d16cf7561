"""The paper's four error figures: our values as lines, the paper's as open markers."""

from dataclasses import dataclass

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paper.tables import PAPER

_STYLES = {"slod": ("-", "o"), "lod": ("--", "s"), "fem": (":", "^")}
_LABELS = {"l2": "$L^2$ error", "h1": "$H^1$ error (seminorm)"}


@dataclass
class ErrorFigure:
    """Plots errors against H for each m. If the baseline is LOD, it plots them against m."""

    name: str
    title: str
    material: str
    load: str
    baseline: str

    def points(self, table):
        """The points of a table that this figure shows."""
        shown = [(self.material, self.load, method) for method in ("slod", self.baseline)]
        return sorted(point for point in table if point[:3] in shown)

    def draw(self, ours, path, note):
        """Save the figure."""
        figure = Figure((11, 4.8), layout="constrained")
        figure.suptitle(f"{self.title}\n{note}")
        for ax, norm in zip(figure.subplots(1, 2), _LABELS, strict=True):
            theirs = self._curves({p: PAPER[p] for p in ours if p in PAPER}, norm)
            for key, curve in self._curves(ours, norm).items():
                method, colour, label = key
                line, marker = _STYLES[method]
                ax.semilogy(*zip(*curve, strict=True), line, marker=".", c=colour, label=label)
                if key in theirs:
                    ax.plot(*zip(*theirs[key], strict=True), marker, c=colour, fillstyle="none")
            if self.baseline == "lod":
                ax.set_xlabel("oversampling $m$")
                ax.locator_params(axis="x", integer=True)
            else:
                ax.set_xlabel("coarse mesh size $H$")
                ax.set_xscale("log", base=2)
            ax.set_ylabel(_LABELS[norm])
            ax.grid(color="0.9")
        paper = Line2D([], [], c="0.3", ls="", marker="o", fillstyle="none", label="the paper's")
        figure.legend(handles=[*ax.get_legend_handles_labels()[0], paper], loc="outside right")
        figure.savefig(path, dpi=120)

    def _curves(self, table, norm):
        curves = {}
        for point in self.points(table):
            method, cells, m = point[2:]
            if self.baseline == "lod":
                x, colour, label = (
                    m,
                    f"C{cells.bit_length() - 3}",
                    f"{method.upper()}, H = 1/{cells}",
                )
            elif method == "fem":
                x, colour, label = 1 / cells, "black", "coarse FEM"
            else:
                x, colour, label = 1 / cells, f"C{m - 1}", f"SLOD, m = {m}"
            if norm in table[point]:
                curves.setdefault((method, colour, label), []).append((x, table[point][norm]))
        return curves


FIGURES = [
    ErrorFigure("constant_material", "Constant material and load", "constant", "constant", "fem"),
    ErrorFigure("decay", "SLOD and LOD, constant material", "constant", "constant", "lod"),
    ErrorFigure("random_material", "Random material, constant load", "random", "constant", "fem"),
    ErrorFigure("smooth_load", "Random material, smooth load", "random", "smooth", "fem"),
]
