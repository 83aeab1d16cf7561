"""The code in the README and the tutorial runs, and the manual matches the package."""

import re
from pathlib import Path

import pytest

import dolfinx_slod as slod

ROOT = Path(__file__).parents[2]


def run_python_blocks(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(compile(block, page, "exec"), names)
    return names


def error_against_a_direct_solve(names, L):
    fine = slod.fine_solution(names["a"], L, bcs=names["bcs"])
    return slod.error_norms(names["uh"], fine, names["a"]).relative_energy


@pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")
@pytest.mark.serial
def test_the_readme():
    names = run_python_blocks("README.md")
    assert 0 < names["sweep"].iterations <= 20
    assert error_against_a_direct_solve(names, names["L"]) < 1e-3


@pytest.mark.filterwarnings("error::dolfinx_slod.SLODWarning")
@pytest.mark.slow
def test_the_tutorial(shared_tmp_path, monkeypatch):
    monkeypatch.chdir(shared_tmp_path)
    names = run_python_blocks("docs/tutorial.md")
    assert error_against_a_direct_solve(names, [names["L"], names["tip"]]) < 1e-3


@pytest.mark.serial
def test_every_public_name_is_in_the_api_page_and_no_other_is_exported():
    page = (ROOT / "docs" / "api.md").read_text()
    members = [name for name in dir(slod.CoarseSpace) if not name.startswith("_")]
    assert [name for name in slod.__all__ + members if f"`{name}" not in page] == []
    names = {name for name in dir(slod) if not name.startswith("_")}
    assert names - {"io", "plot"} == set(slod.__all__)


@pytest.mark.serial
def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.serial
def test_the_functions_that_the_method_page_names_are_where_it_says():
    page = " ".join((ROOT / "docs" / "method.md").read_text().split())
    places = re.findall(r"`([\w.]+)`,? in `(_[\w/]+\.py)`", page)
    assert len(places) > 10
    for file in re.findall(r"`(_[\w/]+\.py)`", page):
        assert (ROOT / "dolfinx_slod" / file).exists(), file
    for name, file in places:
        source = (ROOT / "dolfinx_slod" / file).read_text()
        assert re.search(rf"(def|class) {name.rpartition('.')[2]}\b", source), (name, file)
