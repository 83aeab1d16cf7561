"""The problems on the owned coarse cells, kept in step with the form and the loads."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import (
    check_against_dolfinx,
    check_elements,
    checked_matrices,
)
from dolfinx_slod._body.elements import ElementAssembler, ElementMatrices
from dolfinx_slod._body.motions import Motions, is_grounded
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._fine.half_mesh import HalfMesh
from dolfinx_slod._fine.hourglass import refuse_hourglass_modes
from dolfinx_slod._fine.operator import FineOperator, bulk_ratio
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._patches.half_cells import half_cells
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.repeats import Catalogue
from dolfinx_slod._space.cell_loads import CellLoads
from dolfinx_slod._space.cell_problems import create_problem
from dolfinx_slod._space.fine_level import FineLevel
from dolfinx_slod._space.options import Options

# The half mesh is too stiff if a dilation takes this many times the energy of a shear: ν > 0.45.
_LOCKING = 25
# Element matrices are cheap to keep if the distinct ones number at most this share of the cells.
_FEW_MATRICES = 1 / 8


class Assembly:
    """The cell problems of a form. All methods are collective.

    Attributes:
        cells: The owned coarse cells, with their half-mesh versions if those are used.
        problems: The problem on each of them.
        integrals: For each slot, the integral of its shape function over its coarse cell.
        fine: The fine level of the form.
        body_motions: How the body can move, once its cells have been assembled.
        motions: The motions that the space must hold, as coefficients of affine fields.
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
        self.cells, self._wants_twins = dict(layout.cells), options.half_mesh
        self.integrals = np.zeros(layout.num_slots)
        self.motions, self.nearly_free = np.zeros(((1 + layout.dim) * layout.bs, 0)), False
        self._load_snapshot = Snapshot(layout.V.mesh, list(loads.forms.values()))
        self._catalogue, self._half = Catalogue(), cache(partial(HalfMesh.of, layout))
        self._grounded = np.zeros(len(layout.cell_hashes), dtype=bool)

    @property
    def num_motions(self) -> int:
        """How many rigid motions the space must hold."""
        return self.motions.shape[1]

    @property
    def null(self) -> OpenMotions:
        """The rigid motions that the supports leave open."""
        return self.body_motions.null

    def assemble_cells(
        self,
        fine_cells: NDArray | None = None,
        *,
        companions: Mapping[int, NDArray] | None = None,
    ) -> None:
        """Make the problems of all owned coarse cells, or of those that ``fine_cells`` make up.

        Args:
            fine_cells: The fine cells to assemble, which must make up whole coarse cells.
            companions: The companions from a saved space, to be used rather than computed.
        """
        layout, degree = self.layout, self.options.degree
        elements = self._element_matrices(fine_cells)
        if self._wants_twins:
            self._halve_cells(elements)
            self._wants_twins = False
        prescribed, origins = self._lifted_values(), None
        if degree:
            centres = {t: cell.coordinates.mean(axis=0) for t, cell in layout.cells.items()}
            origins = layout.to_fine_cells(centres, layout.V.mesh.geometry.dim, elements.cells)
        moments = layout.by_cell(
            elements.cells, self.assembler.moments(degree, origins, elements.cells)
        )
        matrices = layout.elements_by_cell(elements)
        enriched = self.options.method.enriches
        with collective(layout.comm):
            for index in moments:
                cell, slots = self.cells[index], layout.slots[index]
                integrals = cell.assemble_vectors(moments[index])
                self.integrals[slots] = integrals[:, 0]
                self.problems[index] = create_problem(
                    cell,
                    matrices(index),
                    integrals,
                    (self.loads.forces[slots], prescribed[slots]) if enriched else None,
                    self.motions,
                    self._catalogue,
                    companions[index] if companions else None,
                )

    def _halve_cells(self, elements: ElementMatrices) -> None:
        """Give each cell its version on the half mesh, unless the material would lock there."""
        if bulk_ratio(self.layout, elements) > _LOCKING:
            self.options = replace(self.options, half_mesh=False)
        else:
            self.cells = {t: replace(self.cells[t], half=h) for t, h in half_cells(self.layout)}

    def _lifted_values(self) -> NDArray:
        """The Dirichlet values by slot: first less the supports' shared translation, then whole."""
        prescribed, layout = self.loads.prescribed, self.layout
        if not any_rank(layout.comm, prescribed.any()):
            return np.dstack([prescribed, prescribed])
        split = self.body_motions.split_offset
        rests = [split(layout.to_owned(v))[1] for v in np.moveaxis(prescribed, 2, 0)]
        return np.dstack([*(layout.to_slots(v * ~layout.free) for v in rests), prescribed])

    def updated(self) -> Self | None:
        """A copy for the present coefficients and loads; None if none has changed.

        If this raises, the original is unchanged.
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
        """Assemble and check the element matrices, and renew the motions and the fine level."""
        layout = self.layout
        self.snapshot = Snapshot(layout.V.mesh, [self.a])
        cells = layout.fine_cells if fine_cells is None else fine_cells
        elements = self.assembler.matrices(self.a, cells)
        check_elements(layout, elements)
        elements = check_against_dolfinx(self.a, layout, elements, self.compiler)
        self._grounded[cells] = is_grounded(elements.table)[elements.kinds]
        if fine_cells is None:
            self._find_motions(elements)
        assemble: Callable[[], FineOperator]
        assemble = partial(_assemble_afresh, self.a, layout, self.compiler, self.null)
        if fine_cells is None:
            # Keep the matrices for the fine level if they are few, or if the build will need it.
            many = any_rank(layout.comm, len(elements.table) > _FEW_MATRICES * len(cells))
            if self.options.adaptive or self.options.half_mesh or not many:
                assemble = partial(FineOperator, layout, elements, self.null)
        self.fine = FineLevel(layout, assemble, self._half, self.body_motions.slow)
        return elements

    def _find_motions(self, elements: ElementMatrices) -> None:
        """Find the open motions and those that the space must hold, and refuse a mechanism."""
        self.body_motions = found = Motions(self.layout, elements, self.options.free)
        self.nearly_free = found.refuse_mechanisms(elements)
        refuse_hourglass_modes(self.layout, elements, found)
        # Without the repair, the space holds only the open motions, which a free body needs.
        self.motions = found.cheap if self.options.repairs else found.open


def _assemble_afresh(
    a: ufl.Form, layout: Layout, compiler: Compiler, null: OpenMotions
) -> FineOperator:
    return FineOperator(layout, checked_matrices(a, layout, compiler), null)
