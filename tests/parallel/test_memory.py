"""The limits of control groups, on mock files."""

from mpi4py import MPI

import pytest

from dolfinx_slod._parallel import memory

VERSIONS = {
    "cgroup2": ("0:", "memory.max", "anon", "max"),
    "cgroup": ("4:cpu,memory", "memory.limit_in_bytes", "total_rss", 2**63 - 4096),
}


@pytest.mark.serial
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("root", ["", "/container"])
def test_the_limits_of_the_own_group_and_its_ancestors_count(version, root, tmp_path):
    entry, limit, used, unlimited = VERSIONS[version]
    tree = tmp_path / "tree"
    sizes = {
        "": unlimited,
        "job": 900,
        "job/step": unlimited,
        "job/step/task": 500,
        "other": 200,
    }
    for group, size in sizes.items():
        (tree / group).mkdir()
        (tree / group / limit).write_text(f"{size}\n")
        (tree / group / "memory.stat").write_text(f"file 7\n{used} 100\n")
    assert memory.cgroup_rooms(tmp_path) == {}
    (tmp_path / "cgroup").write_text(f"8:pids:/other\n{entry}:{root}/job/step/task\n")
    (tmp_path / "mountinfo").write_text(
        "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"40 20 0:36 {root or '/'} {tree} rw shared:9 - {version} cgroup rw\n"
    )
    rooms = {group: room for group, room in memory.cgroup_rooms(tmp_path).items() if room < 2**60}
    assert rooms == {tree / "job": 800, tree / "job/step/task": 400}


def test_a_limit_is_shared_by_the_ranks_that_it_holds(monkeypatch):
    comm = MPI.COMM_WORLD
    for job, expected in ((6000, 900), (600, 600 / comm.size)):
        rooms = {"job": job, f"task {comm.rank}": 900}
        monkeypatch.setattr(memory, "cgroup_rooms", lambda _, rooms=rooms: rooms)
        assert memory.available_memory(comm) == expected
