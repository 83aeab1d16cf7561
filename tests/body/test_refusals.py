"""What cannot be solved is refused with its cause, on every rank, and never answered."""

import re
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_slod as slod
from accuracy_meshes import pixel_mesh
from problems import box_mesh, diffusion, elasticity, support, surface

METHODS = pytest.mark.parametrize("method", ["enriched", "slod"])


def refusal(cause, action, *args, **options):
    """The message, which must name the cause and be the same on every rank."""
    with pytest.raises(slod.SLODError, match=f"(?i){cause}") as caught:
        action(*args, **options)
    (message,) = set(MPI.COMM_WORLD.allgather(str(caught.value)))
    return message


def solve(p, boxes=(6, 6), **options):
    return p.galerkin(p.space(boxes, **options))


def with_cells(index, value, make=elasticity):
    image = np.ones((24, 24))
    image[index] = 2
    p = make((24, 24), image=image, size=(24, 24), clamped=["xmin"])
    p.coefficient.x.array[p.coefficient.x.array == 2] = value
    return p


# Materials and forms


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("value", "cause"),
    [(np.nan, "nan|finite"), (np.inf, "inf"), (-1e-3, "negative"), (0.0, "zero")],
)
def test_one_bad_cell_is_found(value, cause):
    message = refusal(cause, solve, with_cells((17, 5), value))
    assert re.search(r"17\.5\D+5\.5", message), message


@METHODS
@pytest.mark.parametrize("make", [elasticity, diffusion])
def test_a_void_is_told_what_to_use_instead(make, method):
    refusal("1e-", solve, with_cells(np.s_[9:14, 9:14], 0.0, make), method=method)


@pytest.mark.parametrize("strength", [1.0, 1e-3])
def test_an_unsymmetric_form(strength):
    p = diffusion((24, 24), contrast=1)
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    p.a += fem.Constant(p.mesh, strength) * u.dx(0) * v * ufl.dx
    refusal("symmetric", solve, p)


@METHODS
@pytest.mark.parametrize("shift", [25.0, 1e4])
def test_an_indefinite_form(shift, method):
    """The lowest eigenvalue is 2 π², so at 25 every patch is definite, and the whole is not."""
    p = diffusion((24, 24), contrast=1)
    p.a -= slod.mass_form(p.V, shift)
    refusal("definite|negative", solve, p, (8, 8), method=method, oversampling=2)


def test_a_material_that_gains_energy_when_squeezed():
    p = elasticity((24, 24), clamped=["xmin"])
    lam = slod.image_coefficient(p.mesh, [[-1.5]], axes="xy")
    p.a = slod.elasticity_form(p.V, slod.IsotropicMaterial(lam=lam, mu=1))
    refusal("definite|negative", solve, p)


def test_cells_that_no_material_covers():
    p = diffusion((24, 24))
    cells = dmesh.locate_entities(p.mesh, 2, lambda x: x[0] < 0.76)
    dx = ufl.Measure("dx", p.mesh, subdomain_data=dmesh.meshtags(p.mesh, 2, cells, 1))
    p.a = slod.diffusion_form(p.V, p.coefficient, dx(1))
    refusal("zero|no stiffness", solve, p)


# Bodies that can move

FREE = "freely|rigid"


@METHODS
@pytest.mark.parametrize("oversampling", [1, "auto"])
@pytest.mark.parametrize("make", [elasticity, diffusion])
def test_a_body_with_no_support(make, oversampling, method):
    refusal(FREE, solve, make((24, 24), clamped=[]), method=method, oversampling=oversampling)


@pytest.mark.three_ranks
@METHODS
def test_a_body_that_slides_along_its_rollers(method):
    p = elasticity((24, 24), clamped=[])
    p.bcs = [support(p.V, "xmin", component=0)]
    p.force.value[:] = 1, 0  # Even a load that does not push it that way.
    refusal(FREE, solve, p, method=method, oversampling=2)


@METHODS
def test_a_body_that_turns_about_its_pin(method):
    p = elasticity((24, 24), clamped=[], contrast=1e6)
    corner = fem.locate_dofs_geometrical(p.V, lambda x: x[0] + x[1] < 1e-9)
    p.bcs = [fem.dirichletbc(np.zeros(2), corner, p.V)]
    refusal(FREE, solve, p, method=method, oversampling=2)


def test_a_solid_that_turns_about_a_clamped_edge():
    p = elasticity((8, 4, 4), clamped=[])
    edge = fem.locate_dofs_geometrical(p.V, lambda x: x[0] + x[1] < 1e-9)
    p.bcs = [fem.dirichletbc(np.zeros(3), edge, p.V)]
    refusal(FREE, solve, p, (4, 2, 2), oversampling=1)


@METHODS
@pytest.mark.parametrize("piece", ["island", "half", "hinged island", "hinged half"])
def test_a_loose_piece(piece, method):
    solid = np.ones((24, 24), dtype=bool)
    if "island" in piece:
        solid[12:15, 12:15] = False
        solid[13, 13] = True
        solid[12, 12] = "hinged" in piece
    else:
        solid[13:15] = False
        solid[13, 5] = solid[14, 6] = "hinged" in piece
    p = elasticity(mesh=pixel_mesh(solid), clamped=["xmin"])
    refusal(FREE, solve, p, method=method, oversampling=2)


def test_a_free_body_with_nothing_else_given():
    p = elasticity((24, 24), clamped=[])
    refusal(FREE, lambda: slod.LinearProblem(p.a, p.L).solve())


def test_a_body_whose_dofs_are_all_prescribed():
    p = elasticity((4, 1))
    refusal("nothing to solve", lambda: slod.LinearProblem(p.a, p.L, bcs=p.bcs).solve())


# What is not supported


def solve_plainly(V, a):
    L = ufl.inner(fem.Function(V, dtype=V.mesh.geometry.x.dtype), ufl.TestFunction(V)) * ufl.dx
    return slod.LinearProblem(a, L, bcs=[]).solve()


def test_terms_on_interior_facets():
    p = diffusion((12, 12))
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    p.a += ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    refusal("dS", solve, p)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (2, 1)]), "mixed"),
        (basix.ufl.element("N1curl", "triangle", 1), "Lagrange"),
        (basix.ufl.element("DG", "triangle", 1), "continuous|Lagrange"),
    ],
    ids=["mixed", "Nedelec", "discontinuous"],
)
def test_other_spaces(element, cause):
    V = fem.functionspace(box_mesh((8, 8), simplex=True), element)
    refusal(cause, solve_plainly, V, slod.mass_form(V))


def test_single_precision():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 8, 8, dtype=np.float32)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    refusal("precision|float", solve_plainly, V, a)


@pytest.mark.parametrize("kind", ["function", "constant", "literal"])
@pytest.mark.parametrize("form", ["a", "L"])
def test_complex_numbers(form, kind):
    p = diffusion((12, 12))
    factor = {
        "function": fem.Function(p.V, dtype=np.complex128),
        "constant": fem.Constant(p.mesh, 1 + 2j),
        "literal": 1 + 2j,
    }[kind]
    u = ufl.TrialFunction(p.V) if form == "a" else 1
    setattr(p, form, getattr(p, form) + ufl.inner(factor * u, ufl.TestFunction(p.V)) * ufl.dx)
    refusal("complex", solve, p)


def test_a_build_that_cannot_fit_in_memory(monkeypatch):
    p = elasticity((16, 16, 16), contrast=1)
    memory = {**psutil.virtual_memory()._asdict(), "available": 2**27, "total": 2**27}
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(**memory))
    assert "fit" in refusal("memory", p.space, (8, 8, 8), oversampling=3, degree=1)


# Arguments


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("oversampling", 0),
        ("oversampling", 1.5),
        ("oversampling", "2"),
        ("method", "fem"),
        ("degree", 3),
        ("patch_solver", "lu"),
        ("tolerance", 0),
        ("tolerance", np.nan),
        ("delta", -1),
        ("loads", [1.0]),
    ],
    ids=str,
)
def test_a_wrong_option_is_named(option, value):
    refusal(option.rstrip("s"), diffusion((12, 12)).space, (3, 3), **{option: value})


@pytest.mark.parametrize(
    "boxes", [(24, 24), (13, 2), 145, (0, 3), (3, 3, 3), (2.5, 2), -1], ids=str
)
def test_a_wrong_coarse_mesh(boxes):
    refusal("finer|box|part|positive", slod.create_coarse_mesh, box_mesh((12, 12)), boxes)


def test_tags_that_miss_cells_or_are_for_facets():
    mesh = box_mesh((12, 12))
    for dim in (1, 2):
        entities = dmesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
        refusal("tag", slod.create_coarse_mesh, mesh, dmesh.meshtags(mesh, dim, entities, 1))


@pytest.mark.three_ranks
def test_things_from_another_mesh():
    p, other = diffusion((12, 12)), diffusion((12, 12))
    coarse = slod.create_coarse_mesh(p.mesh, (3, 3))
    elsewhere = "mesh|space"
    refusal(elsewhere, slod.create_coarse_space, other.a, coarse, bcs=other.bcs)
    refusal(elsewhere, slod.create_coarse_space, p.a, coarse, bcs=other.bcs)
    refusal(elsewhere, slod.create_coarse_space, p.a, coarse, bcs=p.bcs, loads=[other.L])
    W = p.space((3, 3))
    refusal(elsewhere, other.galerkin, W)
    refusal(elsewhere, W.restrict, other.L)
    refusal(elsewhere, W.project, other.a)


def test_forms_of_the_wrong_rank():
    p = diffusion((12, 12))
    coarse = slod.create_coarse_mesh(p.mesh, (3, 3))
    refusal("bilinear", slod.create_coarse_space, p.L, coarse, bcs=p.bcs)
    refusal("linear", slod.create_coarse_space, p.a, coarse, bcs=p.bcs, loads=[p.a])
    refusal("linear", lambda: slod.LinearProblem(p.L, p.a, bcs=p.bcs).solve())


def test_a_space_for_other_supports_or_another_form():
    p = diffusion((12, 12), clamped=["xmin"])
    W, a, bcs = p.space((3, 3)), p.a, p.bcs
    p.bcs = [support(p.V, "xmax")]
    refusal("Dirichlet|support|bcs", p.galerkin, W)
    p.a, p.bcs = a + slod.mass_form(p.V, 5, surface(p.mesh, "xmax")), bcs
    refusal("form", p.galerkin, W)


@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("where", ["load", "support"])
def test_nan_in_the_data(where, rtol):
    p = diffusion((12, 12))
    W = p.space((3, 3))
    if where == "load":
        p.force.value = np.nan
    else:
        p.bcs = [support(p.V, "all", np.nan)]
    refusal(
        "nan|finite",
        lambda: slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W, rtol=rtol).solve(),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-10, "max_iterations": 2},
        {"rtol": 1e-30},
        {"rtol": None, "petsc_options": {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}},
    ],
    ids=["iterations", "round-off", "coarse solve"],
)
def test_a_tolerance_that_is_not_reached(options):
    p = elasticity((24, 24), clamped=["xmin"])
    W = p.space((6, 6), oversampling=1)
    refusal(
        "rtol|converge|coarse solve failed",
        lambda: slod.LinearProblem(p.a, p.L, bcs=p.bcs, coarse_space=W, **options).solve(),
    )


def test_a_bernstein_basis_is_refused_by_name():
    element = basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.bernstein)
    V = fem.functionspace(box_mesh((4, 4), simplex=True), element)
    refusal("bernstein", slod.LinearProblem, slod.mass_form(V), [])
