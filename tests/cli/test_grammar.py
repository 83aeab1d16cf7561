"""Abaqus and Nastran decks in every spelling that their grammars allow."""

import re

import numpy as np
import pytest

from bars import BULK, CUBES, FLAT, GRIDS, HEXAS, POINTS, SQUARES, cae, card, deck, group, rows
from dolfinx_slod._cli.errors import CaseError

pytestmark = pytest.mark.serial

HARD = {
    "short": "*ELSET, ELSET=HARD, GEN\n1, 8, 1\n",
    "shorter": "*els, e=hard, g\n1, 8\n",
    "blanks": "* El set , el set = Hard , gen erate ,\n 1 , 8 , ,\n",
    "continued": "*Elset,\n** a comment\nelset=Hard,\n gen\n1, 8\n",
    "closing comma": "*Elset, elset=Hard,\n1, 2, 3, 4, 5, 6, 7, 8\n",
    "steps": "*Elset, elset=Hard, generate\n1, 8, 2\n2, 9, 2\n",
    "real numbers": "*Elset, elset=Hard, generate\n1., 8., 1d0\n",
    "empty fields": "*Elset,, elset=Hard, unsorted\n1,, 2., +3, 4,\n,\n5, 6, 7, 8\n",
    "quotes": '*Elset, elset="a, b=c", gen\n1, 7\n*Elset, elset="Hard"\n"A, b=c", 8\n',
    "blank in a name": "*Elset, elset=my set, gen\n1, 8\n*Elset, elset=Hard\nMySet\n",
    "itself": "*Elset, elset=Hard\n1\n"
    + "".join(f"*Elset, elset=Hard\nHard, {1 + k % 8}\n" for k in range(80)),
    "doubling": "*Elset, elset=S0, gen\n1, 8\n"
    + "".join(f"*Elset, elset=S{k + 1}\nS{k}, S{k}, 1\n" for k in range(80))
    + "*Elset, elset=Hard\nS80\n",
    "each other": "*Elset, elset=A, gen\n1, 8\n"
    + "*Elset, elset=Hard\nA\n*Elset, elset=A\nHard\n" * 80,
    "as it was then": "*Elset, elset=A, gen\n1, 8\n*Elset, elset=Hard\nA\n*Elset, elset=A\n9\n",
}


@pytest.mark.parametrize("spelling", HARD)
def test_every_spelling_of_a_set_has_the_same_members(read, spelling):
    mesh = read("a.inp", deck() + HARD[spelling], ["hard", "default"])
    assert mesh.materials.tolist() == [0] * 8 + [1] * 8 and mesh.warning is None


def test_a_range_keeps_its_step_where_the_numbers_have_gaps(read):
    cells = f"*Element, type=C3D8\n{rows(CUBES[8:] + 1, 102)}*Elset, elset=A, gen\n2, 105, 3\n"
    mesh = read("a.inp", deck(elements=CUBES[:8]) + cells, ["A", "default"])
    assert np.flatnonzero(mesh.materials == 0).tolist() == [1, 4, 7, 10]


LINES = [
    "CHEXA,{},1,{},{},{},{},\n{},{},{},{}\n",
    "chexa , {} , 1 , {} , {} , {} , {} , {} , {} , A1\nA1 , {} , {}\n",
    "CHEXA\t{}\t1\t{}\t{}\t{}\t{}\t{}\t{}\n\t{}\t{}\n+\tCORDM\t0\n",
]
SORTED = [card("CHEXA", k, 1, *c[:6], f"+C{k}") for k, c in enumerate(CUBES + 1, 1)]
RESTS = [card(f"+C{k}", *c[6:]) for k, c in enumerate(CUBES + 1, 1)]
BARS = {
    "normals.inp": deck(np.hstack([POINTS, np.tile([0, 0, 1.0], (45, 1))])),
    "whole normals.inp": deck(np.c_[POINTS, [[0, 1, 0]] * 45].astype(int)).replace(", ", ","),
    "fortran.inp": deck().replace("4.0", "0.4d1").replace("2.0", "20.-1").replace(" 0.0,", ","),
    "short.inp": deck().replace("*Node", "*NOD, SYS=R").replace("Element, type", "ELEM, TY"),
    "blanks.inp": deck(kind='" c3d8 r"').replace("*Node", "*\n* N o d e"),
    "instance.inp": cae(placement=",\n0, 0, 0, 0, 0, 0, 0\n").replace("Instance", "Inst"),
    **{
        f"lines {n}.bdf": GRIDS + "".join(form.format(k, *c) for k, c in enumerate(CUBES + 1, 1))
        for n, form in enumerate(LINES)
    },
    "sorted.bdf": GRIDS + "".join(SORTED + RESTS[::-1]),
    "signs.bdf": "".join(f"GRID*,+{k},0,{x},{y},+{z}\n" for k, (x, y, z) in enumerate(POINTS, 1))
    + "".join(HEXAS),
    "remarks.bdf": "".join(f"{line:80}a, b\n" for line in BULK.splitlines()),
}


@pytest.mark.parametrize("name", BARS)
def test_every_spelling_of_the_bar_is_the_same(read, name):
    mesh = read(name, BARS[name])
    np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[CUBES])
    assert mesh.warning is None


def test_a_node_has_an_empty_field_too_many(read):
    text = deck(POINTS[:15], SQUARES, "CPS4").replace("15, 4.0, 2.0,", "15, 4.0, 2.0, ,")
    np.testing.assert_array_equal(read("a.inp", text).points, FLAT)


def test_the_name_of_an_included_file_may_be_in_another_line(read, tmp_path):
    (tmp_path / "my nodes").write_text(rows(POINTS))
    (tmp_path / "grids.bdf").write_text(GRIDS)
    texts = {
        "a.inp": f'*Node,\n INP = "my nodes"\n*Element, type=C3D8\n{rows(CUBES + 1)}',
        "a.bdf": "INCLUDE 'gri\n   ds.bdf' $ nodes\n" + "".join(HEXAS),
    }
    for name, text in texts.items():
        np.testing.assert_array_equal(read(name, text).points, POINTS)


@pytest.mark.parametrize("assembly", ["", "*Instance, name=tess-1, part=tess\n*End Instance\n"])
def test_a_part_as_neper_writes_it(read, assembly):
    text = f"*Part, name=tess\n\n{deck()}\n*Element, type=MASS\n17, 5\n"
    text += "*Element, type=SFM3D4\n18, 1, 6, 21, 16\n*Elset, elset=face1\n18\n"
    text += (
        "*Elset, elset=poly1\n1,2,3,\n4\n\n*Elset, elset=elt13-S4, internal, instance=tess\n13,\n"
    )
    text += f"*Surface, type=ELEMENT, name=x1\nelt13-S4, S4\n*End Part\n{assembly}"
    mesh = read("a.inp", text, ["poly1", "elt13-S4", "default"])
    assert mesh.materials.tolist() == [0] * 4 + [2] * 8 + [1] + [2] * 3 and mesh.warning is None
    assert group(mesh, "face1").tolist() == [[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]]


def test_a_set_of_the_nodes_of_some_elements(read):
    mesh = read("a.inp", deck() + "*Elset, elset=A\n16\n*Nset, nset=B, elset=A\n")
    np.testing.assert_array_equal(group(mesh, "B"), POINTS[np.sort(CUBES[15])])


@pytest.mark.parametrize(("other", "differ"), [("10,", 1), ("1.0", 0), ("1d0", 0), (",", 0)])
def test_thicknesses_are_compared_as_numbers(read, other, differ):
    sets = "*Elset, elset=A, generate\n1, 4\n*Elset, elset=B, generate\n5, 8\n"
    sections = f"*Solid Section, elset=A, material=M\n1,\n*Solid Sect, els=B, mat=M\n{other}\n"
    mesh = read("a.inp", deck(FLAT, SQUARES, "CPE4") + sets + sections)
    assert ("thickness" in (mesh.warning or "")) == differ


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("*Elset, elset=A, genrate\n1, 8\n", r"GENRATE of \*ELSET"),
        ("*Elements, type=C3D8\n", r"did you mean \*ELEMENT"),
        ("*Equa\n2\n", r"not \*EQUATION"),
        ("*Elset, elset=A, generate\n8, 1, -1\n", "backwards"),
        ("*Node\n99, 0., 0., 0., 7.\n", "fields after z"),
    ],
)
def test_what_is_not_understood_is_named(read, more, said):
    assert re.search(said, read("a.inp", deck() + more).warning)
    with pytest.raises(CaseError, match=f"no such cell tag.*{said}"):
        read("a.inp", deck() + more, ["absent"])


REFUSED = [
    ("a.inp", deck() + "*El, type=C3D8\n17, 1\n", r"\*EL may stand for"),
    ("a.inp", deck() + "*NGE\n1, 5\n", r"\*NGEN moves"),
    ("a.inp", deck() + "*Node, sys=C\n99, 1., 1.\n", "SYSTEM=C"),
    ("a.inp", deck() + "*Node\n99, <width>, 1.\n", "`<width>` in place of a number"),
    ("a.inp", deck() + "*Node\n99,0,5,1,5,2,5\n", "decimals with points"),
    ("a.inp", deck() + "*Elset, elset=A, instance=B\n1\n", "B, which is no instance"),
    ("a.inp", cae(placement="0, 0, 0\n1, 1, 1, 1, 1, 1, 90\n"), "axis of no length"),
    ("a.bdf", BULK + "GRID,99,,0.\n1.,2.\n", "is no card"),
    ("a.bdf", BULK + "GRID,99,,=,1.,2.\n", "`=` in place of a number"),
    ("a.bdf", BULK + "        " + HEXAS[0], "is indented"),
    ("a.bdf", GRIDS + RESTS[0] + SORTED[0], r"\+C1 comes before"),
]


@pytest.mark.parametrize(("name", "text", "said"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_may_change_the_mesh_is_refused(read, name, text, said):
    with pytest.raises(CaseError, match=said):
        read(name, text)
