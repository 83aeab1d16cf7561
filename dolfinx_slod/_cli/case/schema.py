"""The keys of a case file.

This is a stored format: a key, its meaning and its default never change. Add keys freely; anything
else needs a new FORMAT_VERSION, and the old one must still be read.
"""

# ruff: noqa: RUF009 (key, table and tables return dataclass fields)

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_slod._cli.case import values as v

FORMAT_VERSION = 1

type Vector = tuple[float, ...]
#: Pairs of a grey value and a modulus.
type Table = tuple[tuple[float, float], ...]

_RAW_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
_STIFFNESS = v.between(0, hint="; for pores, set void = true")


class Unset(float):
    """Marks a default. Unlike a number given in the case, it yields to a volume file's own."""


def key(parse: v.Parser, default: Any = None, older: str | None = None) -> Any:
    """A key with its parser, and any older name, which is read for ever and stays in the report."""
    return field(default=default, metadata={"parse": parse, "older": older})


def table(kind: type) -> Any:
    """A table with fixed keys."""
    return field(default_factory=kind, metadata={"table": kind})


def tables(kind: type) -> Any:
    """Tables under names of the user's choice: labels, sides or tags."""
    return field(default_factory=dict, metadata={"tables": kind})


@dataclass(frozen=True)
class Problem:
    physics: str = key(v.choice("elasticity", "diffusion"), "elasticity")
    analysis: str = key(v.choice("static", "modes", "harmonic", "effective_stiffness"), "static")
    boundary: str = key(v.choice("kinematic", "mixed", "periodic"), "kinematic")
    plane: str = key(v.choice("strain", "stress"), "strain")
    modes: int = key(v.integer(1, 1000), 6)
    element_degree: int | None = key(v.integer(1, 2))
    body_force: Vector | str | None = key(v.word_or("paper_smooth", v.list_of(v.number, 2, 3)))
    source: float | None = key(v.number)

    @property
    def has_inertia(self) -> bool:
        return self.analysis in ("modes", "harmonic")

    @property
    def takes_loads(self) -> bool:
        return self.analysis in ("static", "harmonic")


@dataclass(frozen=True)
class Crop:
    columns: tuple[int, int] | None = key(v.index_range)
    rows: tuple[int, int] | None = key(v.index_range)
    slices: tuple[int, int] | None = key(v.index_range)
    slice: int | None = key(v.integer(0))


@dataclass(frozen=True)
class Raw:
    shape: tuple[int, ...] | None = key(v.list_of(v.integer(1), 2, 3))
    type: str = key(v.choice(*_RAW_TYPES, "float32", "float64"), "uint8")
    byte_order: str = key(v.choice("little", "big"), "little")
    header_bytes: int = key(v.integer(0), 0)


@dataclass(frozen=True)
class Geometry:
    microstructure: str | None = key(v.choice("inclusions", "foam", "homogeneous", "paper"))
    cells: tuple[int, ...] | None = key(v.list_of(v.integer(1), 2, 3))
    size: Vector | None = key(v.list_of(v.positive, 2, 3))
    radius: float = key(v.at_least_one, 4.0)
    fraction: float = key(v.between(0, 1), 0.25)
    seed: int = key(v.integer(0, 2**32), 0)
    periodic: bool = key(v.boolean, False)

    image: str | None = key(v.text)
    voxel_size: float | Vector = key(v.one_or_list(v.positive, 2, 3), Unset(1.0))
    crop: Crop = table(Crop)
    subsample: int = key(v.integer(1), 1)
    bin: int = key(v.integer(1), 1)
    refine: int = key(v.integer(1), 1)
    thresholds: float | Vector | None = key(v.one_or_list(v.number))
    axes: str = key(v.choice("image", "xy", "yx", "xyz", "zyx"), "image")
    array: str | None = key(v.text)
    pixel_values: str | None = key(v.choice("stored", "shown"))
    raw: Raw = table(Raw)

    mesh: str | None = key(v.text)
    facet_file: str | None = key(v.text)
    tag_attribute: str | None = key(v.text)
    scale: float = key(v.positive, 1.0)


@dataclass(frozen=True)
class Material:
    void: bool | None = key(v.boolean)
    E: float | Table | None = key(v.number_or_table(_STIFFNESS))
    nu: float | None = key(v.between(-1, 0.5, "; for rubber use 0.499 and element_degree = 2"))
    lambda_: float | None = key(v.number)
    mu: float | None = key(_STIFFNESS)
    density: float | None = key(v.positive)
    conductivity: float | Table | None = key(v.number_or_table(_STIFFNESS))
    capacity: float | None = key(v.positive)


@dataclass(frozen=True)
class Support:
    displacement: Vector | None = key(v.list_of(v.number, 2, 3))
    x: float | None = key(v.number)
    y: float | None = key(v.number)
    z: float | None = key(v.number)
    value: float | None = key(v.number)


@dataclass(frozen=True)
class Load:
    traction: Vector | None = key(v.list_of(v.number, 2, 3))
    force: Vector | None = key(v.list_of(v.number, 2, 3))
    pressure: float | None = key(v.number)
    flux: float | None = key(v.number)


@dataclass(frozen=True)
class Harmonic:
    frequencies: float | Vector | None = key(v.one_or_list(v.not_negative))
    from_: float | None = key(v.not_negative)
    to: float | None = key(v.positive)
    count: int | None = key(v.integer(2, 100_000))
    loss_factor: float | None = key(v.not_negative)
    damping_ratio: float | None = key(v.not_negative)
    rayleigh: tuple[float, float] | None = key(v.list_of(v.not_negative, 2))
    support_acceleration: Vector | None = key(v.list_of(v.number, 2, 3))

    @property
    def band(self) -> list[float]:
        """The frequencies, in whichever way they are given."""
        if self.frequencies is not None:
            return np.atleast_1d(self.frequencies).tolist()
        assert self.from_ is not None and self.to and self.count
        return np.linspace(self.from_, self.to, self.count).tolist()


@dataclass(frozen=True)
class Probe:
    point: Vector | None = key(v.list_of(v.number, 2, 3))
    quantity: str = key(
        v.choice("displacement", "velocity", "acceleration", "absolute_acceleration"),
        "displacement",
    )


@dataclass(frozen=True)
class Solver:
    method: str = key(v.choice("auto", "enriched", "slod", "lod", "fine"), "auto")
    coarse_cells: Any = key(v.word_or("auto", v.one_or_list(v.integer(1), 2, 3)), "auto")
    oversampling: Any = key(v.word_or("auto", v.integer(1, 1000)), "auto")
    rtol: Any = key(v.word_or("none", v.between(0, 1)), 1e-3, older="tolerance")
    degree: int | None = key(v.integer(0, 2))
    patch_solver: str = key(v.choice("auto", "submesh", "condensed"), "auto")


@dataclass(frozen=True)
class Compare:
    fine: bool = key(v.boolean, False)
    coarse_fem: bool = key(v.boolean, False)


@dataclass(frozen=True)
class Output:
    directory: str | None = key(v.text)
    section: str | None = key(v.choice("x", "y", "z"))
    section_at: float | None = key(v.number)
    displacement_scale: float | None = key(v.number)


@dataclass(frozen=True)
class Case:
    version: int = key(v.integer(1, FORMAT_VERSION), 1)
    problem: Problem = table(Problem)
    geometry: Geometry = table(Geometry)
    materials: dict[str, Material] = tables(Material)
    supports: dict[str, Support] = tables(Support)
    loads: dict[str, Load] = tables(Load)
    harmonic: Harmonic = table(Harmonic)
    probes: dict[str, Probe] = tables(Probe)
    solver: Solver = table(Solver)
    compare: Compare = table(Compare)
    output: Output = table(Output)
