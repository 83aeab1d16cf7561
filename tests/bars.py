"""A bar of 4 x 2 x 2 cubes and a plate of 4 x 2 squares, as the text of mesh files."""

import numpy as np


def bar(nx=4, ny=2, nz=2):
    """Points and unit cubes."""
    points = np.array([p[::-1] for p in np.ndindex(nz + 1, ny + 1, nx + 1)], float)
    corners = np.array([(a, b, c) for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))])
    steps = [1, nx + 1, (nx + 1) * (ny + 1)]
    return points, np.array([(corners + cube) @ steps for cube in np.ndindex(nx, ny, nz)])


POINTS, CUBES = bar()
FLAT, SQUARES = POINTS[:15, :2], CUBES[::2, :4]
WEDGES = [0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]


def rows(table, start=1):
    return "".join(f"{k}, {str(row)[1:-1]}\n" for k, row in enumerate(table.tolist(), start))


def deck(points=POINTS, elements=CUBES, kind="C3D8R", start=1):
    return f"*Node\n{rows(points)}*Element, type={kind}\n{rows(elements + 1, start)}"


def cae(part="", placement="", assembly=""):
    instance = f"*Instance, name=Bar-1, part=Bar\n{placement}*End Instance\n"
    return (
        f"*Part, name=Bar\n{deck()}{part}*End Part\n*Assembly\n{instance}{assembly}*End Assembly\n"
    )


def card(name, *fields, width=8):
    return f"{name:8}" + "".join(f"{field:>{width}}" for field in fields) + "\n"


GRIDS = "".join(card("GRID", k, "", *p) for k, p in enumerate(POINTS.tolist(), 1))
HEXAS = [card("CHEXA", k, 1, *c[:6]) + card("", *c[6:]) for k, c in enumerate(CUBES + 1, 1)]
BULK = GRIDS + "".join(HEXAS)


def group(mesh, name):
    (found,) = (group for group in mesh.groups if group.is_called(name))
    return mesh.points[np.unique(found.members)]


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def legacy(data="", points=POINTS, cells=CUBES, kind=12):
    count, listed = len(cells), np.insert(cells, 0, cells.shape[1], axis=1)
    head = "# vtk DataFile Version 4.2\nbar\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    return (
        f"{head}POINTS {len(points)} double\n{words(points)}\nCELLS {count} {listed.size}\n"
        f"{words(listed)}\nCELL_TYPES {count}\n{words([kind] * count)}\n{data}"
    )


def item(values, flat=False):
    shape = words(np.size(values) if flat else np.shape(values))
    return f'<DataItem Format="XML" Dimensions="{shape}">{words(values)}</DataItem>'


def grid(cells=CUBES, kind="Hexahedron", flat=False, **attributes):
    text = f'<Geometry GeometryType="XYZ">{item(POINTS, flat)}</Geometry>'
    text += f'<Topology TopologyType="{kind}">{item(cells, flat)}</Topology>'
    for name, values in attributes.items():
        text += f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'
    return f"<Grid>{text}</Grid>"


def xdmf(*grids):
    return f'<Xdmf Version="3.0"><Domain>{"".join(grids)}</Domain></Xdmf>'


def gmsh(version="2.2", numbers=range(1, 46), more=""):
    """The bar in physical group 1. In format 2.2, its first four cubes are entity 7."""
    cubes = list(enumerate(np.array(numbers)[CUBES], 1))
    if version == "2.2":
        nodes = "45\n" + "".join(f"{n} {words(p)}\n" for n, p in zip(numbers, POINTS, strict=True))
        cells = "16\n" + "".join(f"{k} 5 2 1 {7 + (k > 4)} {words(c)}\n" for k, c in cubes)
    else:
        nodes = f"1 45 1 {max(numbers)}\n3 7 0 45\n{words(numbers)}\n{words(POINTS)}\n"
        cells = "1 16 1 16\n3 7 5 16\n" + "".join(f"{k} {words(c)}\n" for k, c in cubes)
    head = f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n"
    return f"{head}$Nodes\n{nodes}$EndNodes\n$Elements\n{cells}$EndElements\n{more}"


def medit(tags=1):
    nodes, cells = np.c_[POINTS, np.zeros(45)], np.c_[CUBES + 1, np.broadcast_to(tags, 16)]
    head = "MeshVersionFormatted 2\nDimension 3\n"
    return f"{head}Vertices\n45\n{words(nodes)}\nHexahedra\n16\n{words(cells)}\nEnd\n"
