"""The loads and Dirichlet data that a space is built for, split between the coarse cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import is_cellwise
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.elements import ElementAssembler
from dolfinx_slod._body.vectors import Load, LoadSum, dirichlet_data, require_finite
from dolfinx_slod._patches.layout import Layout

# A nodal force this far below the terms that make it up is round-off.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class CellLoads:
    """Loads and Dirichlet data, as arrays [slot, component, which].

    Attributes:
        forces: Each coarse cell's part of each load. The parts add up to the whole load.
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
        compiler: Compiler,
    ) -> "CellLoads":
        """Split the assembled loads. :meth:`refreshed` adds the forms and the values of ``bcs``."""
        shape = (layout.num_slots, layout.V.dofmap.index_map_bs)
        forces = np.zeros((*shape, len(loads)))
        forms = {k: L for k, L in enumerate(loads) if isinstance(L, ufl.Form)}
        for k in sorted(set(range(len(loads))) - forms.keys()):
            forces[..., k] = _share_out(layout, loads[k], compiler)
        prescribed = np.zeros((*shape, 1 + len(dirichlet_values)))
        for k, values in enumerate(dirichlet_values):
            require_finite(layout.V, values[~layout.unheld], "dirichlet_values")
            prescribed[..., 1 + k] = layout.to_slots(
                layout.on_all_copies(np.where(layout.unheld, 0.0, values))
            )
        return cls(forces, prescribed, forms)

    def refreshed(
        self, layout: Layout, bcs: Sequence[fem.DirichletBC], compiler: Compiler | None
    ) -> "CellLoads":
        """A copy with the present values of the supports and, given a compiler, of the forms."""
        forces, prescribed = self.forces, self.prescribed.copy()
        prescribed[..., 0] = layout.to_slots(layout.on_all_copies(dirichlet_data(layout.V, bcs)))
        if compiler is not None:
            forces = forces.copy()
            for k, form in self.forms.items():
                forces[..., k] = _share_out(layout, form, compiler)
        return replace(self, forces=forces, prescribed=prescribed)

    def vectors(self, layout: Layout) -> tuple[list[NDArray], list[NDArray]]:
        """The whole loads, and the sets of Dirichlet values, on the owned dofs."""
        forces = [layout.from_slots(f) * layout.free for f in np.moveaxis(self.forces, 2, 0)]
        return forces, [layout.to_owned(v) for v in np.moveaxis(self.prescribed, 2, 0)]


def _share_out(layout: Layout, load: Load, compiler: Compiler) -> NDArray:
    if isinstance(load, ufl.Form) and is_cellwise(load):
        return _split(layout, ElementAssembler(layout.V, compiler).vectors(load, layout.fine_cells))
    forces = layout.periodic.fold(LoadSum([load], layout.V, compiler).assemble())
    return layout.to_slots(forces) * _first_sharer(layout)


def _split(layout: Layout, elements: NDArray) -> NDArray:
    """Share a load, given as element vectors, between the coarse cells.

    Each cell gets its own elements' part, less what its neighbours cancel. A thermal strain, for
    one, would otherwise put equal and opposite forces on both sides of every interface, and make
    the companions of a patch nearly dependent.
    """
    require_finite(layout.V, elements, "A load")
    own = layout.sum_in_slots(elements)
    total, gross = (layout.to_slots(layout.from_slots(part)) for part in (own, np.abs(own)))
    sizes = np.linalg.norm(elements, axis=(1, 2))
    scale = layout.sum_in_slots(np.broadcast_to(sizes[:, None, None], elements.shape))
    real = np.abs(total) > _CANCELLED * layout.to_slots(layout.from_slots(scale))
    return np.divide(np.abs(own), gross, out=np.zeros_like(own), where=real) * total


def _first_sharer(layout: Layout) -> NDArray:
    """Marks each free dof in just one of the coarse cells that have it."""
    marks = np.zeros((layout.num_slots, layout.V.dofmap.index_map_bs), dtype=bool)
    for index, cell in layout.cells.items():
        first = [True, *(sharers[0] == index for sharers in cell.interfaces)]
        marks[layout.slots[index]][cell.free] = np.repeat(first, cell.sizes)
    return marks
