"""Creating a coarse space, by building it or by loading it."""

from collections.abc import Sequence
from os import PathLike

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.body import Body
from dolfinx_slod._body.checks import (
    check_bcs,
    check_cellwise,
    check_form,
    check_frequencies,
    check_further_form,
    require_same,
)
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.periodic import Axes, parse_axes
from dolfinx_slod._body.vectors import Load, check_loads, free_dofs, owned_entries
from dolfinx_slod._errors import SLODError
from dolfinx_slod._fine.system import FineForm
from dolfinx_slod._kernels.runtime import building
from dolfinx_slod._method.method import DELTA, Method
from dolfinx_slod._parallel.comm import collective
from dolfinx_slod._parallel.petsc import lasting_comm
from dolfinx_slod._parallel.solver import SolverOptions
from dolfinx_slod._patches.coarse_mesh import CoarseMesh, check_coarse_mesh
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._space.adaptive import build_system
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.cell_loads import CellLoads
from dolfinx_slod._space.coarse_space import CoarseSpace
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.for_waves import chosen_for
from dolfinx_slod._space.forecast import forecast, with_fastest_start
from dolfinx_slod._space.options import TOLERANCE, Options
from dolfinx_slod._space.storage.reading import load_system


def create_coarse_space(
    a: ufl.Form,
    coarse: CoarseMesh | None = None,
    *,
    bcs: Sequence[fem.DirichletBC] | None = None,
    free: bool = False,
    periodic: Axes = None,
    method: str | Method = "enriched",
    oversampling: int | str = "auto",
    loads: Sequence[Load] | None = None,
    degree: int = 0,
    mass: ufl.Form | None = None,
    omega: ArrayLike | None = None,
    patch_solver: str = "auto",
    dirichlet_values: Sequence[fem.Function] | None = None,
    tolerance: float | None = None,
    delta: float = DELTA,
    cache_bytes: float | None = None,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> CoarseSpace:
    """Build a coarse space from independent problems on patches of coarse cells.

    Args:
        a: A symmetric positive definite bilinear form on a Lagrange space, of dx, ds and dP terms.
        coarse: The coarse mesh. With ``omega`` it may be left out.
        bcs: The Dirichlet conditions. Their values count as a load.
        free: Allow the rigid motions that the supports leave open. The space then holds them,
            and its stiffness matrix is singular.
        periodic: The axes along which the box repeats, as in ``"xy"`` or ``(0, 1)``. A translation
            that nothing holds is allowed too.
        method: ``"enriched"``, for any contrast and load; ``"slod"``, the method of the paper;
            ``"lod"``, its baseline; or a :class:`Method` of your own.
        oversampling: The layers of coarse cells in a patch, or ``"auto"`` to grow patches until
            the loads are solved to ``tolerance``. With no loads, constant body loads stand in.
        loads: Linear forms, or assembled vectors, that the space must resolve, along with their
            linear combinations. Vectors are copied, while ``update`` assembles forms again.
            Only enriched companions take them in. With ``"slod"``, ``"lod"`` and other companions
            they just steer ``oversampling="auto"``, and have no effect with a fixed oversampling.
        degree: The degree of the polynomial companions: 0, 1 or 2. A method that makes its own
            companions takes none.
        mass: The mass form, for ``omega``.
        omega: The highest angular frequency of the waves that the space is for, or all of them.
            The degree is then raised, and the cells are chosen unless given, to suit the number of
            modes under it. ``oversampling="auto"`` then means one layer, unless you name a
            ``tolerance``.
        patch_solver: ``"condensed"``, which shares dense Schur complements between patches;
            ``"submesh"``, a sparse direct solve on each patch; or ``"auto"``, for the fastest.
            For one layer of large 3D cells, ``"auto"`` takes approximate patches, whose error can
            be nearly four times as large. The other two are exact; see ``W.exact_patches``.
        dirichlet_values: Functions with further Dirichlet values that the space must resolve.
            They have no effect wherever ``loads`` have none.
        tolerance: The relative energy error on the loads at which ``oversampling="auto"`` stops
            growing patches. It has no effect with a fixed oversampling. None is not the same as
            1e-3: it aims at that, but in 3D it warns and stops before a round that would take
            minutes. A number, 1e-3 too, lifts this limit on time, and one under 0.02 also rules
            out approximate patches. Either way the growth ends with a warning, short of the
            tolerance, if memory runs out or larger patches do not help.
        delta: The bound on ‖c‖∞ in ``"slod"``. Above 0.5 the basis can be unstable. It has no
            effect on other methods.
        cache_bytes: The memory, on each rank, for shared Schur complements. By default 1 GiB, or
            less if memory is short. A smaller budget only costs time. It has no effect on
            ``patch_solver="submesh"``.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.

    Raises:
        SLODError: On every rank, if the problem is ill-posed, unsupported, or too large.
    """
    compiler = Compiler(form_compiler_options, jit_options, entity_maps)
    V, supports = check_problem(a, bcs, compiler)
    comm = V.mesh.comm
    with collective(comm):
        top = None if omega is None else float(check_frequencies(omega).max())
        if (mass is None) != (top is None):
            raise SLODError("A space for waves needs both mass and omega. Give both, or neither.")
        if coarse is not None or top is None:
            check_coarse_mesh(coarse, V.mesh)
        options = Options(
            Method.of(method),
            oversampling,
            degree,
            patch_solver,
            TOLERANCE if tolerance is None else tolerance,
            delta,
            cache_bytes,
            free,
            parse_axes(periodic, V.mesh.geometry.dim),
            insist=tolerance is not None,
        )
        further = [] if dirichlet_values is None else dirichlet_values
        if not isinstance(further, Sequence) or not all(
            isinstance(g, fem.Function) for g in further
        ):
            raise SLODError("dirichlet_values must be a list of Functions in the form's space.")
        values = [owned_entries(g, V, "An entry of dirichlet_values") for g in further]
    require_same(comm, "the options of the coarse space", (options.described, len(values), top))
    given = check_loads(loads, V, "An entry of loads", compiler)
    if mass is not None and top is not None:
        check_further_form(mass, "mass", V, compiler)
        with building():
            form = FineForm(a, Body(V, free_dofs(V, supports), options.periodic), compiler)
            coarse, options = chosen_for(form, mass, top, coarse, options)
        del form
    if options.adaptive:
        SolverOptions().check()
    assert coarse is not None
    return build_space(a, coarse, supports, given, values, options, compiler, SolverOptions())


def build_space(
    a: ufl.Form,
    coarse: CoarseMesh,
    bcs: Sequence[fem.DirichletBC],
    loads: Sequence[Load],
    dirichlet_values: Sequence[NDArray],
    options: Options,
    compiler: Compiler,
    solver_options: SolverOptions,
) -> CoarseSpace:
    """Build a space from arguments that have been checked."""
    V = a.arguments()[0].ufl_function_space()
    # Frees what earlier spaces have left, before this one asks how much memory there is.
    lasting_comm(V.mesh.comm)
    with building():
        layout = Layout(V, coarse, free_dofs(V, bcs), options.periodic)
        options = with_fastest_start(layout, options)
        # Refuse only if even the smallest space cannot fit, but base the advice on the likely size.
        if not forecast(layout, options, at_least=True).fits(options.patch_solver):
            forecast(layout, options, at_least=False).require_memory(options.patch_solver)
        if not options.method.enriches and not options.adaptive:
            loads = []
        cell_loads = CellLoads.create(layout, loads, dirichlet_values, compiler)
        cell_loads = cell_loads.refreshed(layout, bcs, compiler)
        form = FineForm(a, layout, compiler, options.free)
        construction = Construction(Assembly.of(form, layout, bcs, cell_loads, options))
        return CoarseSpace(build_system(construction, solver_options))


def load_coarse_space(
    path: str | PathLike,
    a: ufl.Form,
    *,
    bcs: Sequence[fem.DirichletBC] | None = None,
    method: str | Method | None = None,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> CoarseSpace:
    """Read a space that :meth:`CoarseSpace.save` wrote, on any number of ranks.

    Args:
        path: The file.
        a: The form that the space was built for.
        bcs: Dirichlet conditions on the same dofs as in the build. Their values may differ.
        method: The :class:`Method` of your own that it was built with. A file holds no function,
            so without this the space solves, but cannot be updated.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: As for :func:`dolfinx.fem.form`.
        entity_maps: As for :func:`dolfinx.fem.form`.

    Raises:
        SLODError: If the file is damaged, newer than this library, or for another mesh, element,
            material or supports.
    """
    compiler = Compiler(form_compiler_options, jit_options, entity_maps)
    V, supports = check_problem(a, bcs, compiler)
    lasting_comm(V.mesh.comm)
    with building():
        return CoarseSpace(load_system(path, a, V, supports, compiler, method))


def check_problem(
    a: ufl.Form, bcs: object, compiler: Compiler
) -> tuple[fem.FunctionSpace, list[fem.DirichletBC]]:
    """Check the form and the supports, and return the function space and a list of the supports."""
    V = check_form(a, 2, "a", mapped=bool(compiler.entity_maps))
    check_cellwise(a, "a")
    with collective(V.mesh.comm):
        return V, check_bcs(bcs, V)
