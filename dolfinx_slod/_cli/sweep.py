"""The harmonic analysis: curves at the probes, and fields at their peaks."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._cli.case.schema import Harmonic
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.errors import blame
from dolfinx_slod._cli.model import Model, Outcome
from dolfinx_slod._cli.output.report import largest
from dolfinx_slod._cli.spaces import NO_SPACE, Space, space_for_sweep, space_sizes
from dolfinx_slod._io.names import listing

# With the material, these peaks fill two rows of three panels.
_MOST_PEAKS = 5
# Frequencies this share of a resonance's half-power width apart miss its top by at most 10 %.
_COARSE_STEP = 0.5


def harmonic(model: Model, console: Console) -> Outcome:
    """The steady response to loads and shaking supports, at each frequency."""
    given, mass = model.case.harmonic, model.physics.mass()
    frequencies, loads = np.array(given.band), [model.L] if model.is_loaded else []
    with ExitStack() as stack:
        W = space_for_sweep(
            model, mass, 2 * np.pi * frequencies, loads + _inertia(model, mass), console, stack
        )
        with console.stage("solve"), blame("harmonic"):
            sweep = slod.harmonic_response(
                W,
                mass,
                loads,
                2 * np.pi * frequencies,
                support_acceleration=given.support_acceleration,
                damping=given.rayleigh or (0.0, 0.0),
                damping_ratio=given.damping_ratio or 0.0,
                loss_factor=given.loss_factor or 0.0,
                rtol=model.rtol,
            )
            curves = {name: _curve(model, sweep, name) for name in model.probes}
        results, sizes = _describe_space(W, console)
        amplitudes = {name: np.linalg.norm(curve, axis=1) for name, curve in curves.items()}
        if still := [name for name, amplitude in amplitudes.items() if not amplitude.any()]:
            console.warn(f"probe {listing(still)} does not move: it is held, or every load is zero")
        peaks, solutions, fields = _peaks(given, np.array([*amplitudes.values()])), {}, {}
        with console.stage("output"), blame("output"):
            for number, i in enumerate(peaks, 1):
                suffix, (real, imaginary) = f"_peak_{number}", sweep.displacement(i)
                solutions[suffix] = _furthest(real, imaginary)
                fields[f"displacement_real{suffix}"] = real
                fields[f"displacement_imaginary{suffix}"] = imaginary
                fields[f"von_mises{suffix}"] = sweep.peak(model.physics.intensity, i)
    stresses = [largest(fields[f"von_mises{suffix}"]) for suffix in solutions]
    results |= _numbers(model, amplitudes, dict(zip(peaks, stresses, strict=True)), console)
    _warn_of_coarse_steps(given, peaks, console)
    assert sweep.error_estimate is not None
    return Outcome(solutions, sweep.error_estimate, sizes, results, fields, curves)


def _inertia(model: Model, mass: ufl.Form) -> list[ufl.Form]:
    """The shape of the load by which shaking supports act, if they shake."""
    if (shaking := model.case.harmonic.support_acceleration) is None:
        return []
    acceleration = fem.Constant(model.domain.mesh, np.array(shaking))
    return [ufl.replace(mass, {mass.arguments()[1]: acceleration})]


def _curve(model: Model, sweep: slod.HarmonicResponse, name: str) -> NDArray:
    """The complex amplitudes at a probe, as [frequency, axis]."""
    quantity = model.case.probes[name].quantity
    curve = sweep.evaluate(model.probes[name], of=quantity.removeprefix("absolute_"))
    if quantity == "absolute_acceleration":
        curve += model.case.harmonic.support_acceleration or 0.0
    return curve


def _describe_space(W: Space, console: Console) -> tuple[dict[str, Any], dict[str, int]]:
    """Print the kind of space, and return its entries under the report's results and sizes."""
    if isinstance(W, slod.CoarseSpace):
        console.say("space", f"a SLOD space of {W.dim:,} functions")
        return {"space": "slod"}, space_sizes(W)
    console.say("space", f"a reduced space of {W.dim:,} vectors that span the body; no SLOD space")
    return {"space": "reduced"}, NO_SPACE | {"reduced_vectors": W.dim}


def _peaks(given: Harmonic, amplitudes: NDArray) -> list[int]:
    """The ascending indices of the highest peaks of any curve, each against that curve's largest.

    An end of the band counts only if the curve is largest there.
    """
    highest = amplitudes.max(axis=1, keepdims=True)
    shares = amplitudes / np.where(highest > 0, highest, 1.0)
    is_peak, inner = shares == 1, shares[:, 1:-1]
    is_peak[:, 1:-1] = (inner > shares[:, :-2]) & (inner >= shares[:, 2:])
    heights = (shares * is_peak).max(axis=0)
    band, peaks = np.array(given.band), list[int]()
    while heights.any() and len(peaks) < _MOST_PEAKS:
        peaks.append(i := int(heights.argmax()))
        # Probes see one resonance at slightly different frequencies.
        heights[np.abs(band - band[i]) <= _width(given, band[i]) / 2] = 0.0
    return sorted(peaks) or [0]


def _width(given: Harmonic, frequency: float) -> float:
    """The half-power width of a resonance at this frequency."""
    on_mass, on_stiffness = given.rayleigh or (0.0, 0.0)
    loss = given.loss_factor or 2 * (given.damping_ratio or 0.0)
    return frequency * (loss + 2 * np.pi * frequency * on_stiffness) + on_mass / (2 * np.pi)


def _furthest(real: fem.Function, imaginary: fem.Function) -> fem.Function:
    """The displacement at the instant of the cycle at which the nodes are furthest from rest."""
    V, amplitude = real.function_space, real.x.array + 1j * imaginary.x.array
    owned = amplitude[: V.dofmap.index_map.size_local * V.dofmap.bs]
    phase = -np.angle(V.mesh.comm.allreduce(owned @ owned)) / 2
    u = fem.Function(V)
    u.x.array[:] = (amplitude * np.exp(1j * phase)).real
    return u


def _numbers(
    model: Model, amplitudes: dict[str, NDArray], stresses: dict[int, float], console: Console
) -> dict[str, Any]:
    """Print the largest amplitude of each probe and the stress at each peak, and return them."""
    band, probes, peaks = model.case.harmonic.band, {}, []
    rows = [["probe", "quantity", "largest amplitude", "at frequency"]]
    for name, amplitude in amplitudes.items():
        quantity, top = model.case.probes[name].quantity, amplitude.argmax()
        probes[name] = {"max_amplitude": amplitude[top], "max_amplitude_at": band[top]}
        rows.append([name, quantity, f"{amplitude[top]:.6g}", f"{band[top]:.6g}"])
    console.table("probes", rows)
    rows = [["peak", "frequency", "largest von_mises"]]
    for number, (i, stress) in enumerate(stresses.items(), 1):
        there = {name: amplitude[i] for name, amplitude in amplitudes.items()}
        peaks.append({"frequency": band[i], "max_von_mises": stress, "amplitudes": there})
        rows.append([str(number), f"{band[i]:.6g}", f"{stress:.6g}"])
    console.table("peaks", rows)
    return {"frequencies": band, "probes": probes, "peaks": peaks}


def _warn_of_coarse_steps(given: Harmonic, peaks: list[int], console: Console) -> None:
    """Warn if the top of a resonance may lie well above the frequencies that were solved."""
    band = given.band
    steps = {band[i]: np.diff(band[i - 1 : i + 2]).max() for i in peaks if 0 < i < len(band) - 1}
    if missed := [
        f"{f:.6g}" for f, step in steps.items() if step > _COARSE_STEP * _width(given, f)
    ]:
        console.warn(
            f"harmonic: near {listing(missed)}, the frequencies are too far apart for so little "
            "damping, so the true peak may be much higher; use more of them, or a narrower band"
        )
