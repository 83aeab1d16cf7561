"""The problems on the owned coarse cells, kept in step with the form and the loads."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.changes import Snapshot
from dolfinx_slod._fem.comm import any_rank, collective
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.element_checks import (
    check_against_dolfinx,
    check_elements,
    checked_matrices,
    ignores_rotations,
    is_grounded,
)
from dolfinx_slod._fem.elements import ElementAssembler, ElementMatrices
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.mechanisms import check_supports
from dolfinx_slod._fem.open_motions import OpenMotions, find_open
from dolfinx_slod._fine.level import FineLevel
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._kernels.hashing import scramble
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._reuse.repeats import Catalogue
from dolfinx_slod._space.cell_loads import CellLoads
from dolfinx_slod._space.cell_problems import create_problem
from dolfinx_slod._space.options import Options

# About so many cells tell, before the others are made, whether a space will be too rich. They need
# only come near the limit: a material with that many cheap motions has more just above them.
_SAMPLE, _NEAR = 32, 0.75


class TooRichError(SLODError):
    """A space that would have too large a share of the fine unknowns to be of use."""


class Assembly:
    """The cell problems of a form. All methods are collective.

    Attributes:
        problems: The problem on each owned coarse cell.
        integrals: Of each shape function, over each slot's coarse cell.
        fine: The fine level of the form.
        motions: The rigid motions that the space must hold, as columns of weights on all of them.
        open_weights: Likewise, those that nothing holds.
        null: Those, on the fine mesh.
        nearly_free: Whether some other motion of the body has next to no energy.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        layout: Layout,
        loads: CellLoads,
        options: Options,
        compiler: Compiler,
    ) -> None:
        self.a, self.bcs, self.layout, self.loads = a, bcs, layout, loads
        self.options, self.compiler = options, compiler
        self.assembler = ElementAssembler(layout.V, compiler)
        self.problems: dict[int, CellProblem] = {}
        self.integrals = np.zeros(layout.num_slots)
        self._repeating = layout.periodic_motions()
        self.motions = self.open_weights = self._repeating[:, :0]
        self.null, self.nearly_free = OpenMotions.of(layout, self.motions), False
        self._load_snapshot = Snapshot(layout.V.mesh, list(loads.forms.values()))
        self._catalogue = Catalogue()
        self._grounded = np.zeros(len(layout.cell_hashes), dtype=bool)

    @property
    def num_motions(self) -> int:
        """How many rigid motions the space must hold."""
        return self.motions.shape[1]

    def assemble_cells(
        self,
        fine_cells: NDArray | None = None,
        *,
        companions: Mapping[int, NDArray] | None = None,
        largest_share: float = np.inf,
    ) -> None:
        """Make the problems of all owned coarse cells, or of those that ``fine_cells`` make up.

        Args:
            fine_cells: Those of whole coarse cells.
            companions: Those of a saved space, which then are not computed again.
            largest_share: Of the fine unknowns, beyond which :class:`TooRichError` is raised.
        """
        layout, degree = self.layout, self.options.degree
        elements = self._element_matrices(fine_cells)
        prescribed, origins = self._lifted_values(), None
        if degree:
            centres = {t: cell.coordinates.mean(axis=0) for t, cell in layout.cells.items()}
            origins = layout.to_fine_cells(centres, layout.V.mesh.geometry.dim, elements.cells)
        moments = layout.by_cell(
            elements.cells, self.assembler.moments(degree, origins, elements.cells)
        )
        matrices = layout.elements_by_cell(elements)

        def create(index: int, rough: bool, catalogue: Catalogue) -> CellProblem:
            cell, slots = layout.cells[index], layout.slots[index]
            integrals = cell.assemble_vectors(moments[index])
            self.integrals[slots] = integrals[:, 0]
            loads = (self.loads.forces[slots], prescribed[slots])
            return create_problem(
                cell,
                matrices(index),
                integrals,
                loads if self.options.method == "enriched" else None,
                self.motions,
                rough,
                catalogue,
                companions[index] if companions else None,
            )

        if largest_share < np.inf:
            # A rough space passes over most cheap motions, and would pay for that in CG steps.
            indices = np.array(list(moments), dtype=np.int64)
            every = np.uint64(1 + layout.coarse.num_cells // _SAMPLE)
            with collective(layout.comm):
                sample = {
                    index: create(index, False, Catalogue())
                    for index in indices[scramble(indices) % every == 0].tolist()
                }
            self._require_share(sample, _NEAR * largest_share)
        with collective(layout.comm):
            for index in moments:
                self.problems[index] = create(index, self.options.rough, self._catalogue)
        if largest_share < np.inf:
            self._require_share(self.problems, largest_share)

    def offsets(self) -> NDArray:
        """The rigid motions as rows, if the form resists them, as with springs or a mass term."""
        if any_rank(self.layout.comm, self._grounded.any()):
            return (self.layout.rigid_motions() @ self._repeating).T
        return np.zeros((0, len(self.layout.free)))

    def split_offset(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Split a field into a translation, which its Dirichlet values set, and the rest.

        A wall at 300 K, or a support that settles, would otherwise put far more energy into the
        lifting than the solution has. Nothing is split off if translations cost energy.
        """
        layout = self.layout
        if any_rank(layout.comm, self._grounded.any()) or not any_rank(layout.comm, values.any()):
            return np.zeros_like(values), values.copy()
        offset = layout.rigid_offset(values)
        return offset, values - offset

    def _lifted_values(self) -> NDArray:
        """The Dirichlet values to resolve, without their offsets and with, indexed [slot, ...]."""
        prescribed, layout = self.loads.prescribed, self.layout
        if not any_rank(layout.comm, prescribed.any()):
            return np.dstack([prescribed, prescribed])
        rests = [self.split_offset(layout.to_owned(v))[1] for v in np.moveaxis(prescribed, 2, 0)]
        return np.dstack([*(layout.to_slots(v * ~layout.free) for v in rests), prescribed])

    def updated(self) -> Self | None:
        """A copy for the present coefficients and loads; None if none has changed.

        If this raises, nothing is lost.
        """
        layout, new = self.layout, copy(self)
        compiler = self.compiler if self._load_snapshot.is_stale() else None
        new.loads = self.loads.refreshed(layout, self.bcs, compiler)
        new._load_snapshot = Snapshot(layout.V.mesh, list(self.loads.forms.values()))
        touched = self.snapshot.changed_cells()
        changed = layout.coarse_cells_of(np.flatnonzero(touched))
        changed |= layout.cells_where_unequal(new.loads.forces, self.loads.forces)
        changed |= layout.cells_where_unequal(new._lifted_values(), self._lifted_values())
        if not any_rank(layout.comm, changed) and not self.snapshot.is_stale():
            self._load_snapshot = new._load_snapshot
            return None

        marks = {t: t in changed for t in layout.cells}
        fine_cells = np.flatnonzero(layout.to_fine_cells(marks, 1, layout.fine_cells))
        new.problems = dict(self.problems)
        new.integrals, new._grounded = self.integrals.copy(), self._grounded.copy()
        # A change of elastic supports concerns the whole body: it may have come loose.
        supports_changed = any_rank(layout.comm, self._grounded[touched].any())
        new.assemble_cells(None if supports_changed else fine_cells)
        if not supports_changed and any_rank(layout.comm, (new._grounded != self._grounded).any()):
            new.assemble_cells()
        return new

    def _element_matrices(self, fine_cells: NDArray | None) -> ElementMatrices:
        """Assemble and check them, and note what they say about the body."""
        layout = self.layout
        self.snapshot = Snapshot(layout.V.mesh, [self.a])
        cells = layout.fine_cells if fine_cells is None else fine_cells
        elements = self.assembler.matrices(self.a, cells)
        check_elements(layout, elements)
        check_against_dolfinx(self.a, layout, elements, self.compiler)
        self._grounded[cells] = is_grounded(elements.table)[elements.kinds]
        if fine_cells is None:
            self._find_motions(elements)
        self.fine = FineLevel(partial(_assemble_afresh, self.a, layout, self.compiler, self.null))
        if fine_cells is None:
            # The matrices are kept until the fine level is needed, if they are few or it will be.
            many = any_rank(layout.comm, 8 * len(elements.table) > len(cells))
            if self.options.adaptive or self.options.rough or not many:
                self.fine = FineLevel(partial(FineOperator, layout, elements, self.null))
        return elements

    def _find_motions(self, elements: ElementMatrices) -> None:
        """Which rigid motions are open, and which the space must hold. Any other is refused."""
        layout, options = self.layout, self.options
        translations = self._repeating[:, : layout.V.dofmap.index_map_bs]
        if options.free or layout.periodic:
            allowed = self._repeating if options.free else translations
            self.open_weights = find_open(layout, elements, allowed)
            self.null = OpenMotions.of(layout, self.open_weights)
        self.nearly_free = check_supports(layout, elements, self.null.pins(), options.free)
        # The paper's methods hold no more than a free body cannot do without.
        self.motions = self.open_weights
        if options.repairs:
            self.motions = self._repeating if ignores_rotations(layout, elements) else translations

    def _require_share(self, problems: Mapping[int, CellProblem], allowed: float) -> None:
        cells = self.layout.cells
        sizes = [(p.num_companions, cells[t].shares.sum()) for t, p in problems.items()]
        functions, unknowns = self.layout.comm.allreduce(np.reshape(sizes, (-1, 2)).sum(axis=0))
        if functions > allowed * unknowns:
            raise TooRichError(f"The space would have {functions / unknowns:.0%} of the unknowns.")


def _assemble_afresh(
    a: ufl.Form, layout: Layout, compiler: Compiler, null: OpenMotions
) -> FineOperator:
    return FineOperator(layout, checked_matrices(a, layout, compiler), null)
