"""Biot's equations on the fine mesh, as one block matrix that is factorised once."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc


class FineBiot:
    """Backward Euler from rest, in plain dolfinx. The keywords are those of PoroelasticProblem."""

    def __init__(self, V, material, alpha, flow, *, dt, storage, bcs, pressure_bcs, load):
        Q, step = flow.arguments()[0].ufl_function_space(), fem.Constant(V.mesh, -float(dt))
        (v, u), (q, p) = (ufl.TestFunction(V), ufl.TrialFunction(V)), flow.arguments()
        self.u, self.p, self._bcs = fem.Function(V), fem.Function(Q), [*bcs, *pressure_bcs]
        stiffness = ufl.inner(material.stress(u), ufl.grad(v)) * ufl.dx
        push, swell = -alpha * p * ufl.div(v) * ufl.dx, -alpha * q * ufl.div(u) * ufl.dx
        stored = fem.Constant(V.mesh, 0.0) * p * q * ufl.dx if storage is None else -storage
        self._a = fem.form([[stiffness, push], [swell, step * flow + stored]])
        self._L = fem.form([load, fem.Constant(V.mesh, 0.0) * q * ufl.dx])
        A = petsc.assemble_matrix(self._a, bcs=self._bcs, kind="mpi")
        self._past = petsc.assemble_matrix(
            fem.form([[fem.Constant(V.mesh, 0.0) * u[0] * v[0] * ufl.dx, None], [swell, stored]]),
            kind="mpi",
        )
        A.assemble()
        self._past.assemble()
        self._ksp = PETSc.KSP().create(A.comm)
        self._ksp.setOperators(A)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("cholesky")
        self._ksp.pc.setFactorSolverType("mumps")
        self._ksp.pc.setFactorSetUpSolverType()
        self._ksp.pc.getFactorMatrix().setMumpsIcntl(14, 200)
        self._ksp.setUp()
        self._x, self._b = A.createVecs()
        self._split = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._free = np.ones(self._x.local_size)
        for offset, conditions in ((0, bcs), (self._split, pressure_bcs)):
            for dofs, owned in (bc.dof_indices() for bc in conditions):
                self._free[offset + dofs[:owned]] = 0

    def solve(self, steps=1):
        """The pressure and the displacement after so many steps with the present data."""
        data = petsc.assemble_vector(self._L, kind="mpi")
        columns = fem.bcs_by_block(fem.extract_function_spaces(self._a, 1), self._bcs)
        petsc.apply_lifting(data, self._a, bcs=columns)
        data.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(data, fem.bcs_by_block(fem.extract_function_spaces(self._L), self._bcs))
        for _ in range(steps):
            self._past.mult(self._x, self._b)
            self._b.array[:] = self._b.array * self._free + data.array
            self._ksp.solve(self._b, self._x)
            assert self._ksp.is_converged
        for field, values in zip(
            (self.u, self.p), np.split(self._x.array, [self._split]), strict=True
        ):
            field.x.array[: len(values)] = values
            field.x.scatter_forward()
        return self.p, self.u
