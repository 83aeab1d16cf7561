"""Linear buckling."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._body.checks import check_between, check_count, check_further_form, require_same
from dolfinx_slod._body.element_checks import checked_matrices
from dolfinx_slod._body.vectors import numbered_functions
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.buckling import lowest_factors
from dolfinx_slod._fine.modes import block_size, work_of_modes
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._fine.system import FineSystem
from dolfinx_slod._kernels.runtime import computing
from dolfinx_slod._reduced.space import Space, model_of
from dolfinx_slod._reduced.table import Table


def buckling_modes(
    space: Space, G: ufl.Form, k: int, *, rtol: float = 1e-3, max_iterations: int = 300
) -> tuple[NDArray[np.float64], list[fem.Function]]:
    """Compute the smallest positive factors λ of ``a(u, v) = λ G(u, v)``, and their modes.

    The body buckles under λ times the load whose stress is in ``G``. No factor is skipped. Each
    lies above that of the fine mesh, by at most ``rtol``, whichever kind of space is given.

    Args:
        space: A :class:`ReducedSpace` of ``a``, which is the fastest; or a SLOD space.
        G: A symmetric form, as :func:`buckling_form` makes it. It may be indefinite.
        k: The number of modes.
        rtol: The relative error that each factor may have.
        max_iterations: The steps after which :class:`ConvergenceError` is raised.

    Returns:
        The ascending factors, and the modes. The largest nodal value of each is 1.
    """
    check_count("The number of modes", k)
    check_count("max_iterations", max_iterations)
    check_between("rtol", rtol, 0, 1)
    model, k = model_of(space), int(k)
    system = model.system
    require_same(system.comm, "the arguments", (k, rtol, max_iterations))
    with computing():
        operator = _checked(G, system)
        start = _ritz_vectors(model.table, operator, block_size(k))
        cg = model.solver(work_of_modes(k))
        factors, shapes = lowest_factors(system, operator, cg, k, rtol, max_iterations, start)
        shapes = system.null.centred(shapes.T).T
        if model.levels is None:
            model.keep(model.table.with_motions().extended(shapes, rtol))
    for shape in shapes:
        high, low = (system.comm.allreduce(u.max(initial=0.0), op=MPI.MAX) for u in (shape, -shape))
        shape /= high if high >= low else -low
    return factors, numbered_functions(space.function_space, shapes, "buckling_mode")


def _checked(G: ufl.Form, system: FineSystem) -> FineOperator:
    body, compiler = system.body, system.form.compiler
    check_further_form(G, "G", body.V, compiler)
    operator = FineOperator(body, checked_matrices(G, body, compiler, "G"))
    if not operator.largest(operator.effective(operator.apply(body.noise() * body.free))):
        raise SLODError("G is zero wherever the body can move. Solve for the stress first.")
    if not operator.is_symmetric():
        raise SLODError("G is not symmetric. Make it with buckling_form, from a symmetric stress.")
    if not all(map(operator.is_free_of_forces, system.null.motions)):
        raise SLODError(
            "The load turns the free body, so it has no buckling factor. Add supports that stop "
            "its rotations."
        )
    return operator


def _ritz_vectors(table: Table, G: FineOperator, count: int) -> NDArray:
    """What the table holds of the first modes."""
    elastic = slice(table.rigid, None)
    pencil = table.project(G)[elastic, elastic], table.stiffness[elastic, elastic]
    best = table.system.comm.bcast(scipy.linalg.eigh(*pencil)[1].T[::-1][:count])
    return table.prolong(np.pad(best, ((0, 0), (table.rigid, 0))))
