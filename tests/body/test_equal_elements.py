"""Equal fine cells share one element matrix, and unequal ones never do."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from dolfinx_slod._body.compiler import Compiler
from dolfinx_slod._body.elements import ElementAssembler
from problems import diffusion, direct, off, tagged

pytestmark = pytest.mark.serial


def kinds(p, a):
    cells = np.arange(p.mesh.topology.index_map(2).size_local, dtype=np.int32)
    elements = ElementAssembler(p.V, Compiler()).matrices(a, cells)
    nodes, total = p.V.dofmap.list, np.zeros((len(p.V.tabulate_dof_coordinates()),) * 2)
    np.add.at(total, (nodes[:, :, None], nodes[:, None, :]), elements[:][..., 0, 0])
    np.testing.assert_allclose(
        total, fem.assemble_matrix(fem.form(a)).to_dense(), rtol=1e-11, atol=1e-13
    )
    return len(elements.table)


def test_what_makes_cells_differ():
    p = diffusion((12, 9), image=[[1.0, 2.0, 1.0]], size=(0.7, 3.1))
    u, v, x = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), ufl.SpatialCoordinate(p.mesh)
    assert kinds(p, p.a) == 2
    assert kinds(p, p.a + u * v * ufl.ds) == 12
    assert (
        kinds(p, p.a + slod.mass_form(p.V, 1.0, tagged(p.mesh, "dP", lambda x: x[0] + x[1] < 1e-9)))
        == 3
    )
    assert kinds(p, p.a + x[0] * u * v * ufl.dx) == 108
    p.coefficient.x.array[0] *= 1 + 1e-15
    assert kinds(p, p.a) == 3
    p.mesh.geometry.x[np.isclose(p.mesh.geometry.x[:, 0], 0.7), 0] += 1e-10
    assert kinds(p, p.a) >= 5


@pytest.mark.parametrize("decades", [2, 18])
def test_independent_coefficients_are_mixed_to_round_off_in_every_cell(decades):
    p, rng = diffusion((16, 16)), np.random.default_rng(0)
    u, v, cells = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), np.arange(256, dtype=np.int32)
    weak, heat = (p.coefficient.copy() for _ in range(2))
    weak.x.array[:], heat.x.array[:] = 10 ** (-decades * rng.random((2, 256)))
    heat.x.array[::3] = 0.0
    a = (p.coefficient * u.dx(0) * v.dx(0) + weak * u.dx(1) * v.dx(1) + 1e9 * heat * u * v) * ufl.dx
    assembler = ElementAssembler(p.V, Compiler())
    found, exact = (assembler.matrices(a, cells, scaled=x) for x in (True, False))
    assert len(found.split.table) < (100 if decades == 2 else 256)
    sizes = np.abs(exact[:]).max(axis=(1, 2), keepdims=True)
    for matrices in (found[:], found.split[:].reshape(256, -1, 4, 4, 1, 1).sum(axis=1)):
        assert np.abs((matrices - exact[:]) / sizes).max() < 1e-13
    solution = slod.LinearProblem(a, p.L, bcs=p.bcs).solve()
    assert off(solution.x.array, direct(a, p.L, bcs=p.bcs).solve().x.array) < 1e-2


def test_cells_differ_if_the_form_sees_their_vertices():
    p = diffusion((8, 8), contrast=1, simplex=True)
    factor = 1 + ufl.geometry.CellVertices(p.mesh)[0, 0]
    assert kinds(p, factor * p.a.integrals()[0].integrand() * ufl.dx) == 128
