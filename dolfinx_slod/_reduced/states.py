"""Many rows of coefficients, of which each rank keeps a share of the columns."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod._parallel.comm import count_before
from dolfinx_slod._parallel.memory import require_memory
from dolfinx_slod._parallel.petsc import even_share

_STRETCH = 256  # So many rows are gathered at a time.


class States:
    """An array [kind, row, coefficient]. Rows are set and read whole, on all ranks."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, int, int], dtype: DTypeLike) -> None:
        self._comm, share = comm, even_share(comm, shape[2])
        self._own = slice(start := count_before(comm, share), start + share)
        size = shape[0] * shape[1] * share * np.dtype(dtype).itemsize
        require_memory(comm, size, f"{shape[1]} states", "Keep fewer")
        self._values = np.empty((*shape[:2], share), dtype)

    def __len__(self) -> int:
        return self._values.shape[1]

    def __setitem__(self, rows: slice | NDArray, values: NDArray) -> None:
        self._values[:, rows] = values[..., self._own]

    def __getitem__(self, rows: slice | int) -> NDArray:
        own = self._values[:, rows]
        return np.concatenate(self._comm.allgather(own), axis=-1) if self._comm.size > 1 else own

    def stretches(self) -> Iterator[slice]:
        """Ranges of rows that are few enough to be gathered."""
        return (slice(k, min(k + _STRETCH, len(self))) for k in range(0, len(self), _STRETCH))

    def weighed(self, kind: int, weights: NDArray) -> NDArray:
        """The product of each row of one kind with each row of the weights."""
        return self._comm.allreduce(self._values[kind] @ weights[:, self._own].T)
