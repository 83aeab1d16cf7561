"""Each layer imports only those above it."""

import ast
from pathlib import Path

import pytest

import dolfinx_slod as slod

pytestmark = pytest.mark.serial

PACKAGE = Path(slod.__file__).parent
LAYERS = ["_errors", "_local", "_fem", "_fine", "_space", "_solvers", "_helpers", "plot", "_cli"]
CORE = LAYERS[1:6]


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


def test_the_local_algebra_knows_nothing_of_fenics():
    used = {module[0] for _, module, _ in imports("_local")}
    assert "numpy" in used
    assert used.isdisjoint({"dolfinx", "ufl", "basix", "mpi4py", "petsc4py", "slepc4py"})


@pytest.mark.parametrize("layer", LAYERS[6:])
def test_clients_take_only_public_names_and_communication_from_the_core(layer):
    private = [
        (file, name)
        for file, module, name in imports(layer)
        if module[0] == "dolfinx_slod" and set(module[1:2]) & set(CORE)
        if name not in slod.__all__ and module[1:] != ["_fem", "comm"]
    ]
    assert private == []
