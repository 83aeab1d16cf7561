"""Saved spaces: they load anywhere, and only for the problem that they were built for."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_slod as slod
from dolfinx_slod._space.storage import writing
from problems import box_mesh, diffusion, elasticity, support

COMM = MPI.COMM_WORLD
# Written on 2 ranks from pulled_plate(), with one layer. It must load for ever: never replace it.
VERSION_1 = Path(__file__).parents[1] / "data" / "space_version_1.slod"
VERSION_2 = VERSION_1.with_name("space_version_2.slod")  # Likewise.
VERSION_3 = VERSION_1.with_name("space_version_3.slod")  # Likewise, from a bar on the half mesh.


def pulled_plate(shape=(15, 6), **options):
    image = 1.0 + np.add.outer(7 * np.arange(15), 3 * np.arange(6)) % 11
    problem = elasticity(shape, image=image, clamped=["xmin"], **options)
    problem.bcs.append(support(problem.V, "xmax", 0.01, component=0))
    problem.L = slod.eigenstrain_load(problem.V, problem.material, 0.02)
    return problem


def build(problem, **options):
    return problem.space((5, 2), loads=[problem.L], **{"oversampling": 2, **options})


def load(path, problem):
    return slod.load_coarse_space(path, problem.a, bcs=problem.bcs)


@pytest.fixture
def copy(shared_tmp_path):
    """Makes a file from the bytes of the version 1 file."""

    def write(change=lambda data: data):
        if COMM.rank == 0:
            (shared_tmp_path / "my späce").write_bytes(change(VERSION_1.read_bytes()))
        COMM.barrier()
        return shared_tmp_path / "my späce"

    return write


@pytest.mark.three_ranks
def test_version_1_loads_on_any_number_of_ranks():
    problem = pulled_plate()
    W = load(VERSION_1, problem)
    assert (W.dim, W.method, W.oversampling, W.coarse_mesh.boxes) == (53, "enriched", 1, (5, 2))
    assert problem.error(problem.galerkin(W)) == pytest.approx(1.885812e-02, rel=1e-5)


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [{"oversampling": "auto", "degree": 1}, {"method": "slod"}])
@pytest.mark.parametrize("on", [{}, {"simplex": True, "degree": 2}])
def test_a_round_trip_to_one_rank_and_an_update_there(on, options, shared_tmp_path):
    problem, path = pulled_plate(**on), shared_tmp_path / "space"
    W = build(problem, **options)
    W.save(path)
    alone = pulled_plate(comm=MPI.COMM_SELF, **on)
    loaded = load(path, alone)
    assert loaded.stiffness.norm() == pytest.approx(W.stiffness.norm(), rel=1e-12)
    assert loaded.companion_gram_min() == pytest.approx(W.companion_gram_min(), rel=1e-5)
    assert alone.error(alone.galerkin(loaded)) == pytest.approx(
        problem.error(problem.galerkin(W)), abs=1e-10
    )
    alone.coefficient.x.array[:] *= 2
    assert loaded.update() > 0
    assert loaded.stiffness.norm() == pytest.approx(build(alone, **options).stiffness.norm())


@pytest.mark.three_ranks
def test_version_1_saves_again_and_updates_to_a_new_space(shared_tmp_path):
    problem = pulled_plate()
    load(VERSION_1, problem).save(shared_tmp_path / "again")
    W = load(shared_tmp_path / "again", problem)
    assert problem.error(problem.galerkin(W)) == pytest.approx(1.885812e-02, rel=1e-5)
    problem.coefficient.x.array[:] *= 2
    assert W.update() == 10
    assert W.stiffness.norm() == pytest.approx(build(problem, oversampling=1).stiffness.norm())


@pytest.mark.three_ranks
def test_version_2_loads_on_any_number_of_ranks_and_updates():
    problem = pulled_plate()
    W = load(VERSION_2, problem)
    assert (W.dim, W.method, W.oversampling) == (61, "enriched", 1)
    assert problem.error(problem.galerkin(W)) == pytest.approx(2.055075e-02, rel=1e-5)
    problem.coefficient.x.array[:] *= 2
    assert W.update() == 10
    assert W.stiffness.norm() == pytest.approx(build(problem, oversampling=1).stiffness.norm())


@pytest.mark.three_ranks
def test_version_3_loads_on_any_number_of_ranks_and_stays_on_the_half_mesh():
    image = 1.0 + np.indices((16, 4, 4)).T.dot([7, 3, 5]).T % 11
    problem = diffusion((16, 4, 4), image=image, clamped=["xmin"], size=(4, 1, 1))
    W = load(VERSION_3, problem)
    assert (W.dim, W.exact_patches) == (5, False)
    assert problem.error(problem.galerkin(W)) == pytest.approx(1.688659e-02, rel=1e-5)
    problem.coefficient.x.array[:] *= 2
    assert (W.update(), W.exact_patches) == (4, False)


def other_material():
    problem = pulled_plate()
    if COMM.rank == 0:
        problem.coefficient.x.array[0] *= 1 + 1e-6
    return problem


def other_supports():
    problem = pulled_plate()
    problem.bcs[1] = support(problem.V, "xmax", 0.01, component=1)
    return problem


def moved_inside():
    mesh = box_mesh((15, 6))
    mesh.geometry.x[:, 0] **= 1.01
    return pulled_plate(mesh=mesh)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: pulled_plate((30, 6)), "another mesh"),
        (lambda: pulled_plate(size=(2, 2)), "another mesh"),
        (moved_inside, "another mesh"),
        (lambda: pulled_plate(degree=2), "another element"),
        (lambda: pulled_plate(nu=0.31), "another material"),
        (other_material, "another material"),
        (other_supports, "other supports"),
    ],
)
def test_a_file_for_another_problem(make, cause):
    with pytest.raises(slod.SLODError, match=cause):
        load(VERSION_1, make())


def flip(at):
    return lambda data: data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:100], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data + b"\0", "corrupted"),
        *((flip(at), "corrupted") for at in (3, 30, 400, 600, 9000, -1)),
        (lambda data: data.replace(b'"format_version": 1', b'"format_version": 4'), "newer"),
        (lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'), "corrupted"),
        (lambda data: b"PK" * 999, "not a saved coarse space"),
    ],
)
def test_a_damaged_or_newer_file(copy, change, cause):
    with pytest.raises(slod.SLODError, match=cause):
        load(copy(change), pulled_plate())


def test_missing_files_and_folders(shared_tmp_path):
    problem = pulled_plate()
    with pytest.raises(slod.SLODError, match="Cannot read"):
        load(shared_tmp_path / "nothing", problem)
    with pytest.raises(slod.SLODError, match="Cannot write"):
        load(VERSION_1, problem).save(shared_tmp_path / "no" / "folder")


def test_an_interrupted_save_leaves_the_earlier_file(copy, monkeypatch):
    def fail(path):
        raise OSError(28, "No space left on device")

    path = copy()
    monkeypatch.setattr(writing, "seal", fail)
    with pytest.raises(slod.SLODError, match="No space left"):
        build(pulled_plate(), method="lod").save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.serial
def test_saving_keeps_permissions_and_explains_a_bad_path(tmp_path):
    W, path = load(VERSION_2, pulled_plate()), tmp_path / "space.slod"
    W.save(path)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        W.save(path)
        assert path.stat().st_mode & 0o777 == mode
    (tmp_path / "loop").symlink_to("loop")
    for name in ("x" * 300, "a\0b", "loop", "space.slod/inside", "."):
        with pytest.raises(slod.SLODError, match="Cannot"):
            W.save(f"{tmp_path}/{name}")
        with pytest.raises(slod.SLODError, match="Cannot"):
            load(f"{tmp_path}/{name}", pulled_plate())
    assert sorted(file.name for file in tmp_path.iterdir()) == ["loop", "space.slod"]
