"""Meshes from Abaqus, VTK, Salome and Nastran, and cells of 8 and 20 nodes."""

import subprocess
import sys

import meshio
import numpy as np
import pytest

from command import EDITS, read_mesh
from dolfinx_slod._cli.case.schema import Geometry
from dolfinx_slod._cli.errors import CaseError

pytestmark = pytest.mark.serial

POINTS = np.array([[i, j, 0] for j in range(2) for i in range(3)], dtype=float)
CELLS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])
ABAQUS = """\
*Heading
** two blocks of nodes, and sets given in every way
*Part, name=Bar
*Node, nset=low
10, 0., 0.
11, 1., 0.
12, 2., 0.
*NODE
13, 0., 1., 0.
14, 1., 1., 0.
15, 2., 1., 0.
*Element, type=cpe4r
7, 10, 11,
   14, 13
*Element, type=CPS4, elset=Part2
8, 11, 12, 15, 14
*Elset, elset=Soft, generate
7, 7, 1
*Elset, elset="Hard part"
part2,
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Nset, nset=End, instance=Bar-1
12, 15
*End Assembly
*Step
*Node Output
U, RF
"""
NASTRAN = """\
$ fixed and free fields
GRID    1               0.      0.      0.
grid,2,,1.,0.,0.
GRID,3,,2.,0.,0.
GRID,4,,0.,1.,0.
GRID,5,,1.,1.,0.
GRID,6,,2.,1.,0.
CQUAD4  1       4       1       2       5       4
CQUAD4,2,9,2,3,6,5
"""


def read(path, materials):
    """Checks that the bar has two cells, with the second material from x = 1 on."""
    mesh = read_mesh(Geometry(mesh=path.name), materials, path.parent)
    np.testing.assert_array_equal(mesh.points[mesh.cells], POINTS[CELLS, :2])
    assert mesh.materials.tolist() == [0, 1]
    return {str(group): mesh.points[group.members.ravel()].tolist() for group in mesh.groups}


def vtk(path, **options):
    data = {"region": [[4, 9]], "stress": [[0.5, 1.5]]}
    meshio.Mesh(POINTS, [("quad", CELLS)], cell_data=data).write(path, **options)


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["a.inp", "a.bdf", "a.vtk", "a.vtu"])
def test_text_is_read_alike_however_it_was_saved(tmp_path, name, edit):
    path = tmp_path / name
    if "vt" in name:
        vtk(path, binary=False)
    path.write_bytes(EDITS[edit]({"a.inp": ABAQUS, "a.bdf": NASTRAN}.get(name) or path.read_text()))
    sets = read(path, ["soft", "hard part"] if name == "a.inp" else ["4", "9"])
    assert sets == (
        {"END": [[2, 0], [2, 1]], "LOW": [[0, 0], [1, 0], [2, 0]]} if name == "a.inp" else {}
    )


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu"])
def test_binary_vtk(tmp_path, name):
    vtk(tmp_path / name)
    assert read(tmp_path / name, ["4", "9"]) == {}


def test_the_groups_of_a_med_file(tmp_path):
    script = f"""import meshio
cells, tags = [("quad", {CELLS.tolist()}), ("line", [[2, 5]])], {{"cell_tags": [[-1, -2], [-3]]}}
mesh = meshio.Mesh({POINTS.tolist()}, cells, cell_data=tags)
mesh.cell_tags = {{-1: ["soft", "body"], -2: ["hard", "body"], -3: ["end"]}}
mesh.write("a.med")"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert read(tmp_path / "a.med", ["soft", "hard"]) == {"end": [[2, 0], [2, 1]]}


def test_an_abaqus_deck_in_two_files(tmp_path):
    head, _, tail = ABAQUS.partition("*NODE")
    (tmp_path / "nodes.inp").write_text(head)
    (tmp_path / "a.inp").write_text(f"*Include, input=nodes.inp\n*NODE{tail}")
    assert "END" in read(tmp_path / "a.inp", ["soft", "default"])


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.inp", ABAQUS.replace("*NODE", "*System\n5., 0., 0.\n*NODE"), "SYSTEM moves"),
        ("a.inp", ABAQUS.replace("CPS4", "CAX4"), "CAX4 are not read"),
        ("a.inp", ABAQUS.replace("14, 1., 1.,", "14, 1,0, 1,0,"), "decimals with points"),
        ("a.inp", ABAQUS.replace("15, 14", "15"), "a.inp: not a whole abaqus mesh"),
        ("a.bdf", NASTRAN.replace("GRID,3,,", "GRID,3,2,"), "local coordinate system"),
        ("a.stl", "solid a", "STL .*Gmsh"),
    ],
    ids=lambda value: value[:20],
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(CaseError, match=said):
        read(tmp_path / name, ["default"])


def test_cells_of_twenty_nodes_keep_their_curved_shape(tmp_path):
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat([0, 1], 4)[
        :, None
    ] * [0, 0, 1]
    edges = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 0),
        (4, 5),
        (5, 6),
        (6, 7),
        (7, 4),
        (0, 4),
        (1, 5),
        (2, 6),
        (3, 7),
    ]
    faces = [
        [0, 0.5, 0.5],
        [1, 0.5, 0.5],
        [0.5, 0, 0.5],
        [0.5, 1, 0.5],
        [0.5, 0.5, 0],
        [0.5, 0.5, 1],
    ]
    one = np.vstack([corners, corners[edges].mean(axis=1), faces, [0.5] * 3])
    x = np.array([one, np.add(one, [1, 0, 0])])
    x += 0.1 * np.roll(x, 1, axis=2) ** 2
    points, cells = np.unique(x[:, :20].reshape(-1, 3), axis=0, return_inverse=True)
    meshio.Mesh(points, [("hexahedron20", cells.reshape(2, 20))]).write(tmp_path / "a.vtu")
    mesh = read_mesh(Geometry(mesh="a.vtu"), ["default"], tmp_path)
    np.testing.assert_allclose(mesh.points[mesh.cells], x, atol=1e-14)
    assert (mesh.cells.shape[1], len(mesh.points)) == (27, 45)
