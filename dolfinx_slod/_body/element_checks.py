"""Refusing element matrices that no sound material gives, and saying where they are."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.elements import ElementAssembler, ElementMatrices, Witness
from dolfinx_slod._body.geometry import describe_point
from dolfinx_slod._body.vectors import (
    Action,
    require_finite,
    summed_over_ranks,
    with_ghosts,
)
from dolfinx_slod._errors import NegativeFormError, SLODError
from dolfinx_slod._kernels import elements as kernels
from dolfinx_slod._parallel.comm import any_rank

_FAULTS = {
    kernels.NOT_FINITE: (
        "The stiffness is NaN or infinite in {where}. Check the coefficients there (is ν = 0.5?), "
        "and that the cells are not flat."
    ),
    kernels.UNSYMMETRIC: (
        "The form is not symmetric, in {where}. Only symmetric positive definite forms are "
        "supported: remove convection or other unsymmetric terms."
    ),
    kernels.NEGATIVE: (
        "The stiffness is negative in {where}, so the form is indefinite. Check the sign of the "
        "coefficients there. The form must be positive definite."
    ),
    kernels.VOID: (
        "The stiffness is zero in {where}. Give voids a small stiffness instead, such as 1e-6 of "
        "the solid's, or remove them from the mesh; and check that dx(tag) covers every cell."
    ),
    kernels.INDEFINITE: (
        "The form is indefinite: some deformation has negative stiffness in {where}. It must be "
        "positive definite: check that -1 < ν < 0.5, and the sign of each term. A prestress or a "
        "tangent needs LinearProblem without a coarse space, or a ReducedSpace."
    ),
}
_AS_A_WHOLE = (
    "The form is indefinite, or singular, as a whole: some deformation has negative stiffness in "
    "{where}, and the rest does not make up for it. Check that -1 < ν < 0.5, the sign of each "
    "term, and the supports; and keep a prestress under the buckling load."
)
_ROUND_OFF = 1e-10  # The relative error that an element matrix is forgiven.
# Two kernels for one form may differ by this much, where coordinates are far larger than a cell.
_MISMATCH = 1e-7
_TINY = np.finfo(float).tiny ** 0.5


def check_elements(body: Body, elements: ElementMatrices, as_whole: bool = False) -> str:
    """Refuse element matrices that are not symmetric and positive semidefinite.

    With ``as_whole`` they may be indefinite, as those of a tangent are, if their diagonal is
    positive, as that of every sound material is.

    Returns:
        If some are indefinite, the message with which to refuse a form that is so as a whole.
    """
    comm = body.comm
    verdicts = kernels.classify_elements(elements.table, _ROUND_OFF)[elements.kinds]
    counts = comm.allreduce(np.bincount(verdicts, minlength=1 + len(_FAULTS)))
    if counts[kernels.NEGATIVE] > comm.allreduce(len(body.fine_cells)) / 2:
        raise NegativeFormError(
            "The stiffness is negative in most cells. The form must be positive definite: check "
            "the sign of the coefficients, or pass -a. LinearProblem takes either sign."
        )
    for verdict, message in _FAULTS.items():
        if counts[verdict]:
            first = _first(body, body.midpoints[elements.cells[verdicts == verdict]])
            cells = "the cell" if counts[verdict] == 1 else f"{counts[verdict]} cells, the first"
            if as_whole and verdict == kernels.INDEFINITE:
                return _AS_A_WHOLE.format(where=f"{cells} at {first}")
            raise SLODError(message.format(where=f"{cells} at {first}"))
    return ""


def may_be_indefinite(body: Body, elements: ElementMatrices) -> bool:
    """Whether some element matrix is unsymmetric or indefinite. Rows of zeros are allowed."""
    table = elements.table.copy()
    diagonal = np.einsum("eiikk->eik", table)
    diagonal += (diagonal == 0) * np.maximum(_ROUND_OFF**2 * diagonal.max(initial=0.0), _TINY)
    return any_rank(body.comm, kernels.classify_elements(table, _ROUND_OFF).any())


def checked_matrices(
    a: ufl.Form, body: Body, compiler: Compiler, name: str = "The form"
) -> ElementMatrices:
    """The element matrices on all owned cells. They must be finite, but need not be definite."""
    elements = ElementAssembler(body.V, compiler).matrices(a, body.fine_cells, scaled=True)
    require_finite(body.V, elements.table, name)
    return check_against_dolfinx(Action(a, compiler), body, elements)


def check_against_dolfinx(action: Action, body: Body, elements: ElementMatrices) -> ElementMatrices:
    """Refuse element matrices whose product with a random vector is not dolfinx's action.

    Only the dofs with all their cells among those given can be compared.

    Returns:
        The matrices, with their witness.
    """
    V, probe, bs, nodes = body.V, body.noise(), body.bs, body.cell_nodes
    ours, gross, elsewhere = (fem.create_vector(V) for _ in range(3))
    kernels.add_products(
        elements.table,
        elements.kinds,
        np.ascontiguousarray(elements.scales),
        nodes[elements.cells],
        *(array.reshape(-1, bs) for array in (with_ghosts(V, probe), ours.array, gross.array)),
    )
    elsewhere.array.reshape(-1, bs)[np.delete(nodes, elements.cells, axis=0)] = 1.0
    gap = np.abs(summed_over_ranks(ours) - action(probe))
    gap *= (summed_over_ranks(elsewhere) == 0) / np.maximum(summed_over_ranks(gross), _TINY)
    if any_rank(body.comm, (wrong := ~(gap <= _MISMATCH)).any()):
        raise SLODError(
            "The form cannot be split into cell matrices: their sum differs from dolfinx's own "
            f"assembly at {_first(body, body.node_coordinates[wrong.nonzero()[0] // bs])}. Use "
            "dx and ds terms with MeshTags, and dP terms without derivatives; or use dolfinx."
        )
    mismatch = body.comm.allreduce(gap.max(initial=0.0), op=MPI.MAX)
    return replace(elements, witness=Witness(action, mismatch))


def _first(body: Body, points: NDArray) -> str:
    return describe_point(body.comm.allreduce(min(points.tolist(), default=[np.inf]), op=MPI.MIN))
