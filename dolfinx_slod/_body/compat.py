"""All that depends on the version and the build of dolfinx."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dolfinx import fem

_HOW_TO_INSTALL = (
    "Use the Docker image dolfinx/dolfinx:v0.11.0, conda-forge's fenics-dolfinx=0.11, or, on "
    "x86-64 Linux, `pip install 'dolfinx-solver-real>=0.11,<0.12'`."
)


def require_dolfinx() -> None:
    """Raise an ImportError that says what to install, unless a fitting dolfinx is there."""
    missing = [
        name for name in ("dolfinx", "mpi4py", "petsc4py", "slepc4py") if not find_spec(name)
    ]
    if missing:
        raise ImportError(
            f"dolfinx-slod needs dolfinx 0.11 with PETSc and SLEPc, but {', '.join(missing)} "
            f"cannot be found. {_HOW_TO_INSTALL}"
        )
    from mpi4py import MPI  # noqa: F401

    import dolfinx

    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(
            f"dolfinx-slod needs dolfinx 0.11, but found {dolfinx.__version__}. {_HOW_TO_INSTALL}"
        )


def acts_on(bc: "fem.DirichletBC", V: "fem.FunctionSpace") -> bool:
    """Whether a condition is on ``V`` or a subspace. A condition exposes only its C++ space."""
    return V._cpp_object.contains(bc.function_space)


def fits(bc: "fem.DirichletBC", V: "fem.FunctionSpace") -> bool:
    """Whether a condition is on ``V``, on a copy of it, or on a subspace of either."""
    sizes = {
        (d.index_map.size_global, d.index_map_bs) for d in (bc.function_space.dofmap, V.dofmap)
    }
    return bc.function_space.mesh is V.mesh._cpp_object and len(sizes) == 1


def cpp_graph(rows: Any) -> Any:
    """An adjacency list of 32-bit rows, in the form in which a partitioner must return it."""
    from dolfinx.graph import adjacencylist

    return adjacencylist(rows)._cpp_object
