"""The problems on the owned coarse cells, for one state of the form and the loads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.changes import Snapshot
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.motions import Motions, is_grounded
from dolfinx_slod._fine.operator import bulk_ratio
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.method import is_built_in
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._patches.extents import cell_extents
from dolfinx_slod._patches.half_cells import half_cells
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.repeats import Catalogue
from dolfinx_slod._space.cell_loads import CellLoads
from dolfinx_slod._space.cell_problems import create_problem
from dolfinx_slod._space.fine_level import FineLevel
from dolfinx_slod._space.options import Options

# Approximate patches lock if a dilation takes this many times the energy of a shear: ν > 0.45.
_LOCKING = 25
# Element matrices are cheap to keep if the distinct ones number at most this share of the cells.
_FEW_MATRICES = 1 / 8


@dataclass(frozen=True, eq=False)
class Assembly:
    """The cell problems of a form. All methods are collective.

    Attributes:
        fine: The fine system, and the layout of its coarse cells.
        bcs: The Dirichlet conditions.
        options: The options of the space.
        loads: The loads that it must resolve.
        load_state: The state of their forms.
        cells: The owned coarse cells, with their coarsened versions and extents if those are used.
        motions: The motions that the space must hold, as coefficients of affine fields.
        grounded: Marks the fine cells that resist a translation.
        catalogue: Makes equal problems one object.
        problems: The problem on each owned coarse cell.
        integrals: For each slot, the integral of its shape function over its coarse cell.
    """

    fine: FineLevel
    bcs: Sequence[fem.DirichletBC]
    options: Options
    loads: CellLoads
    load_state: Snapshot
    cells: Mapping[int, Cell]
    motions: NDArray
    grounded: NDArray
    catalogue: Catalogue
    problems: Mapping[int, CellProblem]
    integrals: NDArray

    @classmethod
    def of(
        cls,
        form: FineForm,
        layout: Layout,
        bcs: Sequence[fem.DirichletBC],
        loads: CellLoads,
        options: Options,
        companions: Mapping[int, NDArray] | None = None,
    ) -> "Assembly":
        """Make all problems. The ``companions`` of a saved space are used rather than computed."""
        elements, cells = form.elements(scaled=False), layout.cells
        if options.half_mesh and bulk_ratio(layout, elements) > _LOCKING:
            options = replace(options, half_mesh=False)
        fine, motions, grounded = _of_whole_body(form, layout, options, elements)
        if options.half_mesh:
            cells = {t: replace(cells[t], half=half) for t, half in half_cells(layout)}
        if not is_built_in(options.method):
            cells = {t: replace(cells[t], extent=extent) for t, extent in cell_extents(layout)}
        state = Snapshot(layout.V.mesh, list(loads.forms.values()))
        given = fine, bcs, options, loads, state, cells, motions, grounded, Catalogue()
        return cls(*given, {}, np.zeros(layout.num_slots))._with_problems(elements, companions)

    @property
    def layout(self) -> Layout:
        """The body with its coarse cells."""
        return self.fine.layout

    @property
    def form(self) -> FineForm:
        """The form."""
        return self.fine.system.form

    @property
    def num_motions(self) -> int:
        """How many rigid motions the space must hold."""
        return self.motions.shape[1]

    def updated(self) -> "Assembly | None":
        """The assembly of the present coefficients and loads; None if none has changed."""
        layout, form, system = self.layout, self.form, self.fine.system
        compiler = form.compiler if self.load_state.is_stale() else None
        loads = self.loads.refreshed(layout, self.bcs, compiler)
        state = Snapshot(layout.V.mesh, list(loads.forms.values()))
        touched = system.snapshot.changed_cells()
        changed = layout.coarse_cells_of(np.flatnonzero(touched))
        changed |= layout.cells_where_unequal(loads.forces, self.loads.forces)
        values = (_lifted_values(layout, x, system.motions) for x in (loads, self.loads))
        changed |= layout.cells_where_unequal(*values)
        if not any_rank(layout.comm, changed) and not system.snapshot.is_stale():
            return None

        new = replace(self, loads=loads, load_state=state)
        # A change of elastic supports concerns the whole body: it may have come loose.
        if not any_rank(layout.comm, self.grounded[touched].any()):
            marks = {t: t in changed for t in layout.cells}
            cells = np.flatnonzero(layout.to_fine_cells(marks, 1, layout.fine_cells))
            elements = form.elements(cells, scaled=False)
            grounded = is_grounded(elements.table)[elements.kinds]
            if not any_rank(layout.comm, (grounded != self.grounded[cells]).any()):
                return replace(new, fine=FineLevel(system.afresh(), layout))._with_problems(
                    elements
                )
        elements = form.elements(scaled=False)
        fine, motions, grounded = _of_whole_body(form, layout, self.options, elements)
        return replace(new, fine=fine, motions=motions, grounded=grounded)._with_problems(elements)

    def _with_problems(
        self, elements: ElementMatrices, companions: Mapping[int, NDArray] | None = None
    ) -> "Assembly":
        """A copy with new problems on the coarse cells that the elements make up."""
        layout, degree, origins = self.layout, self.options.degree, None
        prescribed = _lifted_values(layout, self.loads, self.fine.system.motions)
        if degree:
            centres = {t: cell.coordinates.mean(axis=0) for t, cell in layout.cells.items()}
            origins = layout.to_fine_cells(centres, layout.V.mesh.geometry.dim, elements.cells)
        moments = layout.by_cell(
            elements.cells, self.form.assembler.moments(degree, origins, elements.cells)
        )
        matrices = layout.elements_by_cell(elements)
        problems, all_integrals = dict(self.problems), self.integrals.copy()
        with collective(layout.comm):
            for index in moments:
                cell, slots = self.cells[index], layout.slots[index]
                integrals = cell.assemble_vectors(moments[index])
                all_integrals[slots] = integrals[:, 0]
                problems[index] = create_problem(
                    cell,
                    matrices(index),
                    integrals,
                    self.options.method,
                    (self.loads.forces[slots], prescribed[slots]),
                    self.motions,
                    self.catalogue,
                    companions[index] if companions else None,
                )
        return replace(self, problems=problems, integrals=all_integrals)


def _of_whole_body(
    form: FineForm, layout: Layout, options: Options, elements: ElementMatrices
) -> tuple[FineLevel, NDArray, NDArray]:
    """The fine level, the motions that the space must hold, and the marks of grounded cells."""
    system = form.system(elements)
    # Keep the matrices for the fine level if they are few, or if the build will need it.
    many = any_rank(layout.comm, len(elements.table) > _FEW_MATRICES * len(elements.cells))
    if many and not options.adaptive and not options.half_mesh:
        system = system.afresh()
    # Without the repair, the space holds only the open motions, which a free body needs.
    motions = system.motions.cheap if options.repairs else system.motions.open
    return FineLevel(system, layout), motions, is_grounded(elements.table)[elements.kinds]


def _lifted_values(layout: Layout, loads: CellLoads, motions: Motions) -> NDArray:
    """The Dirichlet values by slot: first less the supports' shared translation, then whole."""
    prescribed = loads.prescribed
    if not any_rank(layout.comm, prescribed.any()):
        return np.dstack([prescribed, prescribed])
    rests = [motions.split_offset(layout.to_owned(v))[1] for v in np.moveaxis(prescribed, 2, 0)]
    return np.dstack([*(layout.to_slots(v * ~layout.free) for v in rests), prescribed])
