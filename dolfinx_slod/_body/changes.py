"""Noticing that the data in a form has been changed in place."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from dolfinx_slod._body.geometry import num_owned_cells
from dolfinx_slod._parallel.comm import any_rank


class Subdomains:
    """A copy of the tags, or lists of entities, that the measures of forms refer to."""

    def __init__(self, forms: Sequence[ufl.Form]) -> None:
        used = (i.subdomain_data() for form in forms for i in form.integrals())
        self._data = list({id(data): data for data in used if data is not None}.values())
        self._copies = [np.array(array) for array in self._arrays()]

    def changed(self) -> bool:
        """Whether they have changed on this rank."""
        arrays = self._arrays()
        return len(arrays) != len(self._copies) or any(map(_differ, arrays, self._copies))

    def _arrays(self) -> list[NDArray]:
        pairs = (
            pair
            for data in self._data
            for pair in ([(data.indices, data.values)] if isinstance(data, MeshTags) else data)
        )
        return [np.asarray(part) for pair in pairs for part in pair]


class Snapshot:
    """A copy of the coefficients, constants, subdomains and coordinates that forms depend on.

    The constants in ``ignored`` are left out.
    """

    def __init__(self, mesh: Mesh, forms: Sequence[ufl.Form], ignored: Sequence = ()) -> None:
        self._mesh = mesh
        # A form with entity maps may integrate over another mesh.
        others = {domain for form in forms for domain in form.ufl_domains()} - {mesh.ufl_domain()}
        geometries = [mesh.geometry, *(domain.ufl_cargo().geometry for domain in others)]
        self._coordinates = [(geometry, geometry.x.copy()) for geometry in geometries]
        self._functions = {
            id(f): (f, f.x.array.copy()) for form in forms for f in form.coefficients()
        }
        watched = (c for form in forms for c in form.constants() if id(c) not in map(id, ignored))
        self._constants = [(c, np.array(c.value)) for c in watched]
        self._subdomains = Subdomains(forms)

    def mesh_moved(self) -> bool:
        """Whether the coordinates have changed, on any rank."""
        return any_rank(self._mesh.comm, any(_differ(g.x, x) for g, x in self._coordinates))

    def is_stale(self) -> bool:
        """Whether anything has changed, on any rank."""
        changed = any(_differ(f.x.array, copy) for f, copy in self._functions.values())
        return any_rank(self._mesh.comm, changed or self._changed_everywhere()) or self.mesh_moved()

    def changed_cells(self) -> NDArray:
        """Marks the owned fine cells on which a coefficient or constant has changed. Collective."""
        count = num_owned_cells(self._mesh)
        changed, elsewhere = np.zeros(count, dtype=bool), self._changed_everywhere()
        for function, copy in self._functions.values():
            if not _differ(function.x.array, copy):
                continue
            if function.function_space.ufl_domain() != self._mesh.ufl_domain():
                elsewhere = True
                continue
            dofmap = function.function_space.dofmap
            entries = (function.x.array != copy).reshape(-1, dofmap.bs).any(axis=1)
            changed |= entries[dofmap.list[:count]].any(axis=1)
        changed |= any_rank(self._mesh.comm, elsewhere)
        return changed

    def _changed_everywhere(self) -> bool:
        constants = (_differ(np.asarray(c.value), copy) for c, copy in self._constants)
        return any(constants) or self._subdomains.changed()


def _differ(a: NDArray, b: NDArray) -> bool:
    # A coefficient may hold NaN where no integral uses it. The second test is the slow one.
    return not np.array_equal(a, b) and not np.array_equal(a, b, equal_nan=True)
