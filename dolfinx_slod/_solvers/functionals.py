"""Blocks of linear functionals, which serve both as loads and as outputs."""

from collections.abc import Iterable
from typing import Any, Protocol, runtime_checkable

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import same_space
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.vectors import LoadSum
from dolfinx_slod._errors import SLODError
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying, owned_rows
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.levels import Levels

# A linear form, an assembled vector, PointFunctionals, a PETSc matrix with one functional in each
# column, or a list of any of these.
type FunctionalsLike = Any

# Picking rows out of the prolongation pays for this many functionals or more, if each touches
# less than this share of the dofs.
_MANY, _SPARSE_SHARE = 5, 0.02


@runtime_checkable
class _SparseBlock(Protocol):
    """Functionals that are already stored as columns, such as PointFunctionals."""

    function_space: fem.FunctionSpace
    columns: scipy.sparse.csc_array


class Functionals:
    """Functionals as the columns of sparse matrices, each holding the rows that this rank owns.

    Attributes:
        fine: The assembled vectors.
        coarse: Their restrictions to the coarse space.
    """

    def __init__(self, W: CoarseSpace, items: FunctionalsLike) -> None:
        levels = Levels(W)
        self._comm = levels.comm
        coarse_size, fine_size = W.stiffness.getLocalSize()[0], W.prolongation.getLocalSize()[0]
        listed = isinstance(items, list | tuple) or hasattr(items, "__next__")
        blocks = [_columns(W, item, levels.compiler) for item in (items if listed else [items])]
        self.fine = _side_by_side(blocks, fine_size)
        if any_rank(self._comm, not np.isfinite(self.fine.data).all()):
            raise SLODError("A load or an output is infinite or NaN. Check its coefficients.")
        entries = len(self) * W.prolongation.getSize()[0]
        if len(self) >= _MANY and self._comm.allreduce(self.fine.nnz) < _SPARSE_SHARE * entries:
            self.coarse = _restrict_sparse(W, self.fine)
        else:
            columns = (self.fine[:, [j]].toarray()[:, 0] for j in range(len(self)))
            restricted = map(levels.restrict, columns)
            self.coarse = _side_by_side((x[:, None] for x in restricted), coarse_size)

    def __len__(self) -> int:
        return self.fine.shape[1]

    def of_coarse(self, x: NDArray) -> NDArray:
        """Their values, one in each row, for coarse coefficients in the columns of ``x``."""
        return self._comm.allreduce(self.coarse.T @ x)

    def of_fine(self, u: NDArray) -> NDArray:
        """Their values for the owned entries of a fine function."""
        return self._comm.allreduce(self.fine.T @ u)


def _columns(W: CoarseSpace, item: Any, compiler: Compiler) -> scipy.sparse.csc_array:
    V = W.function_space
    if isinstance(item, _SparseBlock):
        if not same_space(item.function_space, V):
            raise SLODError("The points belong to another function space than the coarse space.")
        return item.columns
    if isinstance(item, PETSc.Mat):
        fits = item.getLocalSize()[0] == W.prolongation.getLocalSize()[0]
        if any_rank(V.mesh.comm, not (fits and "aij" in item.getType() and item.assembled)):
            raise SLODError("A block of loads must be an assembled AIJ matrix with a row per dof.")
        return owned_rows(item)
    load = LoadSum(item, V, compiler, "A load or an output")
    return scipy.sparse.csc_array(load.assemble()[:, None])


def _side_by_side(blocks: Iterable[Any], rows: int) -> scipy.sparse.csc_array:
    sparse = [scipy.sparse.csc_array(block) for block in blocks]
    return scipy.sparse.hstack([scipy.sparse.csc_array((rows, 0)), *sparse], format="csc")


def _restrict_sparse(W: CoarseSpace, fine: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    """``Pᵀ F`` from those rows of the prolongation that ``F`` touches."""
    rows = fine.tocsr()
    size = (W.prolongation.getSizes()[0], (PETSc.DECIDE, fine.shape[1]))
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    with (
        destroying(W.explicit_prolongation(np.unique(fine.indices).astype(np.int32))) as P,
        destroying(PETSc.Mat().createAIJ(size, csr=csr, comm=P.comm)) as F,
        destroying(P.transposeMatMult(F)) as product,
    ):
        return owned_rows(product)
