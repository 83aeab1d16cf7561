"""When a sweep is solved by waves, and what a user is told if the space does not suit them."""

import warnings
from contextlib import suppress
from functools import cache

from dolfinx_slod._errors import PACKAGE, ConvergenceError, SLODWarning
from dolfinx_slod._fine.counting import modes_under
from dolfinx_slod._fine.routes import Work
from dolfinx_slod._fine.rows import BATCH
from dolfinx_slod._reduced.coarse_modes import count_below
from dolfinx_slod._reduced.harmonic import Harmonic
from dolfinx_slod._reduced.model import Mass, Model
from dolfinx_slod._reduced.wave_sweep import Swept, WaveSweep
from dolfinx_slod._space.for_waves import FEWEST_UNKNOWNS, functions_for, serving

# Under so many modes a basis that grows is as fast. From the second number on, it is far slower.
_FEW, _MANY = 8, 50
_BAND = 100  # From so many modes on, a SLOD space well repays its build.
# With fewer functions for each mode and component, the steps hardly converge.
_POOR = 2
# For the choice of a cycle: the steps that a wave takes however good that is, and the seconds of
# each besides the cycle, for each unknown and column.
_STEPS, _BESIDE = 8, 5e-8
_WORTH_A_COUNT = 0.3  # The low forecast of modes from which a foam may have so many.
_SHARP = 15  # With a lower gain at resonance, few vectors serve however many modes there are.
_REPLACED = "a far slower basis of whole-body vectors takes its place"
_CHOOSE = "create_coarse_space(a, bcs=bcs, mass=mass, omega=omega)"


def by_waves(model: Model, mass: Mass, question: Harmonic, rtol: float) -> Swept | None:
    """The sweep of a SLOD space; or None, if a basis that grows must take its place."""
    if (levels := model.levels) is None or question.terms.ratio:
        return None
    coarse, top, count = model.coarse_mass(mass), question.omega.max(), len(question.omega)
    body, dim, under = model.system.body, levels.basis.dim, count_below(levels, coarse, top**2)
    on_fine_mesh = cache(lambda: modes_under(question.terms.stiffness, mass.fine, top))

    @cache
    def warn(fault: str) -> None:
        if (found := on_fine_mesh()) < _MANY:
            return
        functions, cells = functions_for(body, found), levels.num_cells
        degree, needed = serving(body, max(functions, 2 * dim), cells)
        remedy = f"degree={degree}" + f" on about {needed} coarse cells" * (needed > cells)
        remedy += f", or let {_CHOOSE} choose" * (functions > dim)
        _warn(
            f"The coarse space is too poor for ω = {top:.4g}, with {dim} functions for about "
            f"{found:.0f} modes, so {fault}. Build it with {remedy}."
        )

    if _POOR * body.bs * under > dim:
        warn(_REPLACED)
        return None
    # The forecast costs nothing, and spares most sweeps the count.
    if max(2 * under, _MANY / 2) < question.fewest_modes and max(2 * under, _MANY) < on_fine_mesh():
        _warn(
            f"The coarse space has only {under} of about {on_fine_mesh():.0f} modes under "
            f"ω = {top:.4g}, so {_REPLACED}. The others lie within coarse cells, as in a soft and "
            "heavy phase. Use cells that are smaller than their waves, or a ReducedSpace."
        )
        return None
    if under < _FEW + len(model.system.null):
        return None
    cg = model.fine_solver(Work(2 * count, BATCH, _STEPS, _BESIDE))
    with suppress(ConvergenceError):
        sweep = WaveSweep(question, levels, coarse, cg, rtol, lambda: warn("it converges slowly"))
        return sweep.run(under)
    return None


def point_to_slod(model: Model, mass: Mass, question: Harmonic) -> None:
    """Warn if a reduced space is given a band for which a SLOD space is far faster."""
    body, top = model.system.body, question.omega.max()
    is_sharp = not question.terms.ratio and question.gains()[question.omega.argmax()] > _SHARP
    if model.levels or not is_sharp or question.fewest_modes < _WORTH_A_COUNT:
        return
    unknowns = body.V.dofmap.index_map.size_global * body.bs
    if len(model.table) > _BAND or FEWEST_UNKNOWNS * functions_for(body, _BAND) > unknowns:
        return
    if (found := modes_under(question.terms.stiffness, mass.fine, top, _BAND)) >= _BAND:
        _warn(
            f"About {found:.0f} modes lie under ω = {top:.4g}, and a ReducedSpace takes two or "
            f"three vectors for each. A SLOD space is faster: {_CHOOSE}."
        )


def _warn(message: str) -> None:
    warnings.warn(message, SLODWarning, skip_file_prefixes=(PACKAGE,))
