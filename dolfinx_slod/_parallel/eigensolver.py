"""The one place that sets up SLEPc."""

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._parallel.solver import CheckedSolver


def largest_eigenpairs(
    A: PETSc.Mat, solver: CheckedSolver | None, k: int, tolerance: float, restarts: int
) -> tuple[NDArray, NDArray]:
    """The k largest μ of ``A x = μ B x``, descending, and their vectors as B-orthonormal rows.

    B is the positive definite matrix of ``solver``, or else the identity. With the stiffness as B
    this is shift-and-invert, but orthogonal in the energy, so that the mass may be singular.
    """
    B = None if solver is None else solver.ksp.getOperators()[0]
    with (
        destroying(SLEPc.EPS().create(A.comm)) as eps,
        destroying(A.copy()) as scaled,
        destroying(A.createVecRight()) as x,
    ):
        # SLEPc has absolute thresholds, so take the units out.
        scale = (1.0 if B is None else B.norm()) / A.norm()
        scaled.scale(scale)
        eps.setOperators(scaled, B)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP if B is None else SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(k)
        eps.setTolerances(tolerance, restarts)
        eps.setPurify(False)
        if solver is not None:
            # SLEPc's own solver would factorise again, and not check.
            eps.getST().setKSP(solver.ksp)
        try:
            eps.solve()
        except PETSc.Error as error:
            raise ConvergenceError(
                f"SLEPc broke down (its error code is {error.ierr}): a matrix is singular to "
                "working precision. Check the supports."
            ) from error
        finally:
            if solver is not None:
                # Take the solver back, or destroying SLEPc's objects would reset it.
                with destroying(PETSc.KSP().create(A.comm)) as blank:
                    eps.getST().setKSP(blank)
                solver.ksp.setErrorIfNotConverged(False)
        if eps.getConverged() < k:
            raise ConvergenceError(
                f"SLEPc found {eps.getConverged()} of {k} eigenvalues in {restarts} restarts. "
                "Raise max_iterations, or ask for fewer modes."
            )
        values, vectors = np.empty(k), np.empty((k, x.getLocalSize()))
        for i in range(k):
            values[i] = eps.getEigenpair(i, x).real / scale
            vectors[i] = x.array_r
        return values, vectors
