"""Meshes as preprocessors write them, and faulty ones: each is read rightly, or its fault named."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest

from bars import (
    BULK,
    CUBES,
    FLAT,
    GRIDS,
    HEXAS,
    POINTS,
    SQUARES,
    WEDGES,
    bar,
    cae,
    card,
    deck,
    group,
    legacy,
)
from command import read_mesh, run, write
from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._io.gmsh import read_gmsh
from dolfinx_slod._io.names import fold

pytestmark = pytest.mark.serial

DATA = Path(__file__).parents[1] / "data/cases"


HALF, HALF_CUBES = bar(2)
TETS = np.vstack(
    [CUBES[:, [0, a, b, 6]] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))]
)


def members(mask):
    return "".join(f"{k + 1},\n" for k in np.flatnonzero(mask))


LONG = "".join(
    card("CHEXA*", k, 2, *c[:2], width=16)
    + card("*", *c[2:6], width=16)
    + card("*", *c[6:], width=16)
    for k, c in enumerate(CUBES[12:] + 1, 13)
)


def free(form):
    return GRIDS + "".join(form.format(k, *c) for k, c in enumerate(CUBES + 1, 1))


def vtu(*pieces):
    def array(name, kind, values):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray Name="{name}" type="{kind}" format="ascii">{text}</DataArray>'

    text = ""
    for points, nodes, kind in pieces:
        ends = nodes.shape[1] * np.arange(1, len(nodes) + 1)
        text += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(nodes)}">'
        text += f"<Points>{array('Points', 'Float64', points)}</Points><Cells>"
        text += array("connectivity", "Int64", nodes) + array("offsets", "Int64", ends)
        text += array("types", "UInt8", [kind] * len(nodes)) + "</Cells></Piece>"
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{text}</UnstructuredGrid></VTKFile>'


def moved(place, to, points=POINTS):
    return np.where((points == place).all(axis=1)[:, None], to, points)


BARS = {
    "reference point.inp": cae(assembly="*Node\n1, 4., 1., 1.\n*Nset, nset=RP\n1,\n"),
    "continued keyword.inp": deck(kind="C3D8R,\n elset=Bar"),
    "long range.inp": deck() + "*Elset, elset=Every, generate\n1, 999999999, 1\n",
    "long.bdf": GRIDS + "".join(HEXAS[:12]) + LONG,
    "comma.bdf": free("CHEXA,{},1,{},{},{},{},{},{}\n,{},{}\n"),
    "markers.bdf": free("CHEXA,{},1,{},{},{},{},{},{},+A\n+A,{},{}\n"),
    "one line.bdf": free("CHEXA,{},,{},{},{},{},{},{},{},{}\n"),
    "ended.bdf": f"SOL 101\nCEND\nBEGIN BULK\n{BULK}ENDDATA\n{HEXAS[0]}{GRIDS}",
    "pieces.vtu": vtu((HALF, HALF_CUBES, 12), (np.add(HALF, [2, 0, 0]), HALF_CUBES, 12)),
    "voxels.vtu": vtu((POINTS, CUBES[:, [0, 1, 3, 2, 4, 5, 7, 6]], 11)),
    "lagrange.vtu": vtu((POINTS, CUBES, 72)),
    "voxels.vtk": legacy(cells=CUBES[:, [0, 1, 3, 2, 4, 5, 7, 6]], kind=11),
}


@pytest.mark.parametrize("name", BARS)
def test_the_whole_bar_is_read(read, name):
    mesh = read(name, BARS[name])
    np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[CUBES])
    assert len(np.unique(mesh.cells)) == len(POINTS) and mesh.warning is None


@pytest.mark.parametrize("compression", [None, "zlib", "lzma"])
def test_a_binary_vtu_file_of_one_cell(tmp_path, compression):
    mesh = meshio.Mesh(POINTS, [("hexahedron", CUBES[:1])], cell_data={"a": [np.uint8([7])]})
    mesh.write(tmp_path / "a.vtu", compression=compression)
    assert read_mesh(Geometry(mesh="a.vtu"), ["7"], tmp_path).cells.tolist() == CUBES[:1].tolist()


@pytest.mark.parametrize(("name", "nodes"), [("a.bdf", 10), ("a.inp", 10), ("a.meshb", 4)])
def test_tetrahedra_as_meshio_writes_them(tmp_path, name, nodes):
    source = read_mesh(Geometry(mesh="tetra10_41.msh"), ["default"], DATA)
    cells = [("tetra10" if nodes == 10 else "tetra", source.cells[:, :nodes])]
    meshio.Mesh(source.points, cells).write(tmp_path / name)
    mesh = read_mesh(Geometry(mesh=name), ["default"], tmp_path)
    np.testing.assert_allclose(mesh.points[mesh.cells], source.points[cells[0][1]], atol=1e-9)


def test_meshes_in_several_files(read, tmp_path):
    (tmp_path / "Grids.bdf").write_text(GRIDS)
    (tmp_path / "0.vtu").write_text(vtu((HALF, HALF_CUBES, 12)))
    (tmp_path / "1.vtu").write_text(vtu((np.add(HALF, [2, 0, 0]), HALF_CUBES, 12)))
    grid = '<PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid>'
    texts = {
        "a.bdf": "include 'Grids.bdf'\n" + "".join(HEXAS),
        "a.pvtu": f"<VTKFile>{grid}</VTKFile>",
    }
    for name, text in texts.items():
        mesh = read(name, text)
        np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[CUBES])
    meshio.write(tmp_path / "a.node", meshio.Mesh(POINTS, [("tetra", TETS)]))
    mesh = read_mesh(Geometry(mesh="a.node"), ["default"], tmp_path)
    np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[TETS])


@pytest.mark.parametrize("form", ["double precision", "blank z", "material angle"])
def test_the_usual_fields_of_a_nastran_plate(read, form):
    grids = [card("GRID", k, "", *p, "0." * (form != "blank z")) for k, p in enumerate(FLAT, 1)]
    if form == "double precision":
        grids = [
            card("GRID*", k, "", f"{x:.6E}".replace("E", "D"), f"{10 * y}-1", width=16)
            + card("*", "0.D0")
            for k, (x, y) in enumerate(FLAT, 1)
        ]
    angle = "30." * (form == "material angle")
    quads = [card("CQUAD4", k, 1, *c, angle) for k, c in enumerate(SQUARES + 1, 1)]
    mesh = read("a.bdf", "".join(grids + quads), ["1"])
    np.testing.assert_array_equal(mesh.points[mesh.cells], FLAT[SQUARES])


def test_a_part_and_the_assembly_each_have_a_set_1(tmp_path):
    part = "*Nset, nset=Set-1, generate\n1, 45, 1\n*Elset, elset=Set-1, generate\n1, 16, 1\n"
    part += "*Solid Section, elset=Set-1, material=Steel\n,\n"
    assembly = "*Nset, nset=Set-1, instance=Bar-1\n" + members(POINTS[:, 1] == 0)
    assembly += "*Elset, elset=Set-1, instance=Bar-1\n1, 2\n"
    (tmp_path / "a.inp").write_text(cae(part, assembly=assembly))
    text = """
    geometry.mesh = "a.inp"
    materials.Set-1 = {E = 100, nu = 0.3}
    supports = {Set-1.y = 0, zmin.z = 0, xmin.x = 0, xmax.x = 0.04}
    solver.method = "fine"
    """
    report, _ = run(write(tmp_path / "case.toml", text), tmp_path)
    assert report["results"]["apparent_modulus"] == pytest.approx(100) and not report["warnings"]


def test_instances_are_moved_then_turned_and_keep_their_own_sets(read):
    second = "*Instance, name=Bar-2, part=Bar\n10., 0., 0.\n10., 0., 0., 10., 0., 1., 90.\n"
    second += "*End Instance\n*Nset, nset=Both\nBar-1.1, Bar-2.Tip\n"
    text = cae(
        "*Nset, nset=Tip\n5\n*Elset, elset=All, generate\n1, 16\n", "-2., -1., -1.\n", second
    )
    mesh = read("a.inp", text, ["bar-1.all", "Bar-2.All"])
    assert mesh.materials.tolist() == [0] * 16 + [1] * 16 and "2 pieces" in mesh.warning
    assert group(mesh, "Bar-1.Tip").tolist() == [[2, -1, -1]]
    assert group(mesh, "Both").tolist() == [[-2, -1, -1], [10, 4, 0]]
    with pytest.raises(CaseError, match=r"no such cell tag.*BAR-1\.ALL, |BAR-2\.ALL"):
        read("a.inp", text, ["All"])


def test_a_generated_node_set_spans_numbers_that_no_node_has(read):
    mesh = read("a.inp", deck() + "*Nset, nset=Left, generate\n1, 96, 5\n")
    np.testing.assert_array_equal(group(mesh, "left"), POINTS[POINTS[:, 0] == 0])


def test_an_abaqus_edge_of_three_nodes_has_its_middle_second(read):
    points = np.array([(0, 0), (4, 0), (4, 2), (0, 2), (2, 0), (4, 1), (2, 2), (0, 1)], float)
    text = deck(points, np.arange(8)[None], "CPS8") + "*Element, type=T3D3, elset=Rim\n2, 4, 8, 1\n"
    assert group(read("a.inp", text), "Rim").tolist() == [[0, 0], [0, 2]]
    assert read("a.inp", text, plane="stress").warning is None
    assert "elements for plane stress" in read("a.inp", text, plane="strain").warning


def test_a_number_does_not_name_a_set_by_its_place(read):
    first = np.arange(16) < 4
    sets = f"*Elset, elset=PHASE2\n{members(first)}*Elset, elset=PHASE1\n{members(~first)}"
    for name in ("1", "-1"):
        with pytest.raises(CaseError, match=r"no such cell tag.*PHASE1"):
            read("a.inp", deck() + sets, [name, "default"])


def test_negative_tags_are_tags(tmp_path):
    tags = np.repeat([-1, 1], 8)
    meshio.Mesh(POINTS, [("hexahedron", CUBES)], cell_data={"a": [tags]}).write(tmp_path / "a.vtu")
    mesh = read_mesh(Geometry(mesh="a.vtu"), ["-1", "1"], tmp_path)
    np.testing.assert_array_equal(mesh.materials, tags > 0)


def test_names_keep_their_signs():
    apart = ["1", "-1", "x", "x-", "-x", "x+", "t 5", "t -5", "0", "10"]
    assert len(set(map(fold, apart))) == len(apart)
    for names in (["-1", "-01", "−1"], ["0", "-0", "00"], ["Set-1", "set_1", "SET 1", "set - 1"]):
        assert len(set(map(fold, names))) == 1


def two_blocks(points, cubes, shift):
    both = np.vstack([HALF, points + shift])
    return deck(both, np.vstack([HALF_CUBES, cubes + len(HALF)]), start=101)


FINE, FINE_CUBES = bar(3, 3, 3)
ONE_SPLIT = deck(elements=np.vstack([CUBES[1:], *(CUBES[:1, order] for order in WEDGES)]))
MANY, MANY_CUBES = bar(12, 12, 12)
WARNED = [
    ("a.inp", two_blocks(HALF, HALF_CUBES, [2, 0, 0]), "cell 105 .* not connected.* merge"),
    ("a.inp", two_blocks(FINE * 2 / 3, FINE_CUBES, [2, 0, 0]), "cell 105 .* not connected"),
    ("a.inp", two_blocks(HALF, HALF_CUBES, [0.5, 0.5, 0.5]), "2 pieces: cell 109"),
    ("a.inp", ONE_SPLIT, "cell 16 .* repeats a node"),
    ("a.inp", deck(moved([1, 1], [0.4, 0.4], FLAT), SQUARES, "CPE4"), "cell 1 .* tangled"),
    ("a.inp", deck(moved([1, 1, 1], [2.2, 1, 1], MANY), MANY_CUBES), "cell 145 .* tangled"),
    ("a.inp", deck() + "*Tie, name=A\nB, C\n*Equation\n2\n", r"not \*EQUATION, \*TIE"),
    ("a.inp", "*Node\n3, 0., 0., 9.\n" + deck(), "node 3 is given twice; .* used$"),
    ("a.inp", deck() + "*Elset, elset=A\n1, 99\n", "set A has members that are not"),
    ("a.inp", "*Part, name=Spare\n*End Part\n" + cae(), "SPARE has no"),
    (
        "a.inp",
        deck() + "*Node\n99, 9., 9., 9.\n*Element, type=S3\n70, 1, 2, 99\n",
        "cell 70, a tri",
    ),
    (
        "a.inp",
        deck() + "*Element, type=T3D2, elset=Rod\n70, 1, 2\n*Solid Section, elset=Rod\n",
        "ROD add no",
    ),
    ("a.bdf", BULK + "CQUAD4,50,7,1,2,7,6\nPSHELL,7,1,0.1\n", "PSHELL adds no"),
    ("a.bdf", BULK + "RBE2,1,1,123,2\nCROD,50,7,1,2\n", "1 RBE2, 1 CROD"),
]


@pytest.mark.parametrize(("name", "text", "said"), WARNED, ids=[case[2] for case in WARNED])
def test_what_may_be_meant_draws_a_warning(read, name, text, said):
    assert re.search(said, read(name, text).warning)


FAN = np.array([(0, 0), (4, 0), (4, 2), (0, 2), (2, 1.0)])
REFUSED = [
    (
        "a.inp",
        deck(elements=np.vstack([CUBES[:, o] for o in WEDGES]), start=7),
        "cell 7 .* repeats",
    ),
    ("a.inp", deck(FAN, np.array([[0, 1, 2, 4], [2, 3, 0, 4]]), "CPE4"), "shares two facets"),
    ("a.inp", deck(moved([2, 1, 1], [3.9, 1, 1]), start=11), "cell 19 .* tangled"),
    ("a.inp", deck(moved([2, 1, 1], [3.9, 1.1, 1.2]), TETS, "C3D4"), "overlaps a neighbour"),
    ("a.inp", deck(moved([2, 1, 1], [3, 1, 1]), TETS, "C3D4"), "no volume"),
    ("a.vtu", vtu((POINTS, CUBES[:, [0, 1, 3, 2, 4, 5, 7, 6]], 12)), "cell 0 .* remesh"),
    ("a.vtu", vtu((POINTS, CUBES, 12), (POINTS, CUBES, 6)), "VTK type 6"),
    ("a.inp", deck(POINTS[:-1]), "element 16 refers to node 45"),
    ("a.inp", deck() + "*Nset, nset=A\nB\n", "names B, which is no earlier set"),
    ("a.bdf", card("GRDSET", "", 1) + BULK, "local coordinate system"),
    ("a.bdf", BULK + card("CHEXA", 17, 1, 1, 2, 3), "CHEXA 17 has 3 nodes"),
    ("a.bdf", BULK + card("CQUADX", 17, 1, 1, 2, 3, 4), "CQUADX cards are not read"),
    ("a.bdf", BULK + "=,*1,=,*1.\n", "= cards are not read"),
]


@pytest.mark.parametrize(("name", "text", "said"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_cannot_be_solved_is_refused(read, name, text, said):
    with pytest.raises(CaseError, match=said):
        read(name, text)


def test_mirrored_cells_are_no_fault(read):
    cubes = np.where(np.arange(16)[:, None] % 3, CUBES, CUBES[:, [4, 5, 6, 7, 0, 1, 2, 3]])
    assert read("a.inp", deck(elements=cubes)).warning is None


@pytest.mark.parametrize("name", ["22", "22_binary", "41", "41_binary"])
def test_gmsh_elements_keep_their_numbers(name):
    blocks = read_gmsh(DATA / f"bar_{name}.msh").blocks
    numbers = np.unique(np.concatenate([block.numbers for block in blocks]))
    np.testing.assert_array_equal(numbers, 1 + np.arange(len(numbers)))
    assert len(numbers) > 86


def test_a_bad_gmsh_cell_goes_by_its_number(read):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 2 0 0\n$EndNodes\n"
    cells = "$Elements\n2\n40 2 2 1 1 1 2 3\n77 2 2 1 1 1 2 4\n$EndElements\n"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{cells}"
    with pytest.raises(CaseError, match=r"cell 77 at \(1, 0\) is degenerate"):
        read("a.msh", text)
    with pytest.raises(CaseError, match="more than it announces"):
        read("a.msh", text.replace("$Elements\n2", "$Elements\n1"))
