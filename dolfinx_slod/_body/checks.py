"""Checks on meshes, spaces, forms and supports, made before any work starts."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod._body.compat import acts_on, fits
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._errors import SLODError

_FORM_KINDS = {0: "a functional", 1: "a linear form", 2: "a bilinear form"}


def require_same(comm: MPI.Comm, what: str, value: object) -> None:
    """Refuse an argument that differs between ranks, as they would take different branches."""
    if comm.size > 1 and comm.allreduce(comm.bcast(value) != value, op=MPI.LOR):
        raise SLODError(f"The ranks disagree on {what}. Pass the same arguments on every rank.")


def check_between(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise SLODError(f"{name} must be a number between {low:g} and {high:g}, not {value!r}.")


def check_count(name: str, value: object) -> None:
    """Refuse anything but a positive integer."""
    if not isinstance(value, Integral) or value < 1:
        raise SLODError(f"{name} must be a positive integer, not {value!r}.")


def check_quadrature(degree: object) -> None:
    """Refuse anything but the degree of a quadrature, or None."""
    if degree is not None and not (isinstance(degree, Integral) and int(degree) >= 0):
        raise SLODError(f"quadrature_degree must be a whole number ≥ 0, not {degree!r}.")


def check_mesh(mesh: object) -> None:
    """Refuse all but a solid mesh of one cell type, in double precision."""
    if not isinstance(mesh, Mesh):
        raise SLODError(f"Expected a dolfinx Mesh, not {type(mesh).__name__}.")
    if mesh.geometry.x.dtype != np.float64:
        raise SLODError("Single-precision meshes are not supported. Use dtype=np.float64.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise SLODError(
            f"A mesh of dimension {mesh.topology.dim} in {mesh.geometry.dim}D space is not "
            f"supported. If it is flat, create it with gdim={mesh.topology.dim}."
        )
    if len(mesh.geometry.dofmaps) != 1:
        raise SLODError("Meshes with several cell types are not supported. Use one type.")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise SLODError("The mesh has no cells.")


def check_space(V: fem.FunctionSpace) -> None:
    """Refuse all but continuous Lagrange spaces of real doubles."""
    check_mesh(V.mesh)
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise SLODError(
            f"PETSc is built for {np.dtype(PETSc.ScalarType)}; complex and single-precision "
            "scalars are not supported. Switch to a real, double-precision build."
        )
    element = V.ufl_element()
    if element.is_mixed or V.component():
        raise SLODError(
            "Mixed spaces and their subspaces are not supported. Write the form on one Lagrange "
            "space, such as ('Lagrange', 1, (dim,)); collapse() a subspace."
        )
    if element.element_family != basix.ElementFamily.P or element.discontinuous:
        raise SLODError(f"The element {element} is not supported. Use continuous Lagrange.")
    if not element.basix_element.interpolation_is_identity:
        raise SLODError(
            f"The {element.lagrange_variant.name} variant of the Lagrange element is not "
            "supported, as its dofs are no values at nodes. Leave lagrange_variant out."
        )


def check_form(
    form: object, rank: int, name: str, V: fem.FunctionSpace | None = None, *, mapped: bool = False
) -> fem.FunctionSpace:
    """Return the space of a real UFL form of this rank (``V``, if given); refuse anything else.

    If ``mapped``, there are entity maps, so coefficients and measures may be on other meshes.
    """
    if not isinstance(form, ufl.Form):
        hint = " Pass it as it was before fem.form()." if isinstance(form, fem.Form) else ""
        if isinstance(form, ufl.core.expr.Expr):
            hint = " Multiply it by a measure such as ufl.dx."
        elif isinstance(form, (list, tuple)):
            hint = " Block forms and mixed spaces are not supported."
        raise SLODError(f"{name} must be a UFL form, not {type(form).__name__}.{hint}")
    try:
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
    except ValueError as error:
        raise SLODError(f"{name} mixes arguments of different spaces. Use one space.") from error
    if any(argument.part() is not None for argument in form.arguments()):
        raise SLODError(f"{name} is on a mixed space, which is not supported. Use one space.")
    if len(spaces) != rank:
        raise SLODError(
            f"{name} must be {_FORM_KINDS[rank]}, but is {_FORM_KINDS.get(len(spaces), 'neither')}."
            " Check the order of the arguments, and the form's trial and test functions."
        )
    if V is None:
        if not isinstance(V := spaces[0], fem.FunctionSpace):
            raise SLODError(f"{name} is not on a dolfinx function space. Use fem.functionspace().")
        check_space(V)
    domains = [space.ufl_domain() for space in spaces]
    if not mapped:
        domains += [
            *form.ufl_domains(),
            *(f.ufl_function_space().ufl_domain() for f in form.coefficients()),
        ]
    if any(domain != V.ufl_domain() for domain in domains):
        raise SLODError(
            f"{name}, or a coefficient in it, is on another mesh. Define every form and "
            "coefficient on the one fine mesh, or pass entity_maps for a submesh."
        )
    if any(space != V and not same_space(space, V) for space in spaces):
        raise SLODError(f"{name} has a trial or test function of another space. Use one space.")
    dtypes = [f.x.array.dtype for f in form.coefficients()] + [c.dtype for c in form.constants()]
    if any(np.dtype(dtype) != np.float64 for dtype in dtypes):
        raise SLODError(
            f"{name} has a complex or single-precision coefficient, which is not supported. "
            "Use np.float64."
        )
    return V


def space_of(a: ufl.Form) -> fem.FunctionSpace:
    """The function space of a bilinear form. Its element is not checked."""
    spaces = [v.ufl_function_space() for v in a.arguments()] if isinstance(a, ufl.Form) else []
    if len(spaces) != 2 or not (spaces[0] == spaces[1] or same_space(*spaces)):
        raise SLODError("a must be a bilinear UFL form, not compiled, on one function space.")
    return spaces[0]


def is_cellwise(form: ufl.Form) -> bool:
    """Whether the form has dx and ds terms alone."""
    return all(i.integral_type() in ("cell", "exterior_facet") for i in form.integrals())


def check_cellwise(form: ufl.Form, name: str) -> None:
    """Refuse terms that couple cells, and tags that cannot be looked up."""
    for integral in form.integrals():
        kind, tag = integral.integral_type(), integral.subdomain_id()
        if kind not in ("cell", "exterior_facet", "vertex"):
            raise SLODError(
                f"{name} has dS terms, or others beside dx, ds and dP, which are not supported: "
                "they couple cells. Model an interface as a thin layer of cells."
            )
        if tag != "everywhere":
            subdomain_data(form, kind, tag)


def check_further_form(form: ufl.Form, name: str, V: fem.FunctionSpace, compiler: Compiler) -> None:
    """Refuse a second bilinear form that cannot be split into cell matrices on ``V``."""
    check_form(form, 2, name, V, mapped=bool(compiler.entity_maps))
    check_cellwise(form, name)


def subdomain_data(form: ufl.Form, kind: str, tag: object) -> Any:
    """The tags that a form's integrals of one kind refer to."""
    given = [i.subdomain_data() for i in form.integrals_by_type(kind)]
    given = [data for data in given if data is not None]
    if not given or any(data is not given[0] for data in given):
        measure = ufl.measure.integral_type_to_measure_name[kind]
        raise SLODError(
            f"A form integrates over {measure}({tag}), but has {'several' if given else 'no'} sets "
            f"of tags for it. Use one ufl.Measure('{measure}', domain=mesh, subdomain_data=tags)."
        )
    return given[0]


def check_bcs(bcs: object, V: fem.FunctionSpace, *, copies: bool = False) -> list[fem.DirichletBC]:
    """The supports as a list, if they all act on ``V``, or with ``copies`` on a copy of it."""
    if bcs is None:
        return []
    given: list = list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in given:
        if not isinstance(bc, fem.DirichletBC):
            raise SLODError(f"bcs must be a list of DirichletBC, but has {type(bc).__name__}.")
        if not (fits if copies else acts_on)(bc, V):
            raise SLODError(
                "A boundary condition is on another function space or mesh than the form. Create "
                "it on the form's space V, or on V.sub(i)."
            )
    return given


def same_space(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Whether two spaces have the same dofs in the same order. Collective."""
    if a.mesh is not b.mesh or a.ufl_element() != b.ufl_element():
        return False
    return a.mesh.comm.allreduce(np.array_equal(a.dofmap.list, b.dofmap.list), op=MPI.LAND)


def is_function_in(u: object, V: fem.FunctionSpace) -> bool:
    """Whether ``u`` is a real Function in ``V``, or in an equal space. Collective."""
    return (
        isinstance(u, fem.Function)
        and u.x.array.dtype == np.float64
        and (u.function_space == V or same_space(u.function_space, V))
    )


def check_frequencies(omega: ArrayLike) -> NDArray:
    """One angular frequency or several, as an array."""
    try:
        values = np.atleast_1d(np.array(omega, dtype=float)) if np.isrealobj(omega) else np.zeros(0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise SLODError("omega must be a list of finite angular frequencies, none negative.")
    return values
