"""The assembled fine matrix. Building a coarse space needs it only to measure errors."""

from copy import copy

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy.sparse import bsr_array

from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.petsc import combination, lasting_comm, require_indexable, summed_matrix
from dolfinx_slod._fem.vectors import global_numbers

# The energy of a rigid motion comes out as round-off of up to this size, relative to its terms.
_ENERGY_NOISE = 1e-15


class FineOperator:
    """The form, assembled by dolfinx with no conditions applied, acting on owned dofs.

    Attributes:
        matrix: The PETSc matrix.
        free: Which owned dofs have no Dirichlet condition.
        diagonal: Of the matrix.
    """

    def __init__(self, a: ufl.Form, layout: Layout, compiler: Compiler) -> None:
        self.comm, self.layout, self.free = lasting_comm(layout.comm), layout, layout.free
        A = fem.assemble_matrix(compiler.compile(a))
        A.scatter_reverse()
        row_map, column_map, bs = A.index_map(0), A.index_map(1), A.block_size[0]
        numbers = global_numbers(column_map)
        indptr = A.indptr[: row_map.size_local + 1]
        require_indexable(self.comm, int(indptr[-1]) * bs * bs)
        blocks = A.data.reshape(-1, bs, bs)[: indptr[-1]]
        shape = (len(self.free), row_map.size_global * bs)
        values = bsr_array((blocks, numbers[A.indices[: indptr[-1]]], indptr), shape).tocsr()
        del A, blocks
        rows = np.arange(shape[0]) + row_map.local_range[0] * bs
        self.matrix = summed_matrix(self.comm, rows, values, (shape[0], shape[0]))
        self._input, self._output = self.matrix.createVecs()
        self.diagonal = self.matrix.getDiagonal().array_r.copy()

    def plus(self, factor: float, other: "FineOperator") -> "FineOperator":
        """This operator plus a multiple of another."""
        total = copy(self)
        total.matrix = combination(1.0, self.matrix, factor, other.matrix)
        total.diagonal = self.diagonal + factor * other.diagonal
        return total

    def apply(self, u: NDArray) -> NDArray:
        """A u, on all dofs."""
        self._input.array_w[:] = u
        self.matrix.mult(self._input, self._output)
        return self._output.array_r.copy()

    def dot(self, u: NDArray, v: NDArray) -> float:
        """The inner product over all ranks."""
        return self.comm.allreduce(float(u @ v))

    def energy_norm(self, u: NDArray) -> tuple[float, float]:
        """‖u‖ₐ, and the size under which it cannot be told from that of a rigid motion."""
        return np.sqrt(max(self.dot(u, self.apply(u)), 0.0)), self.noise(u)

    def noise(self, u: NDArray) -> float:
        """The size of the round-off in ‖u‖ₐ."""
        return np.sqrt(_ENERGY_NOISE * self.dot(u * self.diagonal, u))

    def rough_load(self) -> NDArray:
        """A load with an equal part of every mode, and the same on any number of ranks."""
        return np.sqrt(3 * self.diagonal) * self.layout.noise() * self.free
