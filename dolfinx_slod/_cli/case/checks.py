"""Checks on keys that depend on each other."""

from collections.abc import Iterator
from typing import Any

from dolfinx_slod._cli.case.harmonic_checks import check_harmonic
from dolfinx_slod._cli.case.parse import given
from dolfinx_slod._cli.case.schema import Case, Geometry, Material, Problem
from dolfinx_slod._cli.case.values import wrong_length
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.grey_tables import tables_in_use
from dolfinx_slod._io.names import fold

_GEOMETRY_KEYS = {
    "inclusions": {"microstructure", "cells", "size", "radius", "fraction", "seed", "periodic"},
    "foam": {"microstructure", "cells", "size", "radius", "fraction", "seed", "periodic"},
    "homogeneous": {"microstructure", "cells", "size"},
    "paper": {"microstructure", "cells", "size"},
    "image": {"image", "voxel_size", "crop", "subsample", "refine", "thresholds", "axes"}
    | {"bin", "array", "pixel_values", "raw"},
    "mesh": {"mesh", "facet_file", "tag_attribute", "scale"},
}
_BOUNDARY_KEYS = {
    ("supports", "elasticity"): ("displacement", "x", "y", "z"),
    ("supports", "diffusion"): ("value",),
    ("loads", "elasticity"): ("traction", "force", "pressure"),
    ("loads", "diffusion"): ("flux",),
}


def check_case(case: Case) -> None:
    """Refuse what is missing or contradictory, before any data is read."""
    _check_geometry(case.geometry, bool(tables_in_use(case)))
    if case.problem.analysis == "harmonic":
        check_harmonic(case)
    _check_materials(case)
    _check_conditions(case)
    if case.compare.coarse_fem:
        if case.problem.analysis != "static":
            raise CaseError("compare.coarse_fem", "only a static analysis has this comparison")
        if case.geometry.mesh or not isinstance(case.solver.coarse_cells, tuple):
            raise CaseError(
                "compare.coarse_fem",
                "needs an image or a microstructure, and solver.coarse_cells as a list like [8, 8]",
            )
    if case.output.section_at is not None and case.output.section is None:
        raise CaseError("output.section_at", 'needs output.section, such as "z"')


def _check_geometry(geometry: Geometry, graded: bool) -> None:
    keys = given(geometry)
    sources = [key for key in keys if key in ("microstructure", "image", "mesh")]
    if len(sources) != 1:
        found = f", not {' and '.join(sources)}" if sources else ""
        raise CaseError("geometry", f"give one of microstructure, image and mesh{found}")
    kind = geometry.microstructure or sources[0]
    for key in keys:
        if key not in _GEOMETRY_KEYS[kind]:
            source = f'microstructure = "{kind}"' if geometry.microstructure else kind
            raise CaseError(f"geometry.{key}", f"has no meaning with {source}; remove it")
    if geometry.microstructure:
        if geometry.cells is None:
            raise CaseError("geometry.cells", "missing; give the fine cells, as in [64, 64]")
        _check_length("geometry.size", geometry.size, len(geometry.cells))
        if kind == "paper" and (len(geometry.cells) != 2 or any(n % 64 for n in geometry.cells)):
            raise CaseError("geometry.cells", "the paper's material needs two multiples of 64")
    if geometry.crop.slice is not None and geometry.crop.slices:
        raise CaseError("geometry.crop", "give slice (for 2D) or slices (for 3D), not both")
    if geometry.bin > 1 and geometry.thresholds is None and not graded:
        raise CaseError("geometry.bin", "averages need geometry.thresholds, even those of labels")
    if geometry.bin > 1 and geometry.subsample > 1:
        raise CaseError("geometry.bin", "give bin or subsample, not both")
    steps = geometry.thresholds
    if isinstance(steps, tuple) and list(steps) != sorted(set(steps)):
        raise CaseError("geometry.thresholds", "must increase; a decimal comma splits a number")


def _check_materials(case: Case) -> None:
    problem = case.problem
    for key, _ in tables_in_use(case).values():
        if case.geometry.image is None:
            raise CaseError(key, "a table of grey values needs geometry.image; give one number")
    if case.geometry.microstructure == "paper":
        if problem.physics != "elasticity":
            raise CaseError("geometry.microstructure", "the paper's material is for elasticity")
        for name, material in case.materials.items():
            if fold(name) != "default" or given(material) != ["density"]:
                raise CaseError(
                    f"materials.{name}",
                    "the paper's microstructure brings its own stiffness; "
                    "give at most a density, under [materials.default]",
                )
        if problem.has_inertia and not case.materials:
            raise CaseError("materials.default.density", "missing; modes and sweeps need it")
        return
    for name, material in case.materials.items():
        if material.void:
            continue
        for key in _needed(problem, material, f"materials.{name}"):
            if key not in given(material):
                raise CaseError(f"materials.{name}.{key}", "missing; this problem needs it")
        if (
            material.mu
            and material.lambda_ is not None
            and 3 * material.lambda_ <= -2 * material.mu
        ):
            raise CaseError(f"materials.{name}.lambda", "must be above -2/3 of mu")


def _needed(problem: Problem, material: Material, where: str) -> Iterator[str]:
    elastic = problem.physics == "elasticity"
    lame = {"lambda", "mu"} & set(given(material))
    if lame and {"E", "nu"} & set(given(material)):
        raise CaseError(where, "give E and nu, or lambda and mu, not some of each")
    yield from (("lambda", "mu") if lame else ("E", "nu")) if elastic else ("conductivity",)
    if problem.has_inertia:
        yield "density" if elastic else "capacity"


def _check_conditions(case: Case) -> None:
    physics = case.problem.physics
    for group in ("supports", "loads"):
        allowed = _BOUNDARY_KEYS[group, physics]
        for name, table in getattr(case, group).items():
            keys, advice = given(table), f"{physics} takes {' or '.join(allowed)}"
            if not keys:
                raise CaseError(f"{group}.{name}", f"is empty; {advice}")
            for key in keys:
                if key not in allowed:
                    raise CaseError(f"{group}.{name}.{key}", advice)
            if "displacement" in keys and len(keys) > 1:
                raise CaseError(f"{group}.{name}", "give displacement or components, not both")
    own, other = ("body_force", "source")[:: 1 if physics == "elasticity" else -1]
    if other in given(case.problem):
        raise CaseError(f"problem.{other}", f"{physics} takes {own}")
    if not case.supports and case.problem.analysis == "static":
        example = "displacement = [0, 0]" if physics == "elasticity" else "value = 0"
        raise CaseError("supports", f"nothing holds the body; add [supports.left] with {example}")


def check_dimension(case: Case, dim: int) -> None:
    """Refuse what does not fit the dimension of the geometry."""
    _check_length("problem.body_force", case.problem.body_force, dim)
    _check_length("solver.coarse_cells", case.solver.coarse_cells, dim)
    for name, support in case.supports.items():
        _check_length(f"supports.{name}.displacement", support.displacement, dim)
        if support.z is not None and dim == 2:
            raise CaseError(f"supports.{name}.z", "the geometry is 2D")
    for name, load in case.loads.items():
        _check_length(f"loads.{name}.traction", load.traction, dim)
        _check_length(f"loads.{name}.force", load.force, dim)
    _check_length("harmonic.support_acceleration", case.harmonic.support_acceleration, dim)
    for name, probe in case.probes.items():
        _check_length(f"probes.{name}.point", probe.point, dim)
    if dim == 3 and case.problem.plane == "stress":
        raise CaseError("problem.plane", "plane stress needs a 2D geometry")
    if dim == 3 and case.problem.body_force == "paper_smooth":
        raise CaseError("problem.body_force", "the paper's smooth load needs a 2D geometry")


def _check_length(key: str, value: Any, dim: int) -> None:
    if isinstance(value, tuple) and len(value) != dim:
        raise CaseError(key, f"the geometry is {dim}D: {wrong_length(len(value), dim)}")


def unused_keys(case: Case) -> list[str]:
    """The keys that the analysis ignores. They are allowed, as a file may serve others too."""
    unused = []
    if not case.problem.takes_loads:
        unused += [f"problem.{k}" for k in given(case.problem) if k in ("body_force", "source")]
        unused += [f"loads.{name}" for name in case.loads]
    if case.problem.analysis == "effective_stiffness":
        unused += [f"supports.{name}" for name in case.supports]
    elif case.problem.boundary != "kinematic":
        unused.append("problem.boundary")
    if case.problem.analysis != "harmonic":
        unused += [f"harmonic.{key}" for key in given(case.harmonic)]
        unused += [f"probes.{name}" for name in case.probes]
    elif case.compare.fine:
        unused.append("compare.fine")
    return unused
