"""Products with blocks of vectors, against dolfinx's own matrix."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

import dolfinx_slod as slod
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.element_checks import checked_matrices
from dolfinx_slod._body.vectors import free_dofs
from dolfinx_slod._fine.operator import FineOperator
from dolfinx_slod._parallel.petsc import multiply
from dolfinx_slod._space.coarse_space import levels_of
from problems import box_mesh, diffusion, elasticity, off


def five_components():
    V = fem.functionspace(box_mesh((5, 4)), ("Lagrange", 1, (5,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + u[0] * v[4]) * ufl.dx


FORMS = {
    "two phases": lambda: (
        elasticity((9, 8, 7), image=1.0 + (np.indices((9, 8, 7)).sum(0) % 5 == 0)).a
    ),
    "a modulus for each voxel": lambda: elasticity((12, 12, 12)).a,
    "degree 2": lambda: elasticity((5, 6), degree=2, simplex=True).a,
    "a mass": lambda: slod.mass_form(elasticity((4, 3, 3)).V),
    "one cell": lambda: diffusion((1, 1)).a,
    "five components": five_components,
}


def operator_of(form):
    V = form.arguments()[0].ufl_function_space()
    body = Body(V, free_dofs(V, []))
    return FineOperator(body, checked_matrices(form, body, Compiler()))


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", FORMS)
def test_products_with_any_number_of_columns(name):
    ours, theirs = operator_of(form := FORMS[name]()), assemble_matrix(fem.form(form))
    theirs.assemble()
    fields = np.array([ours.body.noise(k) for k in range(21)])
    exact = np.array([multiply(theirs, u) for u in fields])
    for count in (1, 3, 21):
        assert off(ours.apply(fields[:count]), exact[:count]) < 1e-13
    assert off(ours.blocks.diagonal(), theirs.getDiagonal().array) < 1e-13


@pytest.mark.serial
@pytest.mark.parametrize("phases", [2, 10**6])
def test_the_voxels_of_a_scan_share_their_blocks(phases):
    image = 1.0 + np.random.default_rng(0).integers(phases, size=(30, 30, 30))
    rows = operator_of(elasticity(image.shape, image=image).a).blocks.rows
    assert len(rows.blocks) < len(rows.columns) / 50


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [{}, {"method": "slod"}, {"periodic": "y"}])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_the_slod_basis_on_a_block_is_that_on_each_column(options, dtype, error):
    p = elasticity((24, 24), size=(1e-6, 1e-6), image=np.full((1, 1), 1e11), clamped=["xmin"])
    levels = levels_of(p.space((3, 2), oversampling=1, **options))
    basis, loads = levels.basis, np.array([levels.system.body.noise(k) for k in range(37)])
    vectors = np.array([*map(basis.restrict, loads)])
    assert off(basis.restrict_many(loads, dtype), vectors) < error
    assert off(basis.prolong_many(vectors, dtype), np.array([*map(basis.prolong, vectors)])) < error
