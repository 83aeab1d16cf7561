"""The coarse cells and the degree with which a space serves a band of frequencies."""

from dataclasses import replace
from math import ceil, comb, factorial

import numpy as np
import ufl

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.geometry import cell_points
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.counting import modes_under
from dolfinx_slod._fine.mass import checked_mass
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, default_coarse_mesh
from dolfinx_slod._space.options import Options

# With so many functions for each mode and component, a wave takes 10 to 20 steps. A body that fills
# under the second share of its box mostly bends its struts, and needs a third as many.
_FUNCTIONS, _POROUS = 5, 0.5
# In 3D the coarse equations cost little beside the build, up to so many functions.
_AMPLE = 4000
_LARGER = {1: 4, 2: 4, 3: 2}  # Cells may have up to this multiple of their default volume.
#: A space is of no use with fewer fine unknowns for each of its functions.
FEWEST_UNKNOWNS = 4


def functions_for(body: Body, modes: float) -> float:
    """The dimension of a space that serves up to so many modes. Collective."""
    mesh = body.V.mesh
    boxes = body.comm.allreduce(np.ptp(cell_points(mesh), axis=0).prod(axis=1).sum())
    volume = boxes / (factorial(body.dim) if mesh.ufl_cell().is_simplex else 1)
    return modes * _FUNCTIONS * body.bs / (3 if volume < _POROUS * body.box.size.prod() else 1)


def serving(body: Body, functions: float, cells: int, least: int = 0) -> tuple[int, int]:
    """The lowest degree that gives so many cells enough functions; or else more cells."""
    for degree in range(least, 3):
        if cells * _each(body, degree) >= functions:
            return degree, cells
    return 2, ceil(functions / _each(body, 2))


def chosen_for(
    form: FineForm, mass: ufl.Form, omega: float, coarse: CoarseMesh | None, options: Options
) -> tuple[CoarseMesh, Options]:
    """The cells, unless they are given, and the options with a degree that serves. Collective."""
    if not options.method.enriches:
        raise SLODError('A space for waves needs enriched companions. Use method="enriched".')
    body, mesh = form.body, form.body.V.mesh
    K, M = FineOperator(body, form.elements()), checked_mass(mass, body, form.compiler)
    functions = functions_for(body, modes := modes_under(K, M, omega))
    nodes = body.V.dofmap.index_map.size_global
    if functions * FEWEST_UNKNOWNS > nodes * body.bs and functions > _AMPLE:
        raise SLODError(
            f"About {modes:.0f} modes lie under omega={omega:.4g}, of {nodes * body.bs} in all, so "
            "the mesh barely resolves these waves, and no coarse space would be much smaller. "
            "Check that omega is in the units of the forms, or refine the mesh."
        )
    cells = coarse or default_coarse_mesh(mesh, nodes)
    # A high degree makes a better space of the same size, and only in 3D a much slower build.
    least, ample = (options.degree, _AMPLE) if body.dim == 3 else (2, 0)
    degree, count = serving(body, functions, cells.num_cells, options.degree if coarse else least)
    if count == cells.num_cells:
        enough = max(functions, ample) / _each(body, degree)
        count = ceil(np.clip(enough, count / _LARGER[body.dim], count))
    if coarse is None and count != cells.num_cells:
        cells = default_coarse_mesh(mesh, nodes, count / cells.num_cells)
    layers = 1 if options.adaptive and not options.insist else options.oversampling
    return cells, replace(options, degree=degree, oversampling=layers)


def _each(body: Body, degree: int) -> int:
    """About the functions of a cell: polynomials or rigid motions, and half a load."""
    return max(body.bs * comb(body.dim + degree, degree), body.bs * (body.bs + 1) // 2 + 1)
