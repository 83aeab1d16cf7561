"""Each layer imports only those above it."""

import ast
from pathlib import Path

import pytest

import dolfinx_slod as slod

pytestmark = pytest.mark.serial

PACKAGE = Path(slod.__file__).parent
ALGEBRA = ["_kernels", "_method"]
CLIENTS = ["_io", "io", "_physics", "_comparison", "_pictures", "plot", "_cli"]
LAYERS = [
    "_errors",
    *ALGEBRA,
    "_parallel",
    "_body",
    "_fine",
    "_patches",
    "_space",
    "_reduced",
    "_solvers",
    *CLIENTS,
]


def imports(layer):
    """Each file of a layer, with each module that it imports and a name that it takes from it."""
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split("."), None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, node.module.split("."), alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_no_layer_imports_from_below(layer):
    allowed = [[name] for name in LAYERS[: LAYERS.index(layer) + 1]]
    ours = [(file, module) for file, module, _ in imports(layer) if module[0] == "dolfinx_slod"]
    assert [(file, module) for file, module in ours if module[1:2] not in allowed] == []


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} < set(LAYERS)


@pytest.mark.parametrize("layer", ALGEBRA)
def test_the_local_algebra_knows_nothing_of_fenics(layer):
    used = {module[0] for _, module, _ in imports(layer)}
    assert "numpy" in used
    assert used.isdisjoint({"dolfinx", "ufl", "basix", "mpi4py", "petsc4py", "slepc4py"})


@pytest.mark.parametrize("layer", CLIENTS)
def test_clients_take_only_public_names_from_the_method_the_space_and_the_solvers(layer):
    private = [
        (file, name)
        for file, module, name in imports(layer)
        if module[0] == "dolfinx_slod"
        and set(module[1:2]) & {"_method", "_space", "_reduced", "_solvers"}
        if name not in slod.__all__
        # The coupled problems have solvers of their own, which see a space as the others do.
        if (layer, name) not in (("_physics", "Levels"), ("_physics", "levels_of"))
    ]
    assert private == []


def test_the_command_uses_the_public_api_but_for_these():
    allowed = {
        # One error on all ranks; and names as people type them, which the readers match too.
        *("collective", "fold", "listing", "suggest"),
        # The box of a mesh, and the sides of a sample whose outer layer may be pores.
        *("bounding_box", "Side"),
        # The pieces of solid that the supports of a case hold, where voxel_mesh knows only sides.
        *("Pieces", "pin_mechanisms"),
        # fine_solution and fine_modes, with the steps and the route for the report.
        *("ExactProblem", "exact_modes"),
        # The marks on the picture.
        "project",
    }
    ours = [(module, name) for _, module, name in imports("_cli") if module[0] == "dolfinx_slod"]
    private = {name for module, name in ours if module[1:2] not in ([], ["_cli"], ["io"], ["plot"])}
    assert private == allowed


def test_solvers_see_a_space_only_through_its_interface():
    used = [module for layer in ("_reduced", "_solvers") for _, module, _ in imports(layer)]
    taken = {module[2] for module in used if module[1:2] == ["_space"]}
    assert taken == {"coarse_space", "create", "for_waves", "levels", "options"}
    inner = {"_system", "_live", "assembly", "construction"}
    reaching = [
        (path.name, node.attr)
        for path in PACKAGE.rglob("*.py")
        if "_space" not in path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in inner
    ]
    assert reaching == []


@pytest.mark.parametrize(
    "call",
    [
        "KSP().create(A",
        "ksp.solve(",
        "ksp.matSolve",
        "EPS()",
        '"mumps"',
        "def bounding_box",
        "type Load ",
    ],
)
def test_there_is_one_of_each(call):
    homes = {path.parent.name for path in PACKAGE.rglob("*.py") if call in path.read_text()}
    assert homes in ({"_parallel"}, {"_body"})


def test_only_compat_reaches_the_cpp_objects_of_dolfinx():
    homes = [path.name for path in PACKAGE.rglob("*.py") if "_cpp_object" in path.read_text()]
    assert homes == ["compat.py"]
