"""The assembled fine matrix. Building a coarse space needs it only to measure errors."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

from petsc4py import PETSc

import numpy as np
from dolfinx import la
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._fem.elements import ElementMatrices
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.open_motions import OpenMotions
from dolfinx_slod._fem.periodic import Periodicity
from dolfinx_slod._fem.petsc import combination, destroying, lasting_comm, require_indexable
from dolfinx_slod._fem.vectors import global_numbers, summed_over_ranks

# The energy of a rigid motion comes out as round-off of up to this size, relative to its terms.
_ENERGY_NOISE = 1e-15
_CHUNK = 256


class MatrixOperator:
    """A matrix with no conditions applied, acting on owned dofs.

    Attributes:
        matrix: The PETSc matrix.
        free: Which owned dofs have no Dirichlet condition.
        periodic: The copies of dofs. Forces come out averaged over them.
        null: The motions without energy, within the free dofs.
        diagonal: Of the matrix.
        shifted: Whether a mass has been added, to hold a body that is free or nearly so.
    """

    shifted = False

    def __init__(
        self, A: PETSc.Mat, free: NDArray, periodic: Periodicity, noise: Callable[[int], NDArray]
    ) -> None:
        self.matrix, self.free, self.periodic, self._noise = A, free, periodic, noise
        self.comm = lasting_comm(A.comm.tompi4py())
        self.null = OpenMotions.none(self.comm, len(free))
        self._input, self._output = A.createVecs()
        self.diagonal = periodic.average(A.getDiagonal().array_r.copy())

    def plus(self, factor: float, other: "MatrixOperator") -> Self:
        """This operator plus a multiple of another, which leaves no motion without energy."""
        total = copy(self)
        total.matrix = combination(1.0, self.matrix, factor, other.matrix)
        total.diagonal = self.diagonal + factor * other.diagonal
        total.null, total.shifted = OpenMotions.none(self.comm, len(self.free)), True
        return total

    def small_shift(self, mass: "MatrixOperator") -> float:
        """A multiple of a mass that makes a free body definite, and is under most eigenvalues."""
        return (
            1e-9
            * self.comm.allreduce(self.diagonal.sum())
            / self.comm.allreduce(mass.diagonal.sum())
        )

    def folded(self) -> PETSc.Mat:
        """A new AIJ matrix, which is on the masters alone if there are periodic sides."""
        A = self.matrix.convert("aij", PETSc.Mat())
        if not self.periodic:
            return A
        with destroying(A), destroying(self.periodic.matrix()) as unfolding:
            unfolding.setBlockSizes(A.block_size, A.block_size)
            product = A.ptap(unfolding)
        # Unlike the product, a copy does not hold on to the factors.
        with destroying(product):
            return product.copy()

    def held(self) -> PETSc.Mat:
        """Like :meth:`folded`, with only a diagonal for the dofs that are no unknowns."""
        A, unknowns = self.folded(), self.free & self.periodic.is_master
        self._input.array_w[:] = unknowns
        A.diagonalScale(self._input, self._input)
        self._input.array_w[:] = self.diagonal * ~unknowns
        if self.periodic:
            with destroying(PETSc.Mat().createAIJ(A.sizes, A.block_size, 1, comm=A.comm)) as rest:
                rest.setDiagonal(self._input)
                A.axpy(1.0, rest)
        else:
            A.setDiagonal(self._input, addv=True)
        A.setOption(PETSc.Mat.Option.SPD, True)
        return A

    def through(self, solve: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
        """From a solver of :meth:`held`, one for a load or for each row of several."""
        periodic, free = self.periodic, self.free

        def correct(load: NDArray) -> NDArray:
            if load.ndim == 2:
                return np.array([correct(row) for row in load]).reshape(load.shape)
            return periodic.unfold(solve(periodic.fold(load) * free)) * free

        return correct

    def apply(self, u: NDArray) -> NDArray:
        """A u, on all dofs; or that for each row of ``u``."""
        if u.ndim == 2:
            return np.array([self.apply(row) for row in u]).reshape(u.shape)
        self._input.array_w[:] = u
        self.matrix.mult(self._input, self._output)
        return self.periodic.average(self._output.array_r.copy())

    def effective(self, load: NDArray) -> NDArray:
        """What strains the body of a load: not what supports, opposite sides or inertia take."""
        return self.null.balanced(self.periodic.average(load) * self.free)

    def dot(self, u: NDArray, v: NDArray) -> float:
        """The inner product over all ranks."""
        return self.comm.allreduce(float(u @ v))

    def energy_norm(self, u: NDArray) -> tuple[float, float]:
        """‖u‖ₐ, and the size under which it cannot be told from that of a rigid motion."""
        return np.sqrt(max(self.dot(u, self.apply(u)), 0.0)), self.noise(u)

    def noise(self, u: NDArray) -> float:
        """The size of the round-off in ‖u‖ₐ."""
        return np.sqrt(_ENERGY_NOISE * self.dot(u * self.diagonal, u))

    def rough_load(self, seed: int = 0) -> NDArray:
        """A load with an equal part of every mode, and the same on any number of ranks."""
        return self.effective(np.sqrt(3 * self.diagonal) * self._noise(seed))


class FineOperator(MatrixOperator):
    """The sum of the element matrices that a space was built from."""

    def __init__(
        self, layout: Layout, elements: ElementMatrices, null: OpenMotions | None = None
    ) -> None:
        super().__init__(_assemble(layout, elements), layout.free, layout.periodic, layout.noise)
        self.layout, self.null = layout, (null or self.null).within(layout.free)

    @cached_property
    def nodes_per_edge(self) -> float:
        """Of a coarse cell, less one. Collective."""
        nodes = self.comm.allreduce(self.layout.num_slots) / self.layout.coarse.num_cells
        return nodes ** (1 / self.layout.V.mesh.geometry.dim) - 1


def _assemble(layout: Layout, elements: ElementMatrices) -> PETSc.Mat:
    """The sum of the element matrices of all owned cells, with a block for each pair of nodes."""
    comm, index_map, bs = layout.comm, layout.V.dofmap.index_map, layout.V.dofmap.index_map_bs
    nodes, owned = layout.V.dofmap.list[elements.cells], index_map.size_local
    numbers = global_numbers(index_map)
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    incidence = csr_array(
        (np.ones(nodes.size, bool), nodes.ravel(), starts), (len(nodes), len(numbers))
    )
    graph = csr_array(incidence.T @ incidence)
    inner, outer = graph @ (np.arange(len(numbers)) < owned).astype(np.int32), la.vector(index_map)
    # What other ranks add to a row may fall on either side, so both get room for it.
    outer.array[owned:] = np.diff(graph.indptr)[owned:]
    added = summed_over_ranks(outer).astype(np.int64)
    counts = inner[:owned] + added, np.diff(graph.indptr)[:owned] - inner[:owned] + added
    require_indexable(comm, max(np.sum(counts) * bs * bs, index_map.size_global * bs))
    limits = owned, index_map.size_global - owned
    room = [
        np.minimum(n, most).astype(PETSc.IntType) for n, most in zip(counts, limits, strict=True)
    ]
    sizes = ((owned * bs, index_map.size_global * bs),) * 2
    A = PETSc.Mat().createBAIJ(sizes, bs, nnz=room if owned else (0, 0), comm=lasting_comm(comm))
    for start in range(0, len(nodes), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        rows = numbers[nodes[chunk]].astype(PETSc.IntType)
        blocks = elements[chunk].transpose(0, 1, 3, 2, 4).reshape(len(rows), -1)
        A.setValuesBlockedRCV(rows, rows, blocks, addv=True)
    A.assemble()
    return A
