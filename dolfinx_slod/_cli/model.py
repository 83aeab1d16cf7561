"""The forms and conditions of a case, and the outcome of an analysis."""

from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from numpy.typing import NDArray

import dolfinx_slod as slod
from dolfinx_slod._body.geometry import bounding_box
from dolfinx_slod._body.motions import pin_mechanisms
from dolfinx_slod._cli.case.checks import unused_keys
from dolfinx_slod._cli.case.schema import Case, Solver
from dolfinx_slod._cli.conditions import Held, create_load, create_supports
from dolfinx_slod._cli.console import Console, point
from dolfinx_slod._cli.domain import Domain
from dolfinx_slod._cli.errors import CaseError, blame
from dolfinx_slod._cli.physics import Diffusion, Elasticity, Physics
from dolfinx_slod._io.names import listing


@dataclass(frozen=True)
class Model:
    """All that an analysis needs."""

    case: Case
    domain: Domain
    physics: Physics
    supports: list[Held]
    pins: list[fem.DirichletBC]
    L: ufl.Form | None
    coarse: slod.CoarseMesh | None
    probes: dict[str, slod.PointFunctionals]

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        return [*(held.bc for held in self.supports), *self.pins]

    @property
    def is_fine(self) -> bool:
        """Whether it is solved with no coarse space."""
        return self.coarse is None

    @property
    def is_loaded(self) -> bool:
        return _is_loaded(self.case)

    @property
    def rtol(self) -> float | None:
        return None if self.case.solver.rtol == "none" else self.case.solver.rtol

    @property
    def method(self) -> str:
        """The method that builds the coarse space, if there is one."""
        return "enriched" if self.case.solver.method == "auto" else self.case.solver.method

    @property
    def leaves_the_space_open(self) -> bool:
        """Whether only the tolerance is asked for, so that the cheapest space will do."""
        solver = self.case.solver
        chosen = self.method, solver.oversampling, solver.degree or 0, solver.patch_solver
        return self.rtol is not None and chosen == ("enriched", "auto", 0, "auto")

    @property
    def space_options(self) -> dict[str, Any]:
        """The options that decide the size and cost of the space."""
        solver = self.case.solver
        richer = self.case.problem.has_inertia and self.method == "enriched"
        degree = int(richer and self.rtol is None) if solver.degree is None else solver.degree
        iterated = self.rtol is not None and self.method == "enriched"
        layers = 1 if iterated and solver.oversampling == "auto" else solver.oversampling
        return {"method": self.method, "oversampling": layers, "degree": degree}


@dataclass(frozen=True)
class Outcome:
    """Solutions by the suffix of their field names, and numbers for the report.

    Attributes:
        fields: Fields to write beside those of the solutions, or in place of them.
        curves: The complex amplitudes at each probe of a sweep, as [frequency, axis].
    """

    solutions: dict[str, fem.Function]
    error_estimate: float
    space: dict[str, int]
    results: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, fem.Function] = field(default_factory=dict)
    curves: dict[str, NDArray] = field(default_factory=dict)


def create_model(case: Case, domain: Domain, console: Console) -> Model:
    """The forms, the conditions and the coarse cells."""
    analysis, cells = case.problem.analysis, case.solver.coarse_cells
    physics = (Elasticity if case.problem.physics == "elasticity" else Diffusion)(domain, case)
    held = analysis != "effective_stiffness"
    supports = create_supports(physics.V, domain, case, console) if held else []
    L = create_load(physics.V, domain, case) if case.problem.takes_loads else None
    bcs, pins, probes = [held.bc for held in supports], [], {}
    if analysis == "harmonic":
        probes = {name: _probe(case, physics.V, name) for name in case.probes}
        if case.harmonic.band[0] == 0 and pin_mechanisms(physics.V, bcs)[1]:
            raise CaseError(
                f"harmonic.{'from' if case.harmonic.count else 'frequencies'}",
                "a body that can move freely has no steady response at 0; start above it",
            )
    # The solver would find loose pieces by itself, but could not pin them.
    if analysis == "static" and (domain.pores is not None or case.solver.method == "fine"):
        pins = _pins(case, domain, physics.V, bcs, console)
    coarse = None
    if _wants_a_space(case.solver):
        with blame("solver.coarse_cells"):
            coarse = slod.create_coarse_mesh(domain.mesh, None if cells == "auto" else cells)
    if unused := unused_keys(case):
        console.warn(f'analysis = "{analysis}" does not use {listing(unused)}')
    return Model(case, domain, physics, supports, pins, L, coarse, probes)


def _probe(case: Case, V: fem.FunctionSpace, name: str) -> slod.PointFunctionals:
    place = list(case.probes[name].point or ())
    try:
        return slod.PointFunctionals(V, [place])
    except slod.SLODError as error:
        low, high = map(point, bounding_box(V.mesh))
        raise CaseError(
            f"probes.{name}.point",
            f"{place} is not in the solid, which spans {low} to {high}; check the units, and move "
            "it out of any pore or dropped piece",
        ) from error


def _wants_a_space(solver: Solver) -> bool:
    """Whether the case names a method or any property of a space, or leaves no tolerance."""
    if solver.method != "auto":
        return solver.method != "fine"
    return solver.rtol == "none" or solver != Solver(rtol=solver.rtol)


def _is_loaded(case: Case) -> bool:
    return bool(case.loads or case.problem.body_force or case.problem.source)


def _pins(
    case: Case, domain: Domain, V: fem.FunctionSpace, bcs: list[fem.DirichletBC], console: Console
) -> list[fem.DirichletBC]:
    """Pin the motions that the supports leave open, in a porous body with no load; else refuse."""
    pins, places = pin_mechanisms(V, bcs)
    if not places:
        return []
    if domain.pores is None or _is_loaded(case):
        raise CaseError(
            "supports",
            f"the body, or a piece of it, can move freely (around {point(min(places))}); "
            "add supports that stop every translation and rotation",
        )
    console.say("pinned", f"{len(places)} motions that the supports leave open; no stress changes")
    return pins
