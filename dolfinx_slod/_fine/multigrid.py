"""A V-cycle on blocks of vectors, in single precision wherever that is enough.

The smoother is Jacobi's, accelerated by Chebyshev polynomials of the fourth kind. See Lottes,
*Optimal polynomial smoothers for multigrid V-cycles*.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod._errors import ConvergenceError
from dolfinx_slod._fine.block_matrix import BlockMatrix, pack, panels_for
from dolfinx_slod._fine.cg import ConjugateGradients, Equations, Operator, Vectors
from dolfinx_slod._fine.operator import MatrixOperator
from dolfinx_slod._kernels.hashing import scramble, uniform
from dolfinx_slod._kernels.panels import from_panel
from dolfinx_slod._kernels.scratch import aligned_copy, borrowed
from dolfinx_slod._parallel.comm import count_before
from dolfinx_slod._parallel.petsc import destroying

# Lanczos finds the largest eigenvalue from below, in this many steps, to within this factor.
_LANCZOS_STEPS, _MARGIN = 10, 1.1
_CONVERGED = 1e-12  # It stops early once rho has fallen by this, as round-off would follow.
_LOWER_DEGREE = 3  # A step on a lower level costs little.
# Single precision serves up to this ratio of diagonal entries, and up to this softness.
_CONTRAST, _SOFTNESS = 1e7, 1e10


@dataclass(frozen=True)
class Transfer:
    """The interpolation from a lower level, and its transpose."""

    up: BlockMatrix
    down: BlockMatrix

    @classmethod
    def of(cls, P: PETSc.Mat, dtype: DTypeLike, bs: int = 1) -> "Transfer":
        """From a matrix that acts on ``bs`` components alike."""
        with destroying(P.transpose(PETSc.Mat())) as transposed:
            return cls(*(BlockMatrix.of_petsc(A, dtype, bs=bs) for A in (P, transposed)))


class _Smoother:
    """Chebyshev steps with one matrix, on the dofs that are marked and have a stiffness."""

    def __init__(self, A: BlockMatrix, degree: int, comm: MPI.Comm, marks: NDArray | bool) -> None:
        self.A, self._degree, diagonal = A, degree, A.diagonal()
        marks = marks & (diagonal > 0)
        inverse = marks / np.where(marks, diagonal, 1.0)
        # Adding the diagonal only shifts the spectrum, and makes a singular matrix harmless.
        shifted = Equations(
            lambda u: A.times([u])[0] + diagonal * u,
            lambda load: load,
            lambda u, v: comm.allreduce(float(u @ v)),
        )
        numbers = count_before(comm, len(diagonal)) + np.arange(len(diagonal))
        load = np.sqrt(diagonal * marks) * uniform(scramble(numbers))
        cg = ConjugateGradients(shifted, lambda r: inverse * r, load)
        start = cg.rho
        while cg.steps < _LANCZOS_STEPS and cg.rho > _CONVERGED * start:
            cg.step()
        self.largest = _MARGIN * max(cg.ritz_value(largest=True) - 1, 1.0)
        self.marks = aligned_copy(marks, A.dtype)
        self._inverse = aligned_copy(inverse, A.dtype, 1 / self.largest)

    def smooth(
        self, b: NDArray, z: NDArray, spare: NDArray, fresh: bool
    ) -> tuple[NDArray, NDArray]:
        """Improve the panel z, which counts as zero if ``fresh``. Returns it and the spare one."""
        for k in range(self._degree):
            last, gain = (2 * k - 1) / (2 * k + 3) if k else 0.0, (8 * k + 4) / (2 * k + 3)
            known, known_before = not fresh or k > 0, not fresh or k > 1
            factors = -last * known_before, (1 + last) * known, gain, -gain * known
            self.A.update(spare, z, factors, b, self._inverse)
            z, spare = spare, z
        return z, spare


class VCycle:
    """Smoothing on the way down some levels and up again, with a solve at the bottom.

    Args:
        fine: The operator of the top level.
        degree: The degree of its smoother, which is the number of nodes that it reaches across.
        dtype: The precision.
        bottom: Solves for the rows of an array: under the last transfer, or else on the top level.
        transfers: Those between the levels, from the top.
        matrices: Those of the levels in between, divided by the operator's ``unit``.

    Attributes:
        dtype: The precision.
        gain: On a slow mode, the cycle acts as at least this over the diagonal.
    """

    def __init__(
        self,
        fine: MatrixOperator,
        degree: int,
        dtype: DTypeLike,
        bottom: Operator,
        transfers: Sequence[Transfer] = (),
        matrices: Sequence[BlockMatrix] = (),
    ) -> None:
        self._fine, self.dtype, self._bottom, self._transfers = fine, dtype, bottom, transfers
        top = fine.folded_blocks().rounded(dtype, 1 / fine.unit)
        self._levels = [_Smoother(top, degree, fine.comm, fine.free)]
        self._levels += [_Smoother(A, _LOWER_DEGREE, fine.comm, True) for A in matrices]
        self.gain = 4 / 3 * degree * (degree + 1) / self._levels[0].largest
        # A level's panels are multiplied by its own matrix, and by the transfers on either side.
        self._rooms = [level.A.room for level in self._levels] + [0] * bool(transfers)
        for k, transfer in enumerate(transfers):
            self._rooms[k] = max(self._rooms[k], transfer.down.room)
            self._rooms[k + 1] = max(self._rooms[k + 1], transfer.up.room)

    def __call__(self, loads: Vectors) -> NDArray:
        """An approximate solution for a load, or for each of several."""
        if isinstance(loads, np.ndarray) and loads.ndim == 1:
            return self([loads])[0]
        fine, parts = self._fine, list(panels_for(len(loads), shared=len(self._levels) == 1))
        loads = [*map(fine.periodic.fold, loads)]
        # Single precision has a narrow range, so the units are taken out.
        sizes = np.sqrt(fine.comm.allreduce(np.array([b @ b for b in loads])))
        sizes[sizes == 0] = 1.0
        lowest = self._transfers[-1].down.size if self._transfers else len(fine.free)
        residuals, result = np.empty((len(loads), lowest)), np.empty((len(loads), len(fine.free)))
        with ExitStack() as stack:
            panels = [self._borrow(stack, width) for _, width in parts]
            for (part, width), levels in zip(parts, panels, strict=True):
                pack(loads[part], levels[0][0], 1 / sizes[part])
                from_panel(self._descend(levels), np.ones(width), residuals[part])
            corrections = self._bottom(residuals)
            for (part, _), levels in zip(parts, panels, strict=True):
                pack(corrections[part], levels[-1][1 if self._transfers else 2], fine.unit)
                from_panel(self._ascend(levels), sizes[part] / fine.unit, result[part])
        return self._unfolded(result)

    def prolong(self, rows: NDArray) -> NDArray:
        """The smoothed fine field of each row on the lowest level."""
        fields = np.empty((len(rows), len(self._fine.free)))
        for part, width in panels_for(len(rows)):
            with ExitStack() as stack:
                panels = self._borrow(stack, width)
                for b, z, _ in panels:
                    b[:] = z[:] = 0.0
                pack(rows[part], panels[-1][1])
                from_panel(self._ascend(panels), np.ones(width), fields[part])
        return self._unfolded(fields)

    def _unfolded(self, fields: NDArray) -> NDArray:
        for row in fields if self._fine.periodic else ():
            row[:] = self._fine.periodic.unfold(row)
        return fields

    def _borrow(self, stack: ExitStack, width: int) -> list[list[NDArray]]:
        """For each level: the panels of the load, of the solution, and a spare one."""
        shapes = ([(room, width)] * 3 for room in self._rooms)
        return [[stack.enter_context(borrowed(x, self.dtype)) for x in three] for three in shapes]

    def _descend(self, panels: list[list[NDArray]]) -> NDArray:
        """Smooth on each level, and return the load of the bottom."""
        for k, level in enumerate(self._levels):
            b, z, spare = panels[k]
            z, left = level.smooth(b, z, spare, fresh=True)
            panels[k][1:] = z, left
            level.A.update(left, z, (0, 0, 1, -1), b, level.marks)
            if self._transfers:
                self._transfers[k].down.update(panels[k + 1][0], left, (0, 0, 0, 1))
        return panels[-1][0] if self._transfers else left

    def _ascend(self, panels: list[list[NDArray]]) -> NDArray:
        """Add each level's correction to the one above, and smooth there again."""
        below = panels[-1][1]
        for k, level in reversed(list(enumerate(self._levels))):
            b, z, spare = panels[k]
            if self._transfers:
                self._transfers[k].up.update(z, below, (1, 0, 0, 1), weights=level.marks)
            else:
                level.A.update(z, z, (1, 0, 1, 0), spare, level.marks)
            below = level.smooth(b, z, spare, fresh=False)[0]
        return below


def in_enough_precision[T](
    fine: MatrixOperator, build: Callable[[DTypeLike], T], cycle_of: Callable[[T], Operator]
) -> T:
    """Build a cycle in single precision, or in double if it would blur the softest deformations."""
    least = fine.comm.allreduce(fine.diagonal[fine.free].min(initial=np.inf), op=MPI.MIN)
    if fine.unit <= _CONTRAST * least:
        with suppress(ConvergenceError):
            z = cycle_of(single := build(np.float32))(load := fine.rough_load())
            if fine.dot(z * fine.diagonal, z) < _SOFTNESS * fine.dot(z, load):
                return single
            del single
    return build(np.float64)
