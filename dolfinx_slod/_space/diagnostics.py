"""The quantities in the theorems of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.sparse import SparseMatrix
from dolfinx_slod._parallel.eigensolver import largest_eigenpairs
from dolfinx_slod._parallel.petsc import destroying
from dolfinx_slod._parallel.solver import CheckedSolver
from dolfinx_slod._space.galerkin import galerkin_matrix
from dolfinx_slod._space.system import CoarseSystem

# Six digits are plenty for a diagnostic. The end of a spectrum can be crowded and slow to resolve.
_RTOL, _RESTARTS = 1e-6, 5000


@dataclass(frozen=True)
class Diagnostics:
    """Each array has an entry for each basis function in this rank's rows of the stiffness.

    Attributes:
        traction: The Euclidean norm of the nodal forces that hold the function, of unit energy,
            in place on its patch's rim. For ``"enriched"`` each force is first divided by the
            root of the patch matrix's diagonal, which makes the norm a pure number.
        max_coefficient: ‖c‖∞, the largest weight of another LOD function in it. It is NaN if a
            method of your own gives a patch more or fewer functions than its centre has companions.
        rank: The number of singular values kept, or for ``"enriched"`` of those above the damping.
    """

    traction: NDArray
    max_coefficient: NDArray
    rank: NDArray


def diagnostics(system: CoarseSystem) -> Diagnostics:
    """Collect the figures of every function."""

    def column(name: str) -> NDArray:
        parts = (getattr(f.choice, name) for f in system.basis.functions)
        return system.basis.spread_evenly(np.concatenate([np.zeros(0), *parts]))

    return Diagnostics(column("traction"), column("max_coefficient"), column("rank").astype(int))


def companion_gram(system: CoarseSystem) -> PETSc.Mat:
    """The Gram matrix of the loads whose responses the basis functions are."""
    built, assembly, basis = system.construction, system.assembly, system.basis

    def gram(index: int) -> SparseMatrix:
        # The paper's companions are indicator functions divided by their cell's volume.
        volume = assembly.integrals[assembly.layout.slots[index]].sum()
        square = 1.0 if assembly.options.method.enriches else 1 / volume
        return SparseMatrix.from_diagonal(np.full(built.problems[index].num_companions, square))

    def loads_on(index: int, places: Sequence[int]) -> NDArray:
        patches = (replace(basis.patches[k], centre=index) for k in places)
        columns = (patch.own_companions(built.problems) for patch in patches)
        pairs = zip(places, columns, strict=True)
        return np.concatenate([basis.functions[k].choice.coefficients[:, own] for k, own in pairs])

    return galerkin_matrix(basis, gram, symmetric=True, rows_on=loads_on)


def extreme_eigenvalue(matrix: PETSc.Mat, *, smallest: bool) -> float:
    """The smallest or the largest eigenvalue of a symmetric positive definite matrix."""
    if not smallest:
        return float(largest_eigenpairs(matrix, None, 1, _RTOL, _RESTARTS)[0][0])
    identity = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=1, comm=matrix.comm)
    with destroying(identity), destroying(CheckedSolver(matrix)) as solver:
        identity.assemble()
        identity.shift(1.0)
        return float(1 / largest_eigenpairs(identity, solver, 1, _RTOL, _RESTARTS)[0][0])
