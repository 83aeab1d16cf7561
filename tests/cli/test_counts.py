"""A count in a mesh file is checked before it is believed, and large numbers take no memory."""

import meshio
import numpy as np
import pytest

from bars import CUBES, POINTS, bar, cae, deck, gmsh, grid, legacy, medit, words, xdmf
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._io import abaqus_sets

pytestmark = pytest.mark.serial

HEAD = "# vtk DataFile Version 3.0\n\nASCII\nDATASET {}\nDIMENSIONS {}\n"
AXES = "".join(
    f"{a}_COORDINATES {n} int\n{words(range(n))}\n" for a, n in zip("XYZ", (5, 3, 3), strict=True)
)
SPARSE = [*range(1, 45), 9 * 10**14]
BARS = {
    "sparse 2.2.msh": gmsh("2.2", SPARSE),
    "sparse 4.1.msh": gmsh("4.1", SPARSE),
    "points.vtk": HEAD.format("STRUCTURED_POINTS", "5 3 3") + "ORIGIN 0 0 0\nSPACING 1 1 1\n",
    "lines.vtk": HEAD.format("RECTILINEAR_GRID", "5 3 3") + AXES,
    "grid.vtk": HEAD.format("STRUCTURED_GRID", "5 3 3") + f"POINTS 45 float\n{words(POINTS)}\n",
    "one line.vtk": legacy("POINT_DATA 45\nNORMALS n float\n" + words(POINTS)).replace("\nC", " C"),
    "metadata.vtk": legacy(
        f"POINT_DATA 45\nVECTORS v float\n{words(POINTS)}\nMETADATA\nCOMPONENT_NAMES\n\ny\n\n\n"
        "FIELD notes 1\nInfo 1 2 string\nA%20b\n\n"
    ),
    "hints.mesh": medit().replace("\n", " ").replace("End", "RequiredVertices 99999999999 End"),
}


@pytest.mark.parametrize("name", BARS)
def test_the_whole_bar_is_read(read, name):
    mesh = read(name, BARS[name])
    assert sorted(mesh.points[mesh.cells].tolist()) == sorted(POINTS[CUBES].tolist())
    assert mesh.warning is None


PARTS = "".join(f"*Instance, name=I{k}, part=Big\n*End Instance\n" for k in range(9000))
DOLFIN = '<dolfin><mesh celltype="triangle" dim="2"><vertices size="9"/></mesh></dolfin>'
REFUSED = [
    ("a.vtk", HEAD.format("STRUCTURED_POINTS", "600 600 600"), "over the limit.*geometry.image"),
    ("a.vtk", legacy().replace("POINTS 45", "POINTS 9000000000"), "over the limit"),
    ("a.vtk", legacy().replace("POINTS 45", "POINTS 46"), "POINTS announces 138 values.* 135"),
    ("a.vtk", legacy().replace("POINTS 45", "POINTS -1"), "POINTS announces -3"),
    ("a.vtk", legacy().replace("POINTS 45", "POINTS 44"), "longer than its count"),
    ("a.vtk", legacy().replace("16 144", f"16 {10**30}"), "CELLS announces"),
    ("a.vtk", legacy().replace("144\n8", "144\n9999999999"), "1 CELLS but 16 CELL_TYPES"),
    ("a.vtk", legacy(f"CELL_DATA {10**12}\nSCALARS a int\n1\n"), "SCALARS a announces"),
    ("a.vtk", legacy("CELL_DATA 1\nSCALARS a int\n1\n"), "1 values for 16 cells"),
    ("a.vtk", legacy(f"FIELD a {10**12}\n"), "fewer arrays"),
    ("a.vtk", legacy(kind=10), "tetra with 8 nodes"),
    ("a.mesh", medit().replace("\n45\n", "\n2000000000\n"), "over the limit"),
    ("a.mesh", medit().replace("\n16\n", "\n16000000\n"), "Hexahedra announces"),
    ("a.mesh", medit().replace("\n16\n", "\n15\n"), "more Hexahedra than the 15"),
    ("a.msh", gmsh().replace("\n45\n", "\n30000000\n"), "Nodes announces"),
    ("a.msh", gmsh("4.1").replace("7 5 16", f"7 5 {10**12}"), "Elements announces"),
    ("a.msh", gmsh(numbers=[*range(1, 45), 2**62]), "renumber"),
    ("a.xdmf", xdmf(grid()).replace('"16 8"', '"16000 8"'), "DataItem announces"),
    ("a.xdmf", xdmf(grid(CUBES.ravel()[:-1])), "not rows of 8"),
    ("a.inp", f"*Part, name=Big\n{deck(*bar(15, 15, 15))}*End Part\n{PARTS}", "fewer instances"),
    ("a.inp", cae() + "*Include, input=a.inp\n", "circle"),
    ("a.xml", DOLFIN, "9 vertices, but has 0"),
    ("a.off", "OFF\n", "ends before"),
    ("a.ply", "ply\nformat ascii 1.0\n", "ends before"),
    ("a.mdpa", "Begin Nodes\n1 0 0 0\n", "ends before"),
    ("a.tec", "TITLE = a\n", "cut short|not a whole"),
]


@pytest.mark.parametrize(("name", "text", "said"), REFUSED, ids=[c[0] + c[2] for c in REFUSED])
def test_a_wrong_count_is_refused_by_name(read, name, text, said):
    with pytest.raises(CaseError, match=said):
        read(name, text)


@pytest.mark.parametrize(
    ("name", "options", "count", "wrong"),
    [
        ("a.meshb", {}, np.int64(45).tobytes(), np.int64(30_000_000).tobytes()),
        ("a.vtk", {}, b"POINTS 45", b"POINTS 30000000"),
        ("a.vtk", {"file_format": "vtk42"}, b"CELLS 16 144", b"CELLS 16 99999999999"),
    ],
)
def test_binary_files_are_measured_too(read, tmp_path, name, options, count, wrong):
    mesh = meshio.Mesh(POINTS, [("hexahedron", CUBES)], cell_data={"a": [np.arange(16) // 8]})
    mesh.write(tmp_path / name, **options)
    data = (tmp_path / name).read_bytes()
    assert read(name, data, ["0", "1"]).materials.tolist() == [0] * 8 + [1] * 8
    with pytest.raises(CaseError, match="announces"):
        read(name, data.replace(count, wrong, 1))


def test_includes_that_multiply_are_refused(read, tmp_path):
    for k in range(7):
        (tmp_path / f"{k}.inp").write_text(f"*Include, input={k + 1}.inp\n" * 50)
    (tmp_path / "7.inp").write_text("1, 2\n")
    with pytest.raises(CaseError, match="repeat files"):
        read("a.inp", deck() + "*Include, input=0.inp\n")


def test_sets_that_repeat_the_mesh_without_end_are_refused(read, monkeypatch):
    monkeypatch.setattr(abaqus_sets, "MAX_NODES", 100)
    copies = "".join(f"*Elset, elset=S{k}\nAll\n" for k in range(30))
    with pytest.raises(CaseError, match="sets repeat the mesh"):
        read("a.inp", deck(kind="C3D8, elset=All") + copies)
