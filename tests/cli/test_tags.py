"""The tags of a mesh come from the attribute that is named, and two sets of them stay apart."""

import numpy as np
import pytest

from bars import BULK, CUBES, POINTS, deck, gmsh, grid, group, legacy, medit, words, xdmf
from dolfinx_slod._cli.errors import CaseError

pytestmark = pytest.mark.serial

# Tag 1 is on the first four cubes in one, and on every other cube in the other.
MATERIAL, REGION = 1 + (np.arange(16) >= 4), 1 + np.arange(16) % 2
LEFT, RIGHT = CUBES[:4, [0, 3, 7, 4]], CUBES[12:, [1, 2, 6, 5]]


def scalars(name, values):
    return f"SCALARS {name} int\nLOOKUP_TABLE default\n{words(values)}\n"


def view(name, values):
    table = "".join(f"{k + 1} {values[k]}\n" for k in reversed(range(16)))
    return f'$ElementData\n1\n"{name}"\n1\n0.0\n3\n0\n1\n16\n{table}$EndElementData\n'


COLOURS = f"CELL_DATA 16\nCOLOR_SCALARS material 1\n{words(np.round(MATERIAL / 255, 8))}\n"
TWO = {
    "grids.xdmf": xdmf(grid(), grid(material=MATERIAL), grid(region=REGION)),
    "attributes.xdmf": xdmf(grid(region=REGION, material=MATERIAL)),
    "scalars.vtk": legacy(
        "CELL_DATA 16\n" + scalars("region", REGION) + scalars("material", MATERIAL)
    ),
    "colours.vtk": legacy(COLOURS + scalars("region", REGION)),
    "views.msh": gmsh(more=view("region", REGION) + view("material", MATERIAL)),
}


@pytest.mark.parametrize("name", TWO)
def test_the_named_attribute_gives_the_tags(read, name):
    for attribute, tags in ("Material", MATERIAL), ("region", REGION):
        mesh = read(name, TWO[name], ["1", "2"], tag_attribute=attribute)
        assert mesh.materials.tolist() == (tags - 1).tolist() and mesh.warning is None


ONE = {
    "colours.vtk": legacy(COLOURS),
    "flat.xdmf": xdmf(grid(flat=True, material=MATERIAL, stress=REGION / 3)),
    "pieces.xdmf": xdmf(*(grid(CUBES[k : k + 8], a=MATERIAL[k : k + 8]) for k in (0, 8))),
    "twice.xdmf": xdmf(grid(a=MATERIAL), grid(a=MATERIAL), grid(b=MATERIAL)),
    "apart.xdmf": xdmf(grid(a=MATERIAL), grid(b=10 * REGION)),
    "references.mesh": medit(MATERIAL),
}


@pytest.mark.parametrize("name", ONE)
def test_tags_that_can_mean_only_one_thing_need_no_name(read, name):
    mesh = read(name, ONE[name], ["1", "2"])
    np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[CUBES])
    assert mesh.materials.tolist() == (MATERIAL - 1).tolist() and mesh.warning is None


def test_the_entities_of_gmsh_are_tags_if_named(read):
    grids = xdmf(grid(**{"gmsh:physical": REGION, "gmsh:geometrical": 6 + MATERIAL}))
    for name, text in ("a.msh", gmsh()), ("a.xdmf", grids):
        mesh = read(name, text, ["7", "8"], tag_attribute="gmsh:geometrical")
        assert mesh.materials.tolist() == (MATERIAL - 1).tolist()


@pytest.mark.parametrize("other", ["region", "material"])
def test_a_number_of_two_attributes_is_not_their_union(read, other):
    text = xdmf(grid(material=MATERIAL), grid(**{other: REGION}))
    with pytest.raises(CaseError, match=r"several cell tags.*material:1.*tag_attribute"):
        read("a.xdmf", text, ["1", "default"])
    assert read("a.xdmf", text, ["material:1", "default"]).materials.sum() == 12


def test_facets_keep_their_own_attributes(read, tmp_path):
    left, right = grid(LEFT, "Quadrilateral", a=[1] * 4), grid(RIGHT, "Quadrilateral", b=[1] * 4)
    (tmp_path / "b.xdmf").write_text(xdmf(right))
    body = grid(material=MATERIAL)
    one = read("a.xdmf", xdmf(body, left, right), tag_attribute="material")
    two = read("a.xdmf", xdmf(body, left), tag_attribute="material", facet_file="b.xdmf")
    for mesh, name in (one, "b:1"), (two, "facet_file:1"):
        assert set(group(mesh, name)[:, 0]) == {4} and mesh.warning is None
        assert sum(own.is_called("1") for own in mesh.groups) == 2


def test_the_sets_of_two_decks_stay_apart(read, tmp_path):
    (tmp_path / "b.inp").write_text(deck() + "*Nset, nset=B\n5\n")
    mesh = read("a.inp", deck() + "*Nset, nset=A\n1\n", facet_file="b.inp")
    assert [group(mesh, name).tolist() for name in "AB"] == [[[0, 0, 0]], [[4, 0, 0]]]


OTHERS = {"a.inp": deck(), "a.bdf": BULK, "a.msh": gmsh()} | ONE


@pytest.mark.parametrize("name", OTHERS)
def test_an_attribute_that_is_not_there_is_named(read, name):
    assert (
        "no whole numbers called phase" in read(name, OTHERS[name], tag_attribute="phase").warning
    )
