"""The space that an analysis solves in."""

from contextlib import ExitStack

import ufl
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._cli.console import Console
from dolfinx_slod._cli.errors import blame
from dolfinx_slod._cli.model import Model

type Space = slod.CoarseSpace | slod.ReducedSpace

NO_SPACE = {"coarse_unknowns": 0, "oversampling": 0}
# Only a looser tolerance is passed on to the build. Fine iterations meet a tighter one for less.
_SPACE_TOLERANCE = 1e-3
_MANY_MODES = 100  # With so many under the band, a SLOD space well repays its build.


def space_for_sweep(
    model: Model, mass: ufl.Form, omega: NDArray, loads: list, console: Console, stack: ExitStack
) -> Space:
    """A SLOD space if the case names one, or has many modes in its band; else a reduced space."""
    if not model.is_fine:
        return build_space(model, loads, console, stack)
    a, case = model.physics.a, model.case
    with console.stage("build"), blame("solver"):
        R = slod.ReducedSpace(a, bcs=model.bcs, free=True)
        count = slod.estimate_mode_count(R, mass, omega.max())
        console.say("band", f"about {count:,} modes lie under the highest frequency")
        if count < _MANY_MODES or case.harmonic.damping_ratio or case.solver.method == "fine":
            return R
        try:
            W = slod.create_coarse_space(a, bcs=model.bcs, free=True, mass=mass, omega=omega)
        except slod.SLODError as error:
            console.warn(f"no SLOD space was built, so this may take long. {error}")
            return R
    stack.callback(W.destroy)
    return W


def build_space(model: Model, loads: list, console: Console, stack: ExitStack) -> slod.CoarseSpace:
    """The SLOD space of the case, which lives as long as the stack."""
    assert model.coarse is not None
    with console.stage("build"), blame("solver"):
        W = slod.create_coarse_space(
            model.physics.a,
            model.coarse,
            bcs=model.bcs,
            loads=loads,
            free=model.case.problem.has_inertia,
            patch_solver=model.case.solver.patch_solver,
            tolerance=model.rtol if (model.rtol or 0) > _SPACE_TOLERANCE else None,
            **model.space_options,
        )
    stack.callback(W.destroy)
    announce_space(W, console)
    return W


def announce_space(W: slod.CoarseSpace, console: Console) -> None:
    """Print the size of a space."""
    console.say("built", f"{W.dim:,} coarse unknowns, oversampling up to {W.oversampling}")


def space_sizes(W: slod.CoarseSpace) -> dict[str, int]:
    """The size of a space, for the report."""
    return {"coarse_unknowns": int(W.dim), "oversampling": int(W.oversampling)}
