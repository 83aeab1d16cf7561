"""Plain dolfinx, PETSc and SLEPc, set up as their best user would."""

from bisect import bisect_left

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from scipy.sparse import csr_array

import dolfinx_slod as slod
from measuring import clock

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# With fewer steps for its estimate of the spectrum, GAMG breaks down at high contrast.
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_esteig_ksp_max_it": 30}


def linear_problem(problem, options=CHOLESKY):
    prefix = options["pc_type"] + "_"
    return LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, petsc_options=options, petsc_options_prefix=prefix
    )


def direct(problem):
    """The unit of cost: dolfinx's LinearProblem with MUMPS Cholesky, assembly included."""
    return linear_problem(problem).solve()


def tell_rigid_motions(A, V):
    dim, nodes = V.mesh.geometry.dim, V.dofmap.index_map.size_local
    x = V.tabulate_dof_coordinates()[:nodes, :dim].ravel()
    coordinates = PETSc.Vec().createWithArray(x, bsize=dim, comm=V.mesh.comm)
    A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    A.setOption(PETSc.Mat.Option.SPD, True)


class Multigrid:
    """CG with GAMG and the rigid motions, run once to convergence, with the time of every step.

    Attributes:
        solution: The converged solution.
    """

    def __init__(self, problem, rtol=1e-8):
        self._problem, self._iterates, self._times = problem, [], []
        start = clock()

        def monitor(ksp, *_):
            nonlocal start
            self._times.append(clock() - start)
            self._iterates.append(ksp.buildSolution().array.copy())
            start = clock() - self._times[-1]

        fine = linear_problem(problem, {**GAMG, "ksp_rtol": rtol})
        tell_rigid_motions(fine.A, problem.V)
        fine.solver.setMonitor(monitor)
        self.solution = fine.solve()
        assert fine.solver.getConvergedReason() > 0

    def reaches(self, error):
        """The steps and the seconds, assembly included, after which the true error is so small."""
        u = fem.Function(self._problem.V)

        def is_close(iterate):
            u.x.array[: len(iterate)] = iterate
            u.x.scatter_forward()
            return slod.error_norms(u, self.solution, self._problem.a).relative_energy <= error

        steps = bisect_left(self._iterates, True, key=is_close)
        return steps, self._times[steps]


def matrix(form, bcs=(), diagonal=1.0):
    A = assemble_matrix(fem.form(form), bcs=list(bcs), diag=diagonal)
    A.assemble()
    return A


def factorise(A):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.setUp()
    assert not ksp.pc.getFailedReason()
    return ksp


def back_substitute(ksp, b):
    x = np.empty_like(b)
    ksp.solve(PETSc.Vec().createWithArray(b), PETSc.Vec().createWithArray(x))
    return x


def times(A, x):
    return (A @ PETSc.Vec().createWithArray(x)).array.copy()


def free_part(problem, load):
    """The entries of an assembled load, with zeros on the supports."""
    b = load.array.copy()
    for bc in problem.bcs:
        bc.set(b, alpha=0.0)
    return b


def eigensolver(problem, k):
    K, M = matrix(problem.a, problem.bcs), matrix(problem.mass, problem.bcs, diagonal=0.0)
    # Two thirds of the mass's entries are zeros, which would only slow its products down.
    rows = csr_array(M.getValuesCSR()[::-1], M.size)
    rows.eliminate_zeros()
    M = PETSc.Mat().createAIJ(M.size, csr=(rows.indptr, rows.indices, rows.data))
    eps = SLEPc.EPS().create()
    eps.setOperators(K, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(k)
    return eps


class ShiftAndInvert:
    """SLEPc's Krylov-Schur with MUMPS, run once to convergence, with the time of every restart."""

    def __init__(self, problem, k):
        start = clock()
        self._eps = eps = eigensolver(problem, k)
        (self.K, self.M), self.assembly, self._history = eps.getOperators(), clock() - start, []
        eps.setTolerances(1e-4)
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.getST().setType("sinvert")
        self.ksp = eps.getST().getKSP()
        self.ksp.setType("preonly")
        self.ksp.pc.setType("cholesky")
        self.ksp.pc.setFactorSolverType("mumps")
        eps.setUp()
        self.factorising = clock() - start - self.assembly

        def monitor(_, steps, converged, inverses, errors):
            self._history.append((clock() - start, np.sort(1 / np.abs(inverses))[:k]))

        eps.setMonitor(monitor)
        eps.solve()
        self.values = np.array([eps.getEigenvalue(i).real for i in range(k)])

    def reaches(self, error):
        """The seconds, assembly included, after which every frequency is so close."""
        return next(t for t, values in self._history if _worst(values, self.values) <= error)


def lobpcg(problem, exact, error, limit):
    """The seconds of SLEPc's LOBPCG with GAMG; infinity, once they clearly exceed a limit."""
    start = clock()
    eps = eigensolver(problem, len(exact))
    tell_rigid_motions(eps.getOperators()[0], problem.V)
    eps.setType("lobpcg")
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    # A frequency's error is about the square of this.
    eps.setTolerances(error**0.5)
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.pc.setType("gamg")

    def stop(eps, steps, most, converged, wanted):
        late = clock() - start > limit * (0.25 + converged / wanted)
        reasons = SLEPc.EPS.ConvergedReason
        return (
            reasons.CONVERGED_USER if converged >= wanted or late else reasons.CONVERGED_ITERATING
        )

    eps.setStoppingTest(stop)
    eps.solve()
    seconds = clock() - start if eps.getConverged() >= len(exact) else np.inf
    eps.destroy()
    return seconds


def _worst(values, exact):
    return np.abs(np.sqrt(values / exact) - 1).max() if len(values) == len(exact) else np.inf
