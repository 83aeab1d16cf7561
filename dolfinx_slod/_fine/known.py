"""Fields that a solution is expected to be near: offsets, and the steps before it.

A tolerance relative to the whole solution would lose what is new in it, when a temperature is near
293 K or a time step is short. So it is taken relative to what these fields do not explain.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._fine.operator import MatrixOperator

# A field adds nothing new if its remainder is under this multiple of the noise in its energy norm.
_LEFT_OVER = 1e-7


class KnownFields:
    """The span of some fields, with a basis that is orthonormal in the energy."""

    def __init__(self, fine: MatrixOperator, fields: Iterable[NDArray] = ()) -> None:
        self._fine = fine
        self._basis = self._images = np.zeros((0, len(fine.free)))
        for field in fields:
            rest = self.remainder(self.remainder(field))
            image = fine.apply(rest)
            size = np.sqrt(max(fine.dot(rest, image), 0.0))
            if size > max(fine.noise(rest), _LEFT_OVER * fine.noise(field)):
                self._basis = np.vstack([self._basis, rest / size])
                self._images = np.vstack([self._images, image / size])

    def __len__(self) -> int:
        return len(self._basis)

    def remainder(self, u: NDArray) -> NDArray:
        """The part of ``u`` that is orthogonal to the fields in energy."""
        return u - self._fine.comm.allreduce(self._images @ u) @ self._basis

    def response(self, load: NDArray) -> NDArray:
        """The Galerkin solution in their span."""
        return self._fine.comm.allreduce(self._basis @ load) @ self._basis
