"""One run of a Krylov method of PETSc's, on behalf of a KSP that chooses between several."""

from petsc4py import PETSc

from dolfinx_slod._kernels.hashing import generic_vectors
from dolfinx_slod._parallel.petsc import destroying, dot, multiply

_RESTART = 100  # GMRES stalls with PETSc's default of 30, and takes memory only as it goes.
_SKEW = 1e-10  # A skew part under this share of a matrix is round-off.


def iterate(outer: PETSc.KSP, method: str, b: PETSc.Vec, x: PETSc.Vec, max_steps: int) -> int:
    """Solve with the matrix, preconditioner, tolerance and monitors of ``outer``.

    Returns:
        PETSc's reason for stopping. The steps are added to those of ``outer``.
    """
    before = outer.getIterationNumber()
    with destroying(PETSc.KSP().create(outer.comm)) as ksp:
        ksp.setType(method)
        ksp.setPC(outer.getPC())
        ksp.setTolerances(rtol=outer.rtol, atol=0.0, max_it=max_steps)
        ksp.setGMRESRestart(_RESTART)
        if method == "cg":
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setMonitor(lambda _, step, norm: outer.monitor(before + step, norm))
        ksp.solve(b, x)
        outer.setIterationNumber(before + ksp.getIterationNumber())
        outer.setResidualNorm(ksp.getResidualNorm())
        return ksp.getConvergedReason()


def is_symmetric(A: PETSc.Mat) -> bool:
    """Whether two rough vectors do the same work on each other's images. Collective."""
    u, v = generic_vectors.__wrapped__(A.getLocalSize()[0], 2).T.copy()
    comm, of_u, of_v = A.comm.tompi4py(), multiply(A, u), multiply(A, v)
    return abs(dot(comm, u, of_v) - dot(comm, v, of_u)) <= _SKEW * dot(comm, of_u, of_u) ** 0.5
