"""``io.read_mesh``, against the volumes and areas of known bodies."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_slod as slod
from bars import CUBES, deck
from command import write
from dolfinx_slod import io

pytestmark = pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")

COMM = MPI.COMM_WORLD
DATA = Path(__file__).parents[1] / "data/cases"
SETS = """*Elset, elset=Near, generate
1, 4
*Elset, elset=Far, generate
5, 16
*Nset, nset=End, generate
5, 45, 5
*Nset, nset=Pin
1
"""


def measure(data, name):
    """The volume or area of a group, and the mean of x on it."""
    dim, tag = data.physical_groups[name]
    kind, tags = ("dx", data.cell_tags) if dim == data.cell_tags.dim else ("ds", data.facet_tags)
    dx = ufl.Measure(kind, data.mesh, subdomain_data=tags)(tag)
    forms = 1 * dx, ufl.SpatialCoordinate(data.mesh)[0] * dx
    size, moment = (COMM.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms)
    return pytest.approx((size, moment / size))


@pytest.mark.three_ranks
def test_the_sets_of_a_deck_become_tags(shared_tmp_path):
    data = io.read_mesh(write(shared_tmp_path / "a.inp", deck() + SETS), COMM, scale=2)
    assert (measure(data, "FAR"), measure(data, "END")) == ((96, 5), (16, 8))
    assert [data.physical_groups[name].dim for name in ("NEAR", "END", "PIN")] == [3, 2, 0]
    assert data.ridge_tags is None and COMM.allreduce(len(data.peak_tags.indices)) >= 1


def test_groups_that_overlap_are_named_and_can_be_chosen(shared_tmp_path):
    path = write(shared_tmp_path / "a.inp", f"{deck()}{SETS}*Elset, elset=All, generate\n1, 16\n")
    with pytest.warns(slod.SLODWarning, match="cell_tags lacks part or all of ALL; .*`tags`"):
        data = io.read_mesh(path, COMM)
    assert measure(data, "FAR") == (12, 2.5)
    (whole,) = (group for group in data.groups if group.is_called("all"))
    assert COMM.allreduce(len(whole.locate(data.mesh))) == len(CUBES)
    data = io.read_mesh(path, COMM, tags=["all"])
    assert "FAR" not in data.physical_groups and data.facet_tags is None
    assert (data.cell_tags.values == whole.tag).all()


@pytest.mark.parametrize("name", ["bar_41.msh", "bar_22_binary.msh"])
def test_gmsh_keeps_its_numbers(name):
    data = io.read_mesh(DATA / name, COMM, tags=[1, "stiff", "pin"])
    found = data.physical_groups
    assert (found["stiff"], found["wall"], found["pin"]) == ((2, 2), (1, 1), (0, 20))
    assert (measure(data, "stiff"), measure(data, "wall")) == ((1, 1.5), (1, 0))


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (deck()[:-9], {}, "path: "),
        (deck(), {"facet_file": "absent.inp"}, "facet_file: .* no such file"),
        (deck(), {"scale": -1}, "scale: "),
        (deck() + SETS, {"tags": ["Top"]}, "tags: .* no group Top; .*FAR"),
    ],
    ids=["cut", "facet_file", "scale", "tags"],
)
def test_every_rank_raises_the_same_error(shared_tmp_path, text, options, said):
    with pytest.raises(slod.SLODError, match=f"^{said}") as caught:
        io.read_mesh(write(shared_tmp_path / "a.inp", text), COMM, **options)
    assert len(set(COMM.allgather(str(caught.value)))) == 1


def test_every_rank_is_told_what_is_not_used(shared_tmp_path):
    with pytest.warns(slod.SLODWarning, match=r"\*TIE"):
        data = io.read_mesh(write(shared_tmp_path / "a.inp", deck() + "*Tie, name=A\nB, C\n"), COMM)
    assert data.cell_tags is None and np.ptp(data.mesh.geometry.x) > 0
