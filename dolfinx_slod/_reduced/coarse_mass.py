"""A mass in a SLOD space, and all the modes of a small space.

Both matrices are diagonal in those modes, so that a time step or a frequency costs next to nothing.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.petsc import owned_rows
from dolfinx_slod._reduced.pencils import modes_of
from dolfinx_slod._reduced.shifts import choose_shift
from dolfinx_slod._space.levels import Levels

# Seconds per n³ to decompose a space of dimension n, and per nonzero for a sparse solve.
_DECOMPOSING, _SOLVING = 2.5e-10, 1e-8
# A decomposition is kept for later jobs, so it may cost this many times the job at hand.
_KEPT = 3
# Up to the first dimension a decomposition takes under a second. At the second it takes a GiB.
_ALWAYS, _NEVER = 1500, 5000
_MATRICES = 5  # LAPACK holds about so many.


@dataclass(frozen=True)
class CoarseModes:
    """Modes of a SLOD space, the slowest first.

    Attributes:
        stiffnesses: The stiffness of each.
        masses: The mass of each.
        rows: This rank's entries of each.
    """

    stiffnesses: NDArray
    masses: NDArray
    rows: NDArray


class CoarseMass:
    """A mass in a SLOD space.

    Attributes:
        matrix: The coarse matrix.
        shift: A σ with which K + σ M resolves the lower modes; mostly zero.
    """

    def __init__(self, levels: Levels, fine: FineOperator) -> None:
        self._levels, self._fine, self.matrix = levels, fine, levels.project(fine.elements)
        if self.matrix.norm() == 0:
            raise SLODError("The mass is zero wherever the space can move. Give it a density.")
        self.shift = choose_shift(levels, fine, self.matrix)
        self._modes: CoarseModes | None = None

    def modes(self, solves: float) -> CoarseModes | None:
        """All modes, orthonormal in K + shift M, if they are known or pay for so many solves."""
        if self._modes is None and (
            solves == np.inf or decomposing_pays(self._levels.stiffness, solves)
        ):
            with suppress(np.linalg.LinAlgError):
                self._modes = self._decomposed(np.float64)
        return self._modes

    @cached_property
    def rough_modes(self) -> CoarseModes | None:
        """All modes in single precision, which takes half as long; None if that breaks down."""
        with suppress(np.linalg.LinAlgError):
            return self._decomposed(np.float32)
        return None

    def shifted(self, shift: float) -> Levels:
        """The levels of ``a + shift * mass``, in the same space."""
        return self._levels.plus(shift, self._fine, self.matrix) if shift else self._levels

    def _decomposed(self, dtype: type[np.floating]) -> CoarseModes:
        K, comm, parts = self._levels.stiffness, self._levels.system.comm, []
        what = f"All {K.size[0]} modes of the coarse space"
        size = _MATRICES * np.dtype(dtype).itemsize * K.size[0] ** 2
        require_memory(comm, size, what, "Use larger coarse cells")
        # The functions have unit energy, but their mass may be outside single precision's range.
        unit = self.matrix.norm()
        own = owned_rows(K), owned_rows(self.matrix) / unit
        matrices = [comm.gather(A.astype(dtype)) for A in own]
        with collective(comm):
            if comm.rank == 0:
                stiffness, mass = (scipy.sparse.vstack(rows).toarray("C") for rows in matrices)
                rigid = len(self._levels.system.null)
                k, m, modes = modes_of(stiffness, mass, float(self.shift * unit), rigid)
                shares = np.split(modes, K.getOwnershipRanges()[1:-1], axis=1)
                parts = [CoarseModes(k, m * unit, share.copy()) for share in shares]
        return comm.scatter(parts) if comm.size > 1 else parts[0]


def decomposing_pays(K: PETSc.Mat, solves: float) -> bool:
    """Whether to decompose, for a job that would else take so many sparse solves."""
    size, sparse = K.size[0], _SOLVING * solves * K.getInfo()["nz_used"]
    return size <= _ALWAYS or (size <= _NEVER and _DECOMPOSING * size**3 <= _KEPT * sparse)
