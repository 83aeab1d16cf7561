"""PETSc objects: where they live, and how matrices are put together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array, vstack

from dolfinx_slod._errors import TooLargeError
from dolfinx_slod._parallel.comm import exchange

# A combination of fields is zero to round-off if its square is under this share of the largest.
_DEPENDENT = 1e-12

_communicators: list[MPI.Comm] = []


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """The communicator, one for each group of ranks, on which we create PETSc objects.

    In parallel, petsc4py cannot destroy an object when it is dropped, and keeps it until told to
    clean up its communicator. A mesh's communicator may be gone by then; this one is not. Each
    call is collective, and frees what has been dropped since the last.
    """
    for known in _communicators:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)
            return known
    _communicators.append(comm.Dup())
    return _communicators[-1]


@contextmanager
def destroying(obj: Any) -> Iterator[Any]:
    """Destroy a PETSc or SLEPc object on leaving the block."""
    try:
        yield obj
    finally:
        obj.destroy()


def multiply(A: PETSc.Mat, x: NDArray) -> NDArray:
    """``A x``, for this rank's entries of a vector or of a block of columns."""
    if x.ndim == 2:
        with destroying(dense_matrix(A.comm, x)) as X, destroying(A.matMult(X)) as product:
            return product.getDenseArray(readonly=True).copy()
    with as_vectors(A.comm, x, image := np.empty(A.getLocalSize()[0])) as vectors:
        A.mult(*vectors)
    return image


@contextmanager
def as_vectors(comm: PETSc.Comm, given: NDArray, result: NDArray) -> Iterator[list[PETSc.Vec]]:
    """Two vectors on this rank's entries, of which the second writes into its array."""
    arrays = np.require(given, float, ["C", "W"]), result
    vectors = [PETSc.Vec().createWithArray(x, (len(x), PETSc.DECIDE), comm=comm) for x in arrays]
    with destroying(vectors[0]), destroying(vectors[1]):
        yield vectors


def on_rows(solve: Callable, comm: PETSc.Comm, loads: NDArray) -> NDArray:
    """Call ``solve(B, X)`` on dense matrices whose columns are the rows of loads and result."""
    result, size = np.zeros(loads.shape), ((loads.shape[1], None), (None, len(loads)))
    arrays = np.require(loads, float, ["C", "W"]), result
    B, X = (PETSc.Mat().createDense(size, array=rows.T, comm=comm) for rows in arrays)
    with destroying(B), destroying(X):
        solve(B, X)
    return result


def set_near_nullspace(A: PETSc.Mat, fields: Sequence[NDArray]) -> None:
    """Tell multigrid the motions with little energy, given by this rank's entries."""
    comm, rows = A.comm.tompi4py(), np.array(fields)
    sizes, mixtures = np.linalg.eigh(comm.allreduce(rows @ rows.T))
    keep = sizes > _DEPENDENT * sizes[-1]
    rows = (mixtures[:, keep] / np.sqrt(sizes[keep])).T @ rows
    if len(rows):
        rows = np.linalg.solve(np.linalg.cholesky(comm.allreduce(rows @ rows.T)), rows)
        vectors = [A.createVecRight() for _ in rows]
        for vector, row in zip(vectors, rows, strict=True):
            vector.array_w[:] = row
        A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=A.comm))


def dense_matrix(comm: PETSc.Comm, rows: NDArray) -> PETSc.Mat:
    """The matrix of which this rank has these rows."""
    size = ((len(rows), PETSc.DECIDE), (PETSc.DECIDE, rows.shape[1]))
    return PETSc.Mat().createDense(size, array=np.array(rows, order="F"), comm=comm)


def dot(comm: MPI.Comm, x: NDArray, y: NDArray) -> float:
    """The inner product over all ranks."""
    return comm.allreduce(float(x @ y))


def owned_rows(A: PETSc.Mat) -> csc_array:
    """A copy of this rank's rows of an AIJ matrix, with global column numbers."""
    starts, columns, values = A.getValuesCSR()
    shape = (A.getLocalSize()[0], A.getSize()[1])
    return csr_array((values, columns, starts), shape=shape).tocsc()


def combination(a: float, A: PETSc.Mat, b: float, B: PETSc.Mat) -> PETSc.Mat:
    """The new matrix ``a A + b B``."""
    total = A.copy()
    total.scale(a)
    total.axpy(b, B)
    return total


def even_share(comm: MPI.Comm, size: int) -> int:
    """This rank's share of ``size`` rows."""
    return size // comm.size + (comm.rank < size % comm.size)


def require_indexable(comm: MPI.Comm, count: int) -> None:
    """Refuse a matrix with more nonzeros on a rank, or more rows, than PETSc's integers hold."""
    integers, count = np.iinfo(PETSc.IntType), comm.allreduce(int(count), op=MPI.MAX)
    if count > integers.max:
        raise TooLargeError(
            f"A matrix has {count:,} nonzeros on one rank, or as many rows, but PETSc's "
            f"{integers.bits}-bit integers hold only {integers.max:,}. Use more ranks, a smaller "
            "problem, or a PETSc built with 64-bit indices."
        )


def summed_matrix(
    comm: MPI.Comm, rows: NDArray, values: csr_array, shape: tuple[int, int]
) -> PETSc.Mat:
    """The sum of every rank's ``values``, whose rows have the ascending global numbers ``rows``.

    ``shape`` is this rank's share of the result's rows and columns.
    """
    ends = np.cumsum([0, *comm.allgather(shape[0])])
    cuts = np.searchsorted(rows, ends)
    outgoing = {
        rank: (rows[low:high] - ends[rank], values if high - low == len(rows) else values[low:high])
        for rank, (low, high) in enumerate(pairwise(cuts))
        if high > low
    }
    total = csr_array((shape[0], values.shape[1]))
    for local_rows, part in exchange(comm, outgoing).values():
        spread = _spread_rows(local_rows, part, shape[0])
        total = _add_keeping_zeros(total, spread) if total.nnz else spread
    total.sum_duplicates()
    require_indexable(comm, max(total.nnz, int(ends[-1]), values.shape[1]))
    arrays = (total.indptr.astype(PETSc.IntType), total.indices.astype(PETSc.IntType), total.data)
    sizes = ((shape[0], int(ends[-1])), (shape[1], values.shape[1]))
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def _spread_rows(rows: NDArray, part: csr_array, size: int) -> csr_array:
    indptr = np.zeros(size + 1, dtype=part.indptr.dtype)
    indptr[rows + 1] = np.diff(part.indptr)
    return csr_array(
        (part.data, part.indices, indptr.cumsum(dtype=indptr.dtype)), (size, part.shape[1])
    )


def _add_keeping_zeros(a: csr_array, b: csr_array) -> csr_array:
    """Add and keep explicit zeros. SciPy drops them, which would make the pattern unsymmetric."""
    interleaved = vstack([a, b], format="csr")[np.arange(2 * a.shape[0]).reshape(2, -1).T.ravel()]
    return csr_array(
        (interleaved.data, interleaved.indices, interleaved.indptr[::2].copy()), a.shape
    )


class Selection:
    """Chosen entries of a distributed vector, repeats allowed, as a local array."""

    def __init__(self, template: PETSc.Vec, indices: NDArray) -> None:
        self._local = PETSc.Vec().createSeq(len(indices), comm=MPI.COMM_SELF)
        chosen = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(template, chosen, self._local, None)

    def read(self, vector: PETSc.Vec) -> NDArray:
        """The chosen entries. The array is valid until the next call."""
        self._scatter.scatter(vector, self._local)
        return self._local.array_r

    def write(self, values: NDArray, vector: PETSc.Vec) -> None:
        """Make ``vector`` the sum of all ranks' values at their chosen entries."""
        self._local.array_w[:] = values
        vector.zeroEntries()
        self._scatter.scatter(self._local, vector, addv=True, mode=PETSc.ScatterMode.REVERSE)
