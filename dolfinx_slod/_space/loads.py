"""The loads and Dirichlet data that a space is built for, split between the coarse cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._fem.checks import is_cellwise
from dolfinx_slod._fem.elements import ElementAssembler
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.vectors import Load, LoadSum, dirichlet_data, require_finite


@dataclass(frozen=True)
class CellLoads:
    """Loads and Dirichlet data, as arrays [slot, component, which].

    Attributes:
        forces: Each load, restricted to each coarse cell. They add up to the whole load.
        prescribed: Dirichlet values: first those of the supports, then any further ones.
        forms: The loads that are forms, by their column in ``forces``.
    """

    forces: NDArray
    prescribed: NDArray
    forms: dict[int, ufl.Form]

    @classmethod
    def create(
        cls,
        layout: Layout,
        loads: Sequence[Load],
        dirichlet_values: Sequence[NDArray],
        compiler: dict,
    ) -> "CellLoads":
        """Split what is already assembled. :meth:`assemble` fills in the rest."""
        shape = (layout.num_slots, layout.V.dofmap.index_map_bs)
        forces = np.zeros((*shape, len(loads)))
        forms = {k: L for k, L in enumerate(loads) if isinstance(L, ufl.Form) and is_cellwise(L)}
        for k in sorted(set(range(len(loads))) - forms.keys()):
            vector = LoadSum([loads[k]], layout.V, compiler).assemble()
            forces[..., k] = layout.to_slots(vector) * _first_sharer(layout)
        prescribed = np.zeros((*shape, 1 + len(dirichlet_values)))
        for k, values in enumerate(dirichlet_values):
            require_finite(layout.V, values[~layout.free], "dirichlet_values")
            prescribed[..., 1 + k] = layout.to_slots(np.where(layout.free, 0.0, values))
        return cls(forces, prescribed, forms)

    def with_supports(self, layout: Layout, bcs: Sequence[fem.DirichletBC]) -> "CellLoads":
        """A copy with the present values of the supports."""
        prescribed = self.prescribed.copy()
        prescribed[..., 0] = layout.to_slots(dirichlet_data(layout.V, bcs))
        return replace(self, prescribed=prescribed)

    def assemble(
        self, layout: Layout, assembler: ElementAssembler, fine_cells: NDArray
    ) -> "CellLoads":
        """A copy with the forms assembled anew on the coarse cells that ``fine_cells`` make up."""
        forces = self.forces.copy()
        for k, form in self.forms.items():
            vectors = assembler.vectors(form, fine_cells)
            require_finite(layout.V, vectors, "A load")
            for cell, (own,) in layout.by_cell(fine_cells, vectors):
                forces[layout.slots[cell.index], :, k] = cell.assemble_vectors(own)
        return replace(self, forces=forces)

    def cases(self, layout: Layout) -> list[tuple[NDArray, NDArray]]:
        """Each load, each set of Dirichlet values, and each load on the given supports.

        Returns:
            Pairs of a load vector and Dirichlet values, on the owned dofs.
        """

        def nonzero(vector: NDArray) -> bool:
            return layout.comm.allreduce(np.count_nonzero(vector)) > 0

        copies = layout.from_slots(np.ones(self.forces.shape[:2]))
        forces = [layout.from_slots(f) * layout.free for f in np.moveaxis(self.forces, 2, 0)]
        values = [layout.from_slots(v) / copies for v in np.moveaxis(self.prescribed, 2, 0)]
        forces, zero = list(filter(nonzero, forces)), np.zeros(len(copies))
        cases = [(b, zero) for b in forces] + [(zero, u) for u in values if nonzero(u)]
        return cases + [(b, values[0]) for b in forces] if nonzero(values[0]) else cases


def _first_sharer(layout: Layout) -> NDArray:
    """Marks each free dof in just one of the coarse cells that have it."""
    marks = np.zeros((layout.num_slots, layout.V.dofmap.index_map_bs), dtype=bool)
    for index, cell in layout.cells.items():
        first = [True, *(sharers[0] == index for sharers in cell.interfaces)]
        marks[layout.slots[index]][cell.free] = np.repeat(first, cell.sizes)
    return marks
