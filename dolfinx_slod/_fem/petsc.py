"""PETSc objects: where they live, how matrices are put together, and a solver that checks."""

from collections.abc import Mapping
from itertools import count, pairwise
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from dolfinx_slod._errors import ConvergenceError, SLODError
from dolfinx_slod._fem.comm import exchange

_communicators: list[MPI.Comm] = []
_prefixes = count()

# A backward error above this is a failed solve, whatever the solver says.
_BACKWARD_ERROR = 1e-4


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


def even_share(comm: MPI.Comm, size: int) -> int:
    """This rank's share of ``size`` rows."""
    return size // comm.size + (comm.rank < size % comm.size)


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
    """SciPy's sum drops zeros, which would make the pattern unsymmetric."""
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


class CheckedSolver:
    """A KSP for a symmetric matrix that raises when it fails. MUMPS, unless options say otherwise.

    Args:
        A: The matrix.
        options: PETSc options, without the prefix.
        prefix: The options prefix; a fresh one by default.
        definite: Whether the matrix is known to be positive definite.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        options: Mapping[str, Any] | None = None,
        prefix: str | None = None,
        definite: bool = True,
    ) -> None:
        self._A, self._norm = A, A.norm(PETSc.NormType.INFINITY)
        self._residual = A.createVecLeft()
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if not definite:
            A.setOption(PETSc.Mat.Option.SPD, False)
        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOperators(A)
        self.ksp.setOptionsPrefix(prefix or f"dolfinx_slod_{next(_prefixes)}_")
        self.ksp.setTolerances(rtol=1e-12, atol=0.0)

        chosen = dict(options or {})
        chosen.setdefault("pc_type", "cholesky")
        direct = chosen["pc_type"] in ("cholesky", "lu")
        chosen.setdefault("ksp_type", "preonly" if direct else "cg")
        if direct:
            chosen.setdefault("pc_factor_mat_solver_type", "mumps")
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        # What the user has put in the database under this prefix stays, and beats our defaults.
        added = [key for key in chosen if key in (options or {}) or not database.hasName(key)]
        for key in added:
            database[key] = chosen[key]
        try:
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            raise SLODError(
                f"PETSc cannot set up a solver with the options {chosen} (its error code is "
                f"{error.ierr}). Check petsc_options, or leave them out."
            ) from error
        finally:
            for key in added:
                del database[key]

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b."""
        # With ksp_error_if_not_converged PETSc raises, where we want to explain.
        self.ksp.setErrorIfNotConverged(False)
        self.ksp.solve(b, x)
        reason = self.ksp.getConvergedReason()
        self._A.mult(x, self._residual)
        self._residual.axpy(-1.0, b)
        residual, scale = self._residual.norm(), self._norm * x.norm() + b.norm()
        if reason < 0 or not residual <= _BACKWARD_ERROR * scale < np.inf:
            raise ConvergenceError(
                f"The coarse solve failed: PETSc's reason is {reason}, and the residual is "
                f"{residual:.1e} for a right-hand side of {b.norm():.1e}. The matrix may be "
                "singular; if you set petsc_options, try without them."
            )

    def destroy(self) -> None:
        """Free the factorisation now."""
        self.ksp.destroy()
        self._residual.destroy()
