"""What the load cases of an effective tensor prescribe on the sides of a sample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.motions import find_pins
from dolfinx_slod._body.sides import Side
from dolfinx_slod._body.vectors import num_local_dofs, num_owned_dofs
from dolfinx_slod._physics.materials import _VOIGT


@dataclass(frozen=True)
class Conditions:
    """Load cases that prescribe the same dofs, and so share a space.

    Attributes:
        cases: Their rows in the tensor.
        body: The sample. Its Dirichlet dofs take their values from the uniform gradient.
    """

    cases: list[int]
    body: Body


def gradients(V: fem.FunctionSpace) -> list[NDArray]:
    """The uniform gradient of each load case: unit strains in Voigt's order, or unit vectors."""
    axes = np.eye(V.mesh.geometry.dim)
    if not V.value_shape:
        return [axis[None, :] for axis in axes]
    pairs = (np.outer(axes[i], axes[j]) for i, j in _VOIGT[len(axes)])
    return [(pair + pair.T) / 2 for pair in pairs]


def conditions(sample: Body, boundary: str) -> Iterator[Conditions]:
    """The groups of load cases. Pieces that their conditions leave loose are pinned.

    The translation of a whole periodic cell is left to the solver.
    """
    V, dim, bs = sample.V, sample.dim, sample.bs
    ends = ([Side(V.mesh, axis, end).checked().facets() for end in (0, 1)] for axis in range(dim))
    nodes = [fem.locate_dofs_topological(V, dim - 1, np.union1d(*facets)) for facets in ends]
    for cases, components in _held_components(dim, bs, boundary):
        held = np.zeros(num_local_dofs(V), dtype=bool)
        for on_sides, marks in zip(nodes, components, strict=True):
            held.reshape(-1, bs)[on_sides] |= marks
        body = sample.holding(held[: num_owned_dofs(V)])
        pins = find_pins(body)
        floats = body.periodic and V.mesh.comm.allreduce(pins.sum()) == bs
        yield Conditions(cases, body if floats else body.holding(pins))


def _held_components(dim: int, bs: int, boundary: str) -> Iterator[tuple[list[int], NDArray]]:
    """Load cases, and what they prescribe on the sides normal to each axis: [axis, component].

    The mixed conditions are those of Pahr and Zysset, *Influence of boundary conditions on computed
    apparent elastic properties of cancellous bone*.
    """
    normal = np.eye(dim, dtype=bool)
    if boundary != "mixed":
        count = dim if bs == 1 else len(_VOIGT[dim])
        yield list(range(count)), np.full((dim, bs), boundary == "kinematic")
    elif bs == 1:
        yield from (([axis], normal[:, [axis]]) for axis in range(dim))
    else:
        yield list(range(dim)), normal
        for case, plane in enumerate(_VOIGT[dim][dim:], dim):
            yield [case], normal ^ np.isin(range(dim), plane)[:, None]
