"""A model of a build's time and memory, for refusing it in time and choosing a patch solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_slod._errors import TooLargeError
from dolfinx_slod._kernels.factors import LARGEST_BAND
from dolfinx_slod._method.patches import PatchCells
from dolfinx_slod._parallel.factor_cost import FactorCost
from dolfinx_slod._parallel.memory import available_memory
from dolfinx_slod._patches.half_cells import LARGEST_INTERIOR
from dolfinx_slod._patches.halo import CoarseGraph
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._space.options import Options

# Flop/s of one core: in large matrix products, and in banded solves and SVDs.
_DENSE, _SLOW = 2.5e10, 6e9
# Seconds for each nonzero of the coarse matrix in CG with multigrid, for a few solves.
_MULTIGRID = 1e-6
# Seconds for each dof of a patch and each function, to finish that on the fine mesh.
_FINISHING = 4e-8
# Unless the user names a tolerance, a round of 3D patches may take this many seconds of one core.
# That allows a second layer on a body of 24³ with any cells, but a third only if they are large.
_PATIENCE = 200
# Typical patch sizes come from this many cells per rank, as growing all patches would be slow.
_SAMPLES = 12
_GIB = 2.0**30
# A space that is kept has many more solves ahead of it, and they must be exact. So a factorisation
# may take this many times as long as the iterative solves, and always this many seconds.
_DIRECT_BONUS, _INSTANT = 30, 1.0


@dataclass(frozen=True)
class CostModel:
    """Typical sizes of a build, the same on every rank.

    The numbers in the formulas are rough coefficients, in seconds, flops or bytes per entry.

    Attributes:
        dim: The dimension of the mesh.
        ranks: The number of ranks.
        layers: The layers of the patches.
        options: The options of the space.
        components: The number of components of the element.
        unknowns: The number of fine dofs.
        all_cells: The coarse cells on all ranks.
        cells: The coarse cells on the busiest rank.
        to_solve: The patches to be solved there.
        dofs: The free dofs in a coarse cell.
        skeleton: Those of them on its interfaces.
        element_bytes: The size of its element matrices.
        functions: The basis functions of a coarse cell.
        patch: The cells in a patch.
        largest_patch: The cells in the largest patch.
        coupled: The patches that overlap a given patch.
        available: The bytes that a rank may use.
    """

    dim: int
    ranks: int
    layers: float
    options: Options
    components: int
    unknowns: int
    all_cells: int
    cells: int
    to_solve: float
    dofs: float
    skeleton: float
    element_bytes: float
    functions: float
    patch: float
    largest_patch: float
    coupled: float
    available: float

    @classmethod
    def measure(
        cls,
        layout: Layout,
        graph: CoarseGraph,
        options: Options,
        layers: float,
        functions: float,
        patches: Sequence[PatchCells] | None = None,
        new: Sequence[PatchCells] | None = None,
    ) -> "CostModel":
        """Measure a layout, given the number of functions on this rank. Collective.

        ``new`` are the ``patches`` still to be solved. Without ``patches``, a sample is grown.
        """
        comm, cells, V = layout.comm, list(layout.cells.values()), layout.V
        picks = (np.arange(min(len(cells), _SAMPLES)) * 0.618 + 0.5) % 1 * len(cells)
        sample = [cells[int(k)].index for k in picks]

        def mean(values: Sequence[float]) -> float:
            return comm.allreduce(float(sum(values))) / max(comm.allreduce(len(values)), 1)

        def reach(depth: float) -> list[int]:
            grown = graph.grow(dict.fromkeys(sample, depth), None, dict(layout.cells))
            return [len(members) for members in grown.values()]

        sizes = reach(layers) if patches is None else [len(patch.cells) for patch in patches]
        width = V.dofmap.list.shape[1] * V.dofmap.index_map_bs
        total = layout.coarse.num_cells
        return cls(
            dim=V.mesh.geometry.dim,
            ranks=comm.size,
            layers=layers,
            options=options,
            components=V.dofmap.index_map_bs,
            unknowns=V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
            all_cells=total,
            cells=comm.allreduce(len(cells), op=MPI.MAX),
            to_solve=comm.allreduce(len(cells if new is None else new), op=MPI.MAX),
            dofs=mean([cell.num_dofs for cell in cells]),
            skeleton=mean([cell.num_dofs - cell.sizes[0] for cell in cells]),
            element_bytes=8.0 * width**2 * comm.allreduce(len(layout.cell_hashes)) / total,
            functions=comm.allreduce(functions) / total,
            patch=mean(sizes),
            largest_patch=comm.allreduce(max(sizes, default=0), op=MPI.MAX),
            coupled=min(mean(reach(2 * layers)), 2**V.mesh.geometry.dim * mean(sizes)),
            available=available_memory(comm),
        )

    @property
    def cache_bytes(self) -> float:
        """The default budget for shared Schur complements, out of what the basis leaves free."""
        return min(_GIB, (self.available - self._stored_bytes()) / 3)

    def choose_solver(self, asked: str) -> str:
        """The faster patch solver, among those that fit."""
        if self.options.half_mesh:
            return "half_mesh"
        if asked != "auto":
            return asked
        solvers = ("condensed", "submesh")
        return min(solvers, key=lambda s: (max(self.bytes(s), self.available), self.seconds(s)))

    def is_affordable(self, share: float = 1.0) -> bool:
        """Whether this share of the patches is quick enough, or the user insists on solving it."""
        if self.options.insist or self.dim < 3:
            return True
        return share * self.ranks * self.seconds(self.choose_solver("auto")) <= _PATIENCE

    def bytes(self, solver: str) -> float:
        """The memory that the busiest rank needs."""
        if solver == "half_mesh":
            # A few blocks of vectors on the fine patch.
            finishing = 40 * self.largest_patch * self.dofs * self.functions
            return self._stored_bytes() + self._halved()._work_bytes("condensed") + finishing
        return self._stored_bytes() + self._work_bytes(solver)

    def _work_bytes(self, solver: str) -> float:
        companions, rim = self.functions * self.largest_patch, self._rim(self.largest_patch)
        work = 3 * rim * companions + 8 * companions**2 + self._cell_factor()[0]
        # The search for cheap motions holds a few blocks of vectors.
        work += 100 * self.dofs * self.options.method.enriches
        if solver == "condensed":
            side = self._side(self.largest_patch)
            work += 2 * side * (side / self.dim + companions)
            work += self.largest_patch * self.dofs * self.skeleton
        else:
            size = self.largest_patch * self.dofs
            work += 4 * size * companions + (100 * size if self.dim < 3 else 15 * size ** (4 / 3))
        return 8 * work

    def shared_bytes(self) -> float:
        """The memory that the condensed solver is expected to use for shared blocks."""
        side = self._side(self.patch)
        each = 8 * (
            side * (side / self.dim + self.functions * self.patch) + self.dofs * self.skeleton
        )
        return min(self.cache_bytes, each * min(self.to_solve, 100) / 6)

    def seconds(self, solver: str) -> float:
        """The time that the busiest rank takes for the patches and the coarse matrix."""
        companions = self.functions * self.patch
        if solver == "half_mesh":
            each = self._halved()._patch_seconds("condensed") + _FINISHING * self.dofs * companions
        else:
            each = self._patch_seconds(solver)
        product = 3e-4 + self.dofs * companions * (2 * companions / _DENSE + 3**self.dim * 2e-9)
        return self.to_solve * each + self.cells * product

    def _patch_seconds(self, solver: str) -> float:
        companions, rim = self.functions * self.patch, self._rim(self.patch)
        each = 2 * rim * companions**2 / _DENSE + 5 * companions**3 / _SLOW
        if solver == "condensed":
            side = self._side(self.patch)
            cut = side / (2 * self.dim)
            # When patches cover most of the body, few of them differ.
            distinct = max(1 - (self.patch / self.all_cells) ** 4, 1 / self.all_cells)
            rows = cut + side
            # A tile of patches holds about a dozen blocks. With room for fewer, work is repeated.
            distinct *= np.clip(12 * 8 * side * (side / self.dim + companions) / _GIB, 1, 5)
            each += 4e-5 * self.patch + distinct * cut * rows * (cut + companions) / _DENSE
            entries, factorising = self._cell_factor()
            each += factorising + 4 * entries * (self.skeleton + self.functions) / _SLOW
        else:
            size = self.patch * self.dofs
            factor, fill = (
                (60 * size**1.5, 80 * size)
                if self.dim < 3
                else (25 * size**2, 25 * size ** (4 / 3))
            )
            distinct = 1 / self.all_cells if self.patch == self.all_cells else 1.0
            each += distinct * (
                0.01 + FactorCost(size, 0, fill, factor + 4 * fill * companions).making()
            )
        return each

    def cell_seconds(self) -> float:
        """The time that the busiest rank takes for its cells, before any patch."""
        each = 5e-4 + 1.2e-8 * self.element_bytes + 3e-6 * self.dofs
        if self.options.method.enriches:
            entries, factorising = (
                self._halved() if self.options.half_mesh else self
            )._cell_factor()
            each += 4e-4 + factorising + 200 * (self.dim - 1) * entries / _SLOW
        return 0.1 + self.cells * each

    def coarse_solver(self) -> tuple[float, float, bool]:
        """The seconds and bytes, on all ranks, of the better coarse solver; and if it is direct."""
        nonzeros = self.all_cells * self.coupled * self.functions**2
        factor = FactorCost(self.all_cells * self.functions, nonzeros, *self.coarse_factor())
        direct, iterative = factor.making(self.ranks), _MULTIGRID * nonzeros / self.ranks
        fits = factor.bytes / self.ranks < self.available - self._stored_bytes()
        if fits and direct <= max(_DIRECT_BONUS * iterative, _INSTANT):
            return direct, factor.bytes, True
        return iterative, 12 * nonzeros, False

    def coarse_factor(self) -> tuple[float, float]:
        """The entries and flops of the coarse Cholesky factor, as fitted to MUMPS's counts.

        It never counts towards a refusal, as an iterative coarse solver does without it.
        """
        thickness, size = 2 * self.layers, self.functions * self.all_cells
        # Plates and rods fill in like bodies of fewer dimensions.
        dim = np.clip(np.log(self.coupled) / np.log(2 * thickness + 1), 1, self.dim)
        # A ring has to be cut twice.
        cuts = 1 + len(self.options.periodic) / self.dim
        separator = min(size, cuts * self.functions * thickness * self.all_cells ** (1 - 1 / dim))
        banded, dissected = size * separator, np.interp(dim, [2, 3], [20, 6]) * separator**2
        entries = float(min(size**2 / 2, banded, dissected))
        return entries, entries * float(separator)

    def fits(self, asked: str) -> bool:
        """Whether there is enough memory."""
        return self.bytes(self.choose_solver(asked)) <= self.available

    def require_memory(self, asked: str) -> None:
        """Refuse a build that cannot fit, and say what would."""
        if self.fits(asked):
            return
        needed, remedies = self.bytes(self.choose_solver(asked)), []
        for layers in range(int(self.layers) - 1, 0, -1):
            if self._with_layers(layers).fits(asked):
                remedies.append(f"oversampling={layers} would fit")
                break
        room = self.available - (needed - self._stored_bytes())
        fraction = room / self._stored_bytes() if room > 0 else self.available / needed
        remedies.append(
            f"about {int(self.unknowns * fraction):,} unknowns would fit instead of "
            f"{self.unknowns:,}{'' if room > 0 else ', with coarse cells smaller in proportion'}"
        )
        raise TooLargeError(
            f"The build needs about {needed / _GIB:.3g} GiB of memory on each rank, but only "
            f"{self.available / _GIB:.3g} GiB are free: {', or '.join(remedies)}. More machines "
            "would also help."
        )

    def _halved(self) -> "CostModel":
        """The model of the same cells, coarsened for approximate patches."""
        nodes = (self.dofs / self.components) ** (1 / 3)
        ratio = (nodes + 1) / (2 * nodes)
        interior = self.dofs - self.skeleton
        dofs = self.dofs * (ratio**3 if interior > LARGEST_INTERIOR else 1.0)
        return replace(self, dofs=dofs, skeleton=self.skeleton * ratio**2)

    def _cell_factor(self) -> tuple[float, float]:
        """The entries of the factor of one cell's matrix, and the seconds that it takes."""
        nodes = max(self.dofs / self.components, 1.0)
        band = self.components * nodes ** (1 - 1 / self.dim)
        if self.dofs * band <= LARGEST_BAND:
            return self.dofs * band, self.dofs * band**2 / (2 * _SLOW)
        entries = 300 * self.dofs if self.dim < 3 else 60 * self.dofs ** (4 / 3)
        return entries, (2000 * self.dofs**1.5 if self.dim < 3 else 200 * self.dofs**2) / _SLOW

    def _side(self, patch: float) -> float:
        """The dofs on the surface of a patch."""
        return self.skeleton * patch ** (1 - 1 / self.dim)

    def _rim(self, patch: float) -> float:
        return 0.0 if patch >= self.all_cells else self._side(patch)

    def _stored_bytes(self) -> float:
        basis = 8 * self.to_solve * self.functions * self.patch * self.unknowns / self.all_cells
        basis /= 2 if self.options.half_mesh else 1
        # The coarse matrix is held twice while it is assembled, and then factorised.
        coarse = 30 * self.cells * self.coupled * self.functions**2
        return basis + coarse + self.to_solve * self.element_bytes / 2

    def _with_layers(self, layers: int) -> "CostModel":
        def cells(depth: int, most: float) -> float:
            return min((2.0 * depth + 1) ** self.dim, most)

        return replace(
            self,
            layers=layers,
            patch=cells(layers, self.patch),
            largest_patch=cells(layers, self.largest_patch),
            coupled=cells(2 * layers, self.coupled),
        )
