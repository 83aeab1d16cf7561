"""Eight complex fields side by side, and the operator of a vibration on them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from dolfinx_slod._fine.block_matrix import pack
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._kernels import phasors
from dolfinx_slod._kernels.lanes import LANES
from dolfinx_slod._kernels.panels import from_panel
from dolfinx_slod._kernels.scratch import aligned, aligned_copy, borrowed

_WIDTH = 2 * LANES


class Phasors:
    """Algebra on complex panels, in which only the masters of periodic dofs count. Collective.

    The operator is K plus complex multiples of some others, all divided by the unit of K.

    Args:
        K: The stiffness.
        others: The others.
        rough: The precision in which a preconditioner applies them.
        room: The dofs that a panel must have room for, in the hands of others.
    """

    def __init__(
        self, K: FineOperator, others: Sequence[FineOperator], rough: DTypeLike, room: int
    ) -> None:
        self._K, self._size, operators = K, len(K.free), [K, *others]
        self._units = np.array([A.unit for A in others]) / K.unit
        blocks = [(A.folded_blocks(), 1 / A.unit) for A in operators]
        self._terms: dict[np.dtype, list] = {np.dtype(float): blocks}
        if np.dtype(rough) not in self._terms:
            self._terms[np.dtype(rough)] = [(A.rounded(rough, factor), 1.0) for A, factor in blocks]
        self._marks = {kind: aligned_copy(K.free, kind) for kind in self._terms}
        self.room = max(room, *(A.room for A, _ in blocks))

    def zeros(self, dtype: DTypeLike = float) -> NDArray:
        """A new panel."""
        return aligned((self.room, _WIDTH), dtype)

    def spare(self, dtype: DTypeLike) -> AbstractContextManager[NDArray]:
        """A panel with any values, for one block."""
        return borrowed((self.room, _WIDTH), dtype)

    def fill(self, panel: NDArray, rows: NDArray, factor: float = 1.0) -> None:
        """From a multiple of the eight real parts and the eight imaginary parts."""
        pack(rows, panel, factor)

    def rows(self, panel: NDArray, rows: NDArray) -> NDArray:
        """The inverse of :meth:`fill`, which fills and returns ``rows``."""
        from_panel(panel, np.ones(_WIDTH), rows)
        return rows

    def mix(self, out: NDArray, keep: ArrayLike, x: NDArray, add: ArrayLike) -> None:
        """``out = keep out + add x``, with one factor or one for each field."""
        keep, add = (np.broadcast_to(factors, LANES) + 0j for factors in (keep, add))
        parts = np.array([[keep.real, keep.imag], [add.real, add.imag]]).reshape(2, _WIDTH)
        phasors.mix(out[: self._size], parts[0], x[: self._size], parts[1])

    def products(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """xᵀ y for each field, and the same with x conjugated. x must be in double precision."""
        (a, b), (c, d) = self._K.comm.allreduce(phasors.part_products(x[: self._size], y))
        return a - d + 1j * (b + c), a + d + 1j * (b - c)

    def lengths(self, x: NDArray) -> NDArray:
        """The Euclidean norms."""
        return np.sqrt(self.products(x, x)[1].real)

    def stiffness(self, out: NDArray, x: NDArray) -> None:
        """``out = K x``."""
        self._product(0, out, x)

    def add_others(self, out: NDArray, x: NDArray, weights: NDArray) -> None:
        """Add the other terms, given a row of their weights for each field."""
        with self.spare(x.dtype) as image:
            for k, column in enumerate((weights * self._units).T, 1):
                self._product(k, image, x)
                self.mix(out, 1, image, column)

    def _product(self, term: int, out: NDArray, x: NDArray) -> None:
        A, factor = self._terms[x.dtype][term]
        A.update(out, x, (0, 0, 0, factor), weights=self._marks[x.dtype])
