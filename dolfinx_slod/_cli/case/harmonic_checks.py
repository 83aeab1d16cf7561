"""Checks on the keys of a harmonic analysis."""

import re
from itertools import pairwise

from dolfinx_slod._cli.case.parse import given
from dolfinx_slod._cli.case.schema import Case, Harmonic
from dolfinx_slod._cli.errors import CaseError

_RANGE, _DAMPINGS = ("from", "to", "count"), ("loss_factor", "damping_ratio", "rayleigh")
# Some spreadsheets start a new cell at a tab, a line end or a semicolon, even within quotes.
_SPLITS_A_CELL = re.compile(r"[\x00-\x1f]|;\W*[-+=@]")


def check_harmonic(case: Case) -> None:
    """Refuse a sweep that lacks its frequencies, its damping, a cause of motion or a probe."""
    if case.problem.physics != "elasticity":
        raise CaseError("problem.analysis", 'a sweep needs physics = "elasticity"; try "modes"')
    _check_band(case.harmonic)
    _check_damping(case.harmonic)
    _check_excitation(case)
    if not case.probes:
        raise CaseError("probes", "missing; add a place to measure, as [probes.tip] with a point")
    for name, probe in case.probes.items():
        if _SPLITS_A_CELL.search(name):
            cause = "a spreadsheet would split this name; leave out tabs, line ends and semicolons"
            raise CaseError(f"probes.{name!r}", cause)
        if probe.point is None:
            raise CaseError(f"probes.{name}.point", "missing; give its coordinates, as in [1, 0.5]")


def _check_band(harmonic: Harmonic) -> None:
    keys, advice = given(harmonic), "give frequencies as a list, or from, to and count"
    ranged = [key for key in _RANGE if key in keys]
    if "frequencies" in keys and ranged:
        raise CaseError(f"harmonic.{ranged[0]}", f"{advice}, not both")
    for key in _RANGE if ranged else ("frequencies",):
        if key not in keys:
            raise CaseError(f"harmonic.{key}", f"missing; {advice}, in cycles per unit of time")
    if any(low >= high for low, high in pairwise(harmonic.band)):
        if ranged:
            raise CaseError("harmonic.to", f"must be above from, which is {harmonic.from_:g}")
        raise CaseError("harmonic.frequencies", "must increase; a decimal comma splits a number")


def _check_damping(harmonic: Harmonic) -> None:
    advice = "give one of loss_factor, damping_ratio and rayleigh"
    found = [key for key in given(harmonic) if key in _DAMPINGS]
    if not found:
        raise CaseError("harmonic", f"no damping; {advice}, or loss_factor = 0 for none")
    if len(found) > 1:
        raise CaseError(f"harmonic.{found[1]}", f"{advice}, not {' and '.join(found)}")
    if (harmonic.damping_ratio or 0) >= 1:
        raise CaseError("harmonic.damping_ratio", "must be below 1; for 2 %, write 0.02")


def _check_excitation(case: Case) -> None:
    shaking, held = case.harmonic.support_acceleration or (), set()
    for name, support in case.supports.items():
        values = support.displacement or (support.x, support.y, support.z)
        held |= {axis for axis, value in enumerate(values) if value is not None}
        if any(values):
            raise CaseError(
                f"supports.{name}",
                "a sweep holds supports at 0; to shake them, give harmonic.support_acceleration",
            )
    if any(shaking) and not any(shaking[axis] for axis in held if axis < len(shaking)):
        raise CaseError(
            "harmonic.support_acceleration",
            "no support holds the body along this vector; add one, or drive the body by loads",
        )
    if not (any(shaking) or case.loads or case.problem.body_force):
        raise CaseError(
            "loads", "nothing drives the body; add a load, or harmonic.support_acceleration"
        )
