"""The curves of a sweep, as a table and as a plot."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.model import Outcome

# A component under this share of its probe's largest would only stretch the axis of the plot.
_FAINT = 1e-4
# So few frequencies are marked one by one. Longer names would leave no room for the curves.
_FEW, _LONGEST = 30, 40


def write_curves(path: Path, case: Case, outcome: Outcome) -> None:
    """A row for each frequency, and four columns for each component of each probe."""
    headings, columns = ["frequency"], [np.array(case.harmonic.band)]
    for name, curve in outcome.curves.items():
        for axis, values in zip("xyz", curve.T, strict=False):
            # The name comes last, so that no spreadsheet takes it for a formula or a number.
            parts = "real", "imaginary", "amplitude", "phase_degrees"
            headings += [f"{case.probes[name].quantity} {axis} {part} at {name}" for part in parts]
            columns += [values.real, values.imag, np.abs(values), np.angle(values, deg=True)]
    # Without a byte-order mark, Excel garbles what is not ASCII.
    encoding = "ascii" if "".join(headings).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file).writerows([headings, *np.column_stack(columns).tolist()])


def draw_curves(path: Path, case: Case, outcome: Outcome) -> None:
    """A panel for the amplitudes of each quantity, with the peaks numbered, and one for phases."""
    quantities = list(dict.fromkeys(probe.quantity for probe in case.probes.values()))
    band, figure = case.harmonic.band, Figure((9, 3 + 3 * len(quantities)), layout="constrained")
    *panels, phases = figure.subplots(len(quantities) + 1, sharex=True)
    marker = "o" if len(band) <= _FEW else ""
    for name, curve in outcome.curves.items():
        ax = panels[quantities.index(case.probes[name].quantity)]
        for axis, values in zip("xyz", curve.T, strict=False):
            if np.abs(values).max() > _FAINT * np.abs(curve).max():
                label = f"{axis} at {name[:_LONGEST]}{'...' * (len(name) > _LONGEST)}"
                (line,) = phases.plot(band, np.angle(values, deg=True), marker=marker)
                ax.semilogy(band, abs(values), marker=marker, color=line.get_color(), label=label)
    for ax, quantity in zip(panels, quantities, strict=True):
        ax.set_ylabel(f"amplitude of the {quantity.replace('_', ' ')}")
        if ax.lines:
            for text in ax.legend(loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
                text.set(parse_math=False, usetex=False)  # Dollar signs in a name start no formula.
    peaks = [peak["frequency"] for peak in outcome.results["peaks"]]
    panels[0].secondary_xaxis("top").set_xticks(peaks, [str(k + 1) for k in range(len(peaks))])
    for ax in (*panels, phases):
        for frequency in peaks:
            ax.axvline(frequency, color="grey", linestyle=":", linewidth=1)
    phases.set(xlabel="frequency", ylabel="phase in degrees", yticks=range(-180, 181, 90))
    figure.savefig(path, dpi=150, bbox_inches="tight")
