"""Markers and fixtures, and what it takes to run pytest under MPI."""

import gc
import os
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import pytest

COMM = MPI.COMM_WORLD


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if COMM.rank > 0:  # One report is enough.
        config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_exception_interact(node, report):
    """End a parallel run at the first failure: the other ranks may be waiting for this one.

    A test that hangs is ended by faulthandler_timeout, in pyproject.toml.
    """
    if COMM.size > 1:
        message = f"\nFAILED on rank {COMM.rank}: {node.nodeid}\n{report.longreprtext}\n"
        with node.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(message, file=sys.stderr, flush=True)
            # Not MPI_Abort, which can take the launcher down before it has passed the text on.
            os._exit(1)


@pytest.fixture(autouse=True)
def _ranks_finish_together():
    yield
    if COMM.size > 1:
        # Collected PETSc objects keep their communicators until all ranks clean up at once.
        gc.collect()
        PETSc.garbage_cleanup()
        COMM.barrier()


@pytest.fixture(scope="session", autouse=True)
def _imports_are_not_garbage():
    """Keep the collection after each test from walking through all imported modules."""
    gc.freeze()


@pytest.fixture
def shared_tmp_path(tmp_path_factory) -> Path:
    """A new folder, the same on every rank."""
    return COMM.bcast(tmp_path_factory.mktemp("shared") if COMM.rank == 0 else None)


@pytest.fixture
def read(tmp_path):
    """Writes a mesh file, and reads it as the command does."""
    from command import read_mesh
    from dolfinx_slod._cli.case.schema import Geometry

    def create(name, text, materials=("default",), plane=None, **keys):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_mesh(Geometry(mesh=name, **keys), list(materials), tmp_path, plane)

    return create


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder of real microstructures and meshes, which the project does not ship."""
    parent = os.environ.get("DOLFINX_SLOD_SHARED")
    if not parent:
        pytest.skip("set DOLFINX_SLOD_SHARED to the folder that holds data/")
    return Path(parent) / "data"
