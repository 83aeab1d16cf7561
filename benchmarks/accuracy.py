"""Print the accuracy table: errors against the fine solution, relative, in the energy norm.

Each space is built with the default options, but for its coarse cells and ``loads=[L]``. The
columns are the Galerkin solution's error; the error, and the iterations, with rtol = 1e-3 and 1e-6;
and the steps of PETSc's CG with ``Preconditioner`` to 1e-8, in the preconditioned and in the plain
norm of the residual. Each error has its estimate beside it. The exit status is 1 if a case misses.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem import petsc

import dolfinx_slod as slod
from accuracy_cases import CASES, Case, MissingData

# Below this the fine solution is itself too inexact to judge an estimate by.
ROUND_OFF = 1e-9
MAX_CG_STEPS = 20


@dataclass
class Solve:
    error: float
    estimate: float
    iterations: int


@dataclass
class Result:
    case: Case
    fine_size: int
    coarse_size: int
    oversampling: int
    solves: dict  # by rtol; None where the solver raised
    cg_steps: list
    cg_error: float

    def misses(self):
        """Each requirement that does not hold, in words."""
        galerkin, trusted = self.solves[None], not self.case.options
        musts = {"Galerkin error": galerkin.error <= self.case.max_error}
        if trusted:
            musts["size"] = self.coarse_size < self.case.max_size * self.fine_size
            musts["Galerkin estimate too high"] = (
                galerkin.estimate <= 2 * galerkin.error + ROUND_OFF
            )
            musts["CG steps"] = max(self.cg_steps) <= MAX_CG_STEPS
            musts["CG error"] = self.cg_error < 1e-6
        for rtol, solve in self.solves.items():
            if solve is None:
                musts[f"raised at rtol={rtol}"] = not trusted
                continue
            musts[f"estimate too low at rtol={rtol}"] = (
                solve.error <= 2 * solve.estimate + ROUND_OFF
            )
            musts[f"error at rtol={rtol}"] = rtol is None or solve.error < 1.5 * rtol
        return [name for name, holds in musts.items() if not holds]

    def cells(self):
        """The row of the table."""
        row = [self.fine_size, self.coarse_size, self.oversampling]
        for rtol, solve in self.solves.items():
            text = "raised" if solve is None else f"{solve.error:.1e} ({solve.estimate:.1e})"
            row.append(f"{text}, {solve.iterations}" if solve and rtol else text)
        misses = self.misses()
        verdict = f"MISSES: {'; '.join(misses)}" if misses else "holds"
        return [*row, " / ".join(map(str, self.cg_steps)), verdict]


def measure(case, **options):
    """Build the case's space, and solve in every way that the table lists."""
    a, L, bcs, V = case.a, case.L, case.bcs, case.V
    fine = slod.fine_solution(a, L, bcs=bcs)
    coarse = slod.create_coarse_mesh(V.mesh, case.coarse)
    W = slod.create_coarse_space(a, coarse, bcs=bcs, loads=[L], **case.options, **options)

    def error(uh):
        return slod.error_norms(uh, fine, a).relative_energy

    solves = {}
    for rtol in (None, 1e-3, 1e-6):
        problem = slod.LinearProblem(a, L, bcs=bcs, coarse_space=W, rtol=rtol)
        try:
            solves[rtol] = Solve(error(problem.solve()), problem.error_estimate, problem.iterations)
        except slod.ConvergenceError:
            if rtol is None:
                raise
            solves[rtol] = None
    runs = [conjugate_gradients(case, W, norm) for norm in ("preconditioned", "unpreconditioned")]
    steps, cg_error = [n for _, n in runs], error(runs[-1][0])
    fine_size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    result = Result(case, fine_size, W.dim, W.oversampling, solves, steps, cg_error)
    W.destroy()
    return result


def conjugate_gradients(case, W, norm):
    """A user's own assembly and KSP. Returns the solution and the number of steps."""
    a, uh = fem.form(case.a), fem.Function(case.V)
    A = petsc.assemble_matrix(a, bcs=case.bcs)
    A.assemble()
    b = petsc.assemble_vector(fem.form(case.L))
    petsc.apply_lifting(b, [a], [case.bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, case.bcs)

    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(getattr(PETSc.KSP.NormType, norm.upper()))
    ksp.setTolerances(rtol=1e-8, max_it=1000)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(slod.Preconditioner(W))
    ksp.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    steps = ksp.its if ksp.is_converged else float("inf")
    for created in (ksp, A, b):
        created.destroy()
    return uh, steps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="case", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="small versions of the cases")
    parser.add_argument("--patch-solver", default="auto", choices=["auto", "submesh", "condensed"])
    args = parser.parse_args()
    if unknown := set(args.names) - CASES.keys():
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    warnings.simplefilter("ignore", slod.SLODWarning)  # The table shows the iterations.

    header = ["case", "fine", "coarse", "m", "Galerkin", "rtol 1e-3", "rtol 1e-6", "CG", "verdict"]
    widths = [19, 6, 6, 2, 17, 22, 22, 9, 7]

    def print_row(cells):
        padded = (str(cell).ljust(width) for cell, width in zip(cells, widths, strict=True))
        if MPI.COMM_WORLD.rank == 0:
            print(f"| {' | '.join(padded)} |", flush=True)

    print_row(header)
    print_row(["-" * width for width in widths])
    missed = False
    for name in args.names or CASES:
        try:
            result = measure(CASES[name](args.quick), patch_solver=args.patch_solver)
        except MissingData as reason:
            print_row([name, *[""] * 7, f"skipped: {reason}"])
        except slod.SLODError as reason:
            print_row([name, *[""] * 7, f"MISSES: {reason}"])
            missed = True
        else:
            print_row([name, *result.cells()])
            missed |= bool(result.misses())
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
