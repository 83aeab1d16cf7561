"""Plain dolfinx, PETSc and SLEPc, set up as their best user would."""

from bisect import bisect_left

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix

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


def shift_and_invert(problem, k, tolerance=1e-8):
    """Eigenvalues and vectors from SLEPc with shift-and-invert."""
    K = matrix(problem.a, problem.bcs)
    M = matrix(problem.mass, problem.bcs, diagonal=0.0)
    eps = SLEPc.EPS().create()
    eps.setOperators(K, M)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(k)
    eps.setTolerances(tolerance)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    eps.getST().getKSP().setType("preonly")
    eps.getST().getKSP().pc.setType("cholesky")
    eps.getST().getKSP().pc.setFactorSolverType("mumps")
    eps.solve()
    vectors = [K.createVecRight() for _ in range(k)]
    values = np.array([eps.getEigenpair(i, x).real for i, x in enumerate(vectors)])
    eps.destroy()
    return values, np.array([x.array for x in vectors])
