"""Blocks of linear functionals, which serve both as loads and as outputs."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import same_space
from dolfinx_slod._body.vectors import LoadSum
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.rows import batches
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying, owned_rows
from dolfinx_slod._space.levels import Levels

# A linear form, an assembled vector, PointFunctionals, a PETSc matrix with one functional in each
# column, or a list of any of these.
type FunctionalsLike = Any

# Picking rows out of the prolongation pays for this many functionals or more, if each touches
# less than this share of the dofs.
_MANY, _SPARSE_SHARE = 5, 0.02
_DENSE_SHARE = 0.25  # With more entries than this, a dense array is the faster.


@runtime_checkable
class _SparseBlock(Protocol):
    """Functionals that are already stored as columns, such as PointFunctionals."""

    function_space: fem.FunctionSpace
    columns: scipy.sparse.csc_array


class Functionals:
    """Functionals on the owned dofs of a fine system. All methods are collective.

    Attributes:
        columns: This rank's rows of the assembled vectors.
    """

    def __init__(self, form: FineForm, items: FunctionalsLike) -> None:
        self._comm, owned = form.body.comm, len(form.body.free)
        self._size = self._comm.allreduce(owned)
        self.columns = _side_by_side([_columns(form, item) for item in as_list(items)], owned)
        if any_rank(self._comm, not np.isfinite(self.columns.data).all()):
            raise SLODError("A load or an output is infinite or NaN. Check its coefficients.")
        self._restricted: tuple[object, scipy.sparse.csc_array] | None = None

    def __len__(self) -> int:
        return self.columns.shape[1]

    def rows(self, part: slice) -> NDArray:
        """Some of them, as dense rows."""
        return self.columns[:, part].T.toarray("C")

    def mixed(self, factors: NDArray) -> NDArray:
        """Their sum with each row of factors."""
        return np.ascontiguousarray(factors @ self._fastest.T)

    def of_fine(self, u: NDArray) -> NDArray:
        """Their values, as [field, functional], for the rows of ``u``."""
        if isinstance(self._fastest, np.ndarray):
            return self._comm.allreduce(u @ self._fastest)
        values = [self.columns.T @ row for row in u]
        return self._comm.allreduce(np.reshape(values, (len(u), len(self))))

    def restricted(self, levels: Levels) -> scipy.sparse.csc_array:
        """Their restrictions to a SLOD space, as columns of this rank's rows."""
        if self._restricted is None or self._restricted[0] is not levels.basis:
            self._restricted = levels.basis, self._restrict(levels)
        return self._restricted[1]

    @cached_property
    def _fastest(self) -> Any:
        is_dense = self.columns.nnz > _DENSE_SHARE * np.prod(self.columns.shape)
        return self.columns.toarray("F") if is_dense else self.columns

    def _restrict(self, levels: Levels) -> scipy.sparse.csc_array:
        basis, entries = levels.basis, self._comm.allreduce(self.columns.nnz)
        if len(self) < _MANY or entries >= _SPARSE_SHARE * len(self) * self._size:
            parts = (basis.restrict_many(self.rows(part)).T for part in batches(len(self)))
            return _side_by_side(parts, basis.sizes[1])
        # Pᵀ F from those rows of the prolongation that F touches.
        rows = self.columns.tocsr()
        size = (rows.shape[0], self._size), (PETSc.DECIDE, len(self))
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        with (
            destroying(basis.explicit(1.0 * (np.diff(rows.indptr) > 0))) as P,
            destroying(PETSc.Mat().createAIJ(size, csr=csr, comm=P.comm)) as F,
            destroying(P.transposeMatMult(F)) as product,
        ):
            return owned_rows(product)


def as_list(items: FunctionalsLike) -> list:
    """One item or several, as a list."""
    return list(items) if isinstance(items, list | tuple) or hasattr(items, "__next__") else [items]


def is_fixed(item: FunctionalsLike) -> bool:
    """Whether an item's values cannot change."""
    return isinstance(item, _SparseBlock)


def _columns(form: FineForm, item: Any) -> scipy.sparse.csc_array:
    V = form.body.V
    if isinstance(item, Functionals):
        return item.columns
    if isinstance(item, _SparseBlock):
        if not same_space(item.function_space, V):
            raise SLODError("The points belong to another function space than the form.")
        return item.columns
    if isinstance(item, PETSc.Mat):
        fits = item.getLocalSize()[0] == len(form.body.free)
        if any_rank(V.mesh.comm, not (fits and "aij" in item.getType() and item.assembled)):
            raise SLODError("A block of loads must be an assembled AIJ matrix with a row per dof.")
        return owned_rows(item)
    load = LoadSum(item, V, form.compiler, "A load or an output")
    return scipy.sparse.csc_array(load.assemble()[:, None])


def _side_by_side(blocks: Iterable[Any], rows: int) -> scipy.sparse.csc_array:
    sparse = [scipy.sparse.csc_array(block) for block in blocks]
    return scipy.sparse.hstack([scipy.sparse.csc_array((rows, 0)), *sparse], format="csc")
