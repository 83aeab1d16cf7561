"""Refusing element matrices that no sound material gives, and saying where they are."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import NegativeFormError, SLODError
from dolfinx_slod._fem.comm import any_rank
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.elements import ElementAssembler, ElementMatrices
from dolfinx_slod._fem.geometry import describe_point
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.vectors import (
    apply_action,
    require_finite,
    rigid_motions,
    summed_over_ranks,
    with_ghosts,
)
from dolfinx_slod._kernels import elements as kernels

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
        "positive definite: check that -1 < ν < 0.5, and the sign of each term."
    ),
}
_ROUND_OFF = 1e-10
# Two kernels for one form differ by more, where coordinates are large against a cell.
_MISMATCH = 1e-7


def check_elements(layout: Layout, elements: ElementMatrices) -> None:
    """Refuse element matrices that are not symmetric and positive semidefinite."""
    comm = layout.comm
    verdicts = kernels.classify_elements(elements.table, _ROUND_OFF)[elements.kinds]
    counts = comm.allreduce(np.bincount(verdicts, minlength=1 + len(_FAULTS)))
    if counts[kernels.NEGATIVE] > comm.allreduce(len(layout.cell_hashes)) / 2:
        raise NegativeFormError(
            "The stiffness is negative in most cells. The form must be positive definite: check "
            "the sign of the coefficients, or pass -a. LinearProblem takes either sign."
        )
    for verdict, message in _FAULTS.items():
        if counts[verdict]:
            first = _first(layout, layout.midpoints[elements.cells[verdicts == verdict]])
            cells = "the cell" if counts[verdict] == 1 else f"{counts[verdict]} cells, the first"
            raise SLODError(message.format(where=f"{cells} at {first}"))


def checked_matrices(a: ufl.Form, layout: Layout, compiler: Compiler) -> ElementMatrices:
    """The element matrices of any finite form, on all owned cells."""
    elements = ElementAssembler(layout.V, compiler).matrices(a, layout.fine_cells)
    require_finite(layout.V, elements.table, "The form")
    check_against_dolfinx(a, layout, elements, compiler)
    return elements


def check_against_dolfinx(
    a: ufl.Form, layout: Layout, elements: ElementMatrices, compiler: Compiler
) -> None:
    """Refuse element matrices whose product with a rough vector is not dolfinx's action of ``a``.

    Only the dofs with all their cells among those given can be compared.
    """
    V, probe = layout.V, layout.noise()
    bs, nodes = V.dofmap.index_map_bs, V.dofmap.list[: len(layout.cell_hashes)]
    (ours, gross), elsewhere = products(V, elements, probe), fem.create_vector(V)
    elsewhere.array.reshape(-1, bs)[np.delete(nodes, elements.cells, axis=0)] = 1.0
    gap = np.abs(ours - apply_action(a, probe, compiler))
    wrong = ~(gap <= _MISMATCH * gross) & (summed_over_ranks(elsewhere) == 0)
    if any_rank(layout.comm, wrong.any()):
        raise SLODError(
            "The form cannot be split into cell matrices: their sum differs from dolfinx's own "
            f"assembly at {_first(layout, layout.node_coordinates[wrong.nonzero()[0] // bs])}. Use "
            "dx and ds terms with MeshTags, and dP terms without derivatives; or use dolfinx."
        )


def products(
    V: fem.FunctionSpace, elements: ElementMatrices, u: NDArray
) -> tuple[NDArray, NDArray]:
    """A u for the sum of the matrices, and the sum of the sizes in each of its rows."""
    bs, total, gross = V.dofmap.index_map_bs, fem.create_vector(V), fem.create_vector(V)
    shaped = (array.reshape(-1, bs) for array in (with_ghosts(V, u), total.array, gross.array))
    kernels.add_products(elements.table, elements.kinds, V.dofmap.list[elements.cells], *shaped)
    return summed_over_ranks(total), summed_over_ranks(gross)


def _first(layout: Layout, points: NDArray) -> str:
    return describe_point(layout.comm.allreduce(min(points.tolist(), default=[np.inf]), op=MPI.MIN))


def is_grounded(elements: NDArray) -> NDArray:
    """Whether each element resists a translation, as an elastic support does."""
    count, width, _, bs, _ = elements.shape
    rows = elements.reshape(count, (width * bs) ** 2)
    trace = np.eye(bs).ravel()
    probes = np.column_stack([np.tile(trace, width**2), np.kron(np.eye(width).ravel(), trace)])
    translation, diagonal = (rows @ probes).T
    return translation > 1e-13 * diagonal


def ignores_rotations(layout: Layout, elements: ElementMatrices) -> bool:
    """Whether most of a sample of cells feel a rotation far less than a shear, as in elasticity."""
    bs, dim = layout.V.dofmap.index_map_bs, layout.V.mesh.geometry.dim
    if bs != dim or dim == 1:
        return False
    stride = 1 + layout.comm.allreduce(len(elements.cells)) // 256
    sample = np.flatnonzero(layout.cell_hashes[elements.cells] % stride == 0)
    x = layout.node_coordinates[layout.V.dofmap.list[elements.cells[sample]]]
    x -= x.mean(axis=1, keepdims=True)
    rotation = rigid_motions(x.reshape(-1, dim), bs)[:, bs].reshape(x.shape)
    shear = rotation * (1 - 2 * np.eye(dim)[0])
    turned, sheared = (
        np.einsum("eik,eijkl,ejl->e", u, elements[sample], u) for u in (rotation, shear)
    )
    return layout.comm.allreduce(np.sum(np.sign(sheared - 2 * turned))) > 0
