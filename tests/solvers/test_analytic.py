"""Galerkin solutions against results known in closed form."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from accuracy_meshes import plate_with_hole
from problems import Problem, box_mesh, diffusion, elasticity, side, support, surface


def galerkin(p: Problem, boxes):
    return p.galerkin(p.space(boxes, loads=[p.L]))


def assert_equals(uh, formula, p):
    exact = fem.Function(p.V)
    exact.interpolate(formula)
    errors = slod.error_norms(uh, exact, p.a)
    assert max(errors.relative_energy, errors.relative_l2) < 1e-3


@pytest.mark.parametrize(
    ("make_mesh", "boxes"),
    [
        pytest.param(lambda: box_mesh((28, 28)), (7, 7), id="quadrilaterals"),
        pytest.param(lambda: plate_with_hole(28), 40, id="delaunay"),
        pytest.param(lambda: box_mesh((12, 4, 4)), (6, 2, 2), id="hexahedra"),
    ],
)
def test_patch_test(make_mesh, boxes):
    """Linear boundary values on a uniform body give that linear field everywhere."""
    mesh = make_mesh()
    d = mesh.geometry.dim
    p = elasticity((1,) * d, mesh=mesh, contrast=1)
    p.force.value[:] = 0

    def linear(x):
        return np.random.default_rng(0).normal(size=(d, d)) @ x[:d] + 0.1

    values = fem.Function(p.V)
    values.interpolate(linear)
    p.bcs = [fem.dirichletbc(values, fem.locate_dofs_topological(p.V, d - 1, side(mesh, "all")))]
    assert_equals(galerkin(p, boxes), linear, p)


LAYERS = np.tile([1.0, 1.0, 1e3, 20.0, 1e-2], 12)[:, None]


def compliance(x):
    """The integral of 1 / LAYERS from 0 to x, on a bar of length 6."""
    return np.interp(x, np.linspace(0, 6, 61), np.append(0, np.cumsum(0.1 / LAYERS)))


def test_layered_bar_under_tension():
    p = elasticity((60, 12), size=(6, 1), image=LAYERS, nu=0.0, clamped=["xmin"])
    p.L = ufl.inner(fem.Constant(p.mesh, (3.0, 0.0)), ufl.TestFunction(p.V)) * surface(
        p.mesh, "xmax"
    )
    assert_equals(galerkin(p, (15, 3)), lambda x: [3 * compliance(x[0]), 0 * x[0]], p)


def test_conduction_through_layers():
    p = diffusion((60, 12), size=(6, 1), image=LAYERS, clamped=["xmin"])
    p.force.value = 0
    p.bcs.append(support(p.V, "xmax", 5.0))
    assert_equals(galerkin(p, (15, 3)), lambda x: 5 * compliance(x[0]) / compliance(6), p)


@pytest.mark.parametrize(("plane", "factor"), [("stress", 1), ("strain", 1.3)])
def test_free_thermal_expansion(plane, factor):
    """A body on rollers expands by α ΔT, or (1 + ν) α ΔT in plane strain, whatever its E."""
    p, thermal = elasticity((28, 28), clamped=[]), 1.2e-3
    material = slod.IsotropicMaterial(E=p.coefficient, nu=0.3, plane=plane)
    p.a, p.L = slod.elasticity_form(p.V, material), slod.eigenstrain_load(p.V, material, thermal)
    p.bcs = [support(p.V, "xmin", component=0), support(p.V, "ymin", component=1)]
    uh = galerkin(p, (7, 7))
    assert_equals(uh, lambda x: factor * thermal * x[:2], p)

    # What remains is the stress that keeps a long body from growing longer.
    uh = slod.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=1e-8).solve()
    stress = slod.cell_average(material.von_mises(uh, thermal), p.mesh).x.array
    expected = 1 if plane == "strain" else 0
    assert np.allclose(stress / (thermal * p.coefficient.x.array), expected, atol=1e-4)


def test_bar_on_a_spring():
    p = elasticity((60, 12), size=(6, 1), image=LAYERS, nu=0.0, clamped=[])
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    p.a += fem.Constant(p.mesh, 0.05) * ufl.inner(u, v) * surface(p.mesh, "xmin")
    p.L = ufl.inner(fem.Constant(p.mesh, (3.0, 0.0)), v) * surface(p.mesh, "xmax")
    assert_equals(galerkin(p, (15, 3)), lambda x: [3 * (compliance(x[0]) + 20), 0 * x[0]], p)
