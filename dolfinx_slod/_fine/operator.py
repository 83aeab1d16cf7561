"""The fine operator. Building a coarse space needs it only to measure errors."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.element_sums import summed_diagonal, summed_elements
from dolfinx_slod._body.elements import ElementMatrices, Witness
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._body.vectors import cells_around, global_numbers, with_ghosts
from dolfinx_slod._fine.block_matrix import BlockMatrix
from dolfinx_slod._fine.cg import Vectors
from dolfinx_slod._parallel.petsc import destroying, lasting_comm

# The energy of a rigid motion comes out as round-off of up to this size, relative to its terms.
_ENERGY_NOISE = 1e-15
# About so many cells tell how incompressible the material is. The quantile ignores a few outliers.
_VOTERS, _QUANTILE = 64, 0.8
_LEAST_SHEAR = 1e-16  # As a share of the bulk energy; it avoids a division by zero.
# As a share of the stiffness over the mass: far above round-off, and under most eigenvalues.
_SMALL_SHIFT = 1e-9
_ROUND_OFF = 1e-9  # A skew part, or a force, under this share of the diagonal is round-off.


class MatrixOperator:
    """A symmetric matrix with no conditions applied, acting on owned dofs.

    Attributes:
        body: The body.
        free: Which owned dofs have no Dirichlet condition.
        held_dofs: The others, by their numbers.
        periodic: The copies of dofs. Forces come out averaged over them.
        null: The motions without energy, within the free dofs.
        diagonal: The diagonal of the matrix.
        shifted: Whether a mass has been added, to hold a body that is free or nearly so.
        witness: The form, if dolfinx can apply it as a check.
    """

    shifted = False
    witness: Witness | None = None

    def __init__(self, body: Body, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._set_up(body, matrix.getDiagonal().array_r.copy(), None)

    def _set_up(self, body: Body, diagonal: NDArray, null: OpenMotions | None) -> None:
        self.body, self.free, self.periodic = body, body.free, body.periodic
        self.comm, self.held_dofs = lasting_comm(body.comm), np.flatnonzero(~body.free)
        self.null = (null or OpenMotions.none(self.comm, len(body.free))).within(body.free)
        self.diagonal = body.periodic.average(diagonal)

    def small_shift(self, mass: "MatrixOperator") -> float:
        """A multiple of a mass that makes a free body definite, and is under most eigenvalues."""
        total = self.comm.allreduce
        return _SMALL_SHIFT * total(self.diagonal.sum()) / total(mass.diagonal.sum())

    def fastest(self, mass: "MatrixOperator") -> float:
        """The largest ratio of the diagonals, on the free dofs that have mass."""
        has_mass = self.free & (mass.diagonal > 0)
        return self.largest(self.diagonal / np.where(has_mass, mass.diagonal, np.inf))

    def folded(self) -> PETSc.Mat:
        """A new AIJ matrix, which is on the masters alone if there are periodic sides."""
        A = self._as_aij()
        if not self.periodic:
            return A
        with destroying(A), destroying(self.periodic.matrix()) as unfolding:
            unfolding.setBlockSizes(A.block_size, A.block_size)
            product = A.ptap(unfolding)
        # Unlike the product, a copy does not hold on to the factors.
        with destroying(product):
            return product.copy()

    def held(self) -> PETSc.Mat:
        """Like :meth:`folded`, but held dofs and periodic copies keep only their diagonal."""
        A, unknowns = self.folded(), self.free & self.periodic.is_master
        with destroying(A.createVecLeft()) as vector:
            vector.array_w[:] = unknowns
            A.diagonalScale(vector, vector)
            vector.array_w[:] = self.diagonal * ~unknowns
            if self.periodic:
                rest = PETSc.Mat().createAIJ(A.sizes, A.block_size, 1, comm=A.comm)
                with destroying(rest):
                    rest.setDiagonal(vector)
                    A.axpy(1.0, rest)
            else:
                A.setDiagonal(vector, addv=True)
        A.setOption(PETSc.Mat.Option.SPD, True)
        return A

    @cached_property
    def blocks(self) -> BlockMatrix:
        """The matrix, in the form in which it is applied."""
        return self._blocks_of(self._as_aij())

    def folded_blocks(self) -> BlockMatrix:
        """Like :attr:`blocks`, but on the masters alone."""
        return self._blocks_of(self.folded()) if self.periodic else self.blocks

    @cached_property
    def unknowns(self) -> int:
        """The number of dofs that are neither held nor periodic copies."""
        return self.comm.allreduce(int(np.sum(self.free & self.periodic.is_master)))

    @cached_property
    def unit(self) -> float:
        """The largest entry of the diagonal."""
        return self.largest(self.diagonal) or 1.0

    def through(self, solve: Callable[[NDArray], NDArray]) -> Callable[[Vectors], NDArray]:
        """Wrap a solver of :meth:`held` for rows, so that it takes a fine load or several."""
        periodic, free = self.periodic, self.free

        def correct(loads: Vectors) -> NDArray:
            if isinstance(loads, np.ndarray) and loads.ndim == 1:
                return correct([loads])[0]
            rows = np.empty((len(loads), len(free)))
            for row, load in zip(rows, loads, strict=True):
                np.multiply(periodic.fold(load), free, out=row)
            for row in (rows := solve(rows)):
                np.multiply(periodic.unfold(row), free, out=row)
            return rows

        return correct

    def apply(self, u: Vectors) -> NDArray:
        """A u, on all dofs; or that for each of several."""
        images = self.multiply(u)
        for row in np.atleast_2d(images) if self.periodic else ():
            row[:] = self.periodic.average(row)
        return images

    def effective(self, load: NDArray) -> NDArray:
        """A load, less what the supports, opposite periodic sides and inertia take up."""
        load = self.periodic.average(load).copy()
        load[..., self.held_dofs] = 0.0
        return self.null.balanced(load)

    def dot(self, u: NDArray, v: NDArray) -> float:
        """The inner product over all ranks."""
        return self.comm.allreduce(float(u @ v))

    def largest(self, u: NDArray) -> float:
        """The largest size of an entry, on any rank."""
        return self.comm.allreduce(max(u.max(initial=0.0), -u.min(initial=0.0)), op=MPI.MAX)

    def is_symmetric(self) -> bool:
        """Whether two rough fields do the same work on each other's forces."""
        u, v = self.body.noise(1), self.body.noise(2)
        skew = self.dot(u, self.multiply(v)) - self.dot(v, self.multiply(u))
        return abs(skew) <= _ROUND_OFF * np.sqrt(self.dot(self.diagonal, self.diagonal))

    def is_free_of_forces(self, u: NDArray) -> bool:
        """Whether a field causes no forces on the free dofs, but for round-off."""
        forces = self.apply(u) * self.free
        return self.largest(forces) <= _ROUND_OFF * self.largest(self.diagonal * u)

    def energy_norm(self, u: NDArray) -> tuple[float, float]:
        """‖u‖ₐ, and the size under which it cannot be told from that of a rigid motion."""
        return np.sqrt(max(self.dot(u, self.apply(u)), 0.0)), self.noise(u)

    def noise(self, u: NDArray) -> float:
        """The size of the round-off in ‖u‖ₐ."""
        return np.sqrt(_ENERGY_NOISE * self.dot(u * self.diagonal, u))

    def rough_load(self, seed: int = 0) -> NDArray:
        """A load with an equal part of every mode, and the same on any number of ranks."""
        return self.effective(np.sqrt(3 * self.diagonal) * self.body.noise(seed))

    def multiply(self, u: Vectors) -> NDArray:
        """Like :meth:`apply`, for fields that need not be periodic."""
        single = isinstance(u, np.ndarray) and u.ndim == 1
        return self.blocks.times([u])[0] if single else self.blocks.times(u)  # type: ignore[list-item]

    def _blocks_of(self, A: PETSc.Mat) -> BlockMatrix:
        with destroying(A):
            return BlockMatrix.of_petsc(A, np.float64, bs=self.body.bs, side=self.body.bs)

    def _as_aij(self) -> PETSc.Mat:
        return self.matrix.convert("aij", PETSc.Mat())


class FineOperator(MatrixOperator):
    """The sum of the element matrices of all owned cells."""

    def __init__(
        self, body: Body, elements: ElementMatrices, null: OpenMotions | None = None
    ) -> None:
        self.elements, self._parts = elements, (body.V.dofmap.index_map, body.cell_nodes, elements)
        self.witness = elements.witness
        self._set_up(body, summed_diagonal(*self._parts), null)

    @cached_property
    def matrix(self) -> PETSc.Mat:  # type: ignore[override]
        """The assembled matrix, with a block for each pair of nodes."""
        return summed_elements(*self._parts, "baij")

    def plus(self, factor: float, other: "FineOperator") -> "FineOperator":
        """This operator plus a multiple of another, which leaves no motion without energy."""
        total = FineOperator(self.body, self.elements.plus(factor, other.elements))
        total.shifted = True
        return total

    def hardness(self) -> tuple[float, float]:
        """What slows multigrid down: the contrast, and how much stiffer a dilation is than a shear.

        The contrast is the most by which a cell is softer than the mean of those around a node.
        """
        body, elements = self.body, self.elements
        sizes = np.einsum("eiikk->ei", elements.table)
        own = sizes.max(axis=1, initial=0.0)[elements.kinds] * elements.scales
        means = with_ghosts(body.V, self.diagonal / cells_around(body.V)).reshape(-1, body.bs)
        ratios = means.sum(axis=1)[body.cell_nodes[:, 0]] / np.where(own > 0, own, np.inf)
        contrast = self.comm.allreduce(ratios.max(initial=1.0), op=MPI.MAX)
        return contrast, bulk_ratio(body, elements)

    @cached_property
    def blocks(self) -> BlockMatrix:
        """The matrix, in the form in which it is applied."""
        return self._summed(global_numbers(self._parts[0]))

    def folded_blocks(self) -> BlockMatrix:
        """Like :attr:`blocks`, but on the masters alone."""
        return self._summed(self.periodic.masters) if self.periodic else self.blocks

    def _summed(self, numbers: NDArray) -> BlockMatrix:
        index_map, nodes, elements = self._parts
        if elements.split:
            nodes, elements = nodes[elements.split.cells], elements.split
        return BlockMatrix.of_elements(self.comm, index_map.size_local, numbers[nodes], elements)

    def _as_aij(self) -> PETSc.Mat:
        return super()._as_aij() if "matrix" in vars(self) else summed_elements(*self._parts, "aij")


def bulk_ratio(body: Body, elements: ElementMatrices) -> float:
    """How much stiffer a dilation is than a shear, in the least compressible fifth of the cells."""
    if body.bs != body.dim or body.dim == 1:
        return 1.0
    cells = body.voters(_VOTERS)
    x = body.node_coordinates[body.cell_nodes[cells]]
    x -= x.mean(axis=1, keepdims=True)
    fields = x, x * ([1, -1, 0][: body.dim])
    bulk, shear = (np.einsum("eik,eijkl,ejl->e", u, elements[cells], u) for u in fields)
    ratios = np.concatenate(body.comm.allgather(bulk / np.maximum(shear, _LEAST_SHEAR * bulk)))
    return float(np.quantile(ratios, _QUANTILE)) if len(ratios) else 1.0
