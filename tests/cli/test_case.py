"""Case files: as people save them, and what is refused, in one line."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dolfinx_slod as slod
from dolfinx_slod._cli.case.parse import _all_keys, as_document, read_case
from dolfinx_slod._cli.case.schema import Case
from dolfinx_slod._cli.main import main

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[2]
CASE = """\
[problem]
plane = "stress"  # µm, Größe
[geometry]
microstructure = "homogeneous"
cells = [8, 8]
[materials.0]
E = 200.0
nu = 0.3
[supports.left]
displacement = [0.0, 0.0]
[loads.right]
traction = [-1.0, 0.0]
[solver]
coarse_cells = [2, 2]
[compare]
fine = true
"""


@pytest.mark.parametrize(
    "data",
    [
        *(CASE.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CASE.replace("\n", "\r\n").encode("utf-16"),
        CASE.replace("\n", "\r").encode(),
        f"```toml\n{CASE}```".encode(),
        CASE.upper().encode(),
        CASE.title().encode(),
        CASE.replace(".0,", ",").replace("200.0", "200").replace("[8, 8]", "[8.0, 8]").encode(),
        CASE.replace("0.3", '"0.3"').replace("coarse_cells", "coarse-cells").encode(),
        CASE.replace(" = ", "\u00a0= ").replace("-1", "\u22121").encode(),
    ],
    ids=lambda data: "",
)
def test_untidy_files_read_as_the_clean_one(tmp_path, data):
    (tmp_path / "clean.toml").write_text(CASE, encoding="utf-8")
    (tmp_path / "untidy.toml").write_bytes(data)
    clean, untidy = (as_document(read_case(tmp_path / f"{n}.toml")) for n in ("clean", "untidy"))
    assert clean["materials"] == {"0": {"E": 200, "nu": 0.3}}
    for group in ("supports", "loads"):
        untidy[group] = {name.lower(): table for name, table in untidy[group].items()}
    assert untidy == clean


@pytest.mark.parametrize("written", [r'"new\test.png"', r'"new\\test.png"', '"new/test.png"'])
def test_backslashes_in_paths_are_no_escapes(tmp_path, written):
    (tmp_path / "case.toml").write_text(f"[geometry]\nimage = {written}")
    assert read_case(tmp_path / "case.toml").geometry.image == "new/test.png"


def test_tolerance_is_the_older_name_of_rtol(tmp_path, capsys):
    path, names = tmp_path / "case.toml", ("rtol", "tolerance")
    for name in names:
        path.write_text(f"solver.{name} = 0.01")
        solver = as_document(read_case(path))["solver"]
        assert solver["tolerance"] == 0.01 and "rtol" not in solver
        assert [read_case(path, [f"solver.{key}=0.1"]).solver.rtol for key in names] == [0.1, 0.1]
    path.write_text("solver = {rtol = 0.1, tolerance = 0.1}")
    assert "solver.tolerance: given twice" in refusal(capsys, path)


def test_overrides_set_add_and_remove_keys(tmp_path):
    (tmp_path / "case.toml").write_text(CASE, encoding="utf-8")
    overrides = ["Materials.0.e=7e4", "solver.method=SLOD", "solver.coarse_cells=[4, 1]"]
    overrides += ["loads.right=", 'loads."no. 2".pressure=1', "compare.fine=False"]
    case = read_case(tmp_path / "case.toml", overrides)
    assert (case.materials["0"].E, case.materials["0"].nu) == (7e4, 0.3)
    assert (case.solver.method, case.solver.coarse_cells) == ("slod", (4, 1))
    assert list(case.loads) == ["no. 2"]
    assert case.compare.fine is False


def refusal(capsys, path, *overrides):
    """The one line that a failed run prints."""
    assert main(["run", str(path), *(f"--set={override}" for override in overrides)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"dolfinx-slod: error: {path}: ")
    assert "unexpected" not in line
    assert not list(path.parent.glob("*_results"))
    return line


@pytest.mark.parametrize(
    ("old", "new", "key", "cause"),
    [
        ("nu = 0.3", "nu = 0,3", "materials.0.nu", "decimal comma"),
        ("nu = 0.3", 'nu = "0,3"', "materials.0.nu", "decimal comma"),
        ("[-1.0, 0.0]", "[-1,5, 0]", "loads.right.traction", "decimal comma"),
        ("nu = 0.3", "nu = .3", "materials.0.nu", "digit on both sides"),
        ("nu = 0.3", "nu = 0.5", "materials.0.nu", "below 0.5"),
        ("nu = 0.3", "nu = nan", "materials.0.nu", "finite"),
        ("nu = 0.3", "nu = true", "materials.0.nu", "number"),
        ("nu = 0.3", "", "materials.0.nu", "missing"),
        ("nu = 0.3", "mu = 3", "materials.0", "not some of each"),
        ("nu = 0.3", "nu = 0.3\nNU = 0.2", "materials.0.NU", "twice"),
        ("nu = 0.3", "poisson = 0.3", "materials.0.poisson", "did you mean nu?"),
        ("200.0", "200 GPa", "materials.0.E", "no units"),
        ("200.0", "0", "materials.0.E", "void"),
        ("200.0", "\"__import__('os').getpid()\"", "materials.0.E", "finite number"),
        ("coarse_cells", "corse_cells", "solver.corse_cells", "did you mean coarse_cells?"),
        ("fine = true", "tolerance = 0.1", "compare.tolerance", "did you mean solver.rtol?"),
        ("[solver]", "[solvers]", "solvers", "did you mean solver?"),
        ('"stress"', '"stres"', "problem.plane", "did you mean stress?"),
        ('"stress"', "stress", "problem.plane", "needs quotes"),
        ('"stress"', "“stress”", "problem.plane", "curly quotes"),
        ("[materials.0]", "[materials]", "materials.E", "[materials.NAME]"),
        ("[materials.0]", "[materials.1]", "materials.0", "no material for label 0"),
        ("[loads.right]", "[[loads]]", "loads", "[loads.NAME]"),
        ("[loads.right]", "[loads.rigth]", "loads.rigth", "did you mean right?"),
        ("traction = [-1.0, 0.0]", "flux = 1", "loads.right.flux", "elasticity takes"),
        ("displacement = [0.0, 0.0]", "z = 0", "supports.left.z", "2D"),
        ("displacement = [0.0, 0.0]", "", "supports.left", "empty"),
        ("displacement = [0.0, 0.0]", "x = 0", "supports", "move freely"),
        ("[supports.left]\ndisplacement = [0.0, 0.0]", "", "supports", "nothing holds"),
        ("[8, 8]", "[8, 8.5]", "geometry.cells", "whole number"),
        ("[8, 8]", "[100000, 100000]", "geometry.cells", "over the limit of 16,777,216"),
        ("[8, 8]", '[8, 8]\nimage = "a.png"', "geometry", "give one of"),
        ("[8, 8]", "[8, 8]\nscale = 2", "geometry.scale", "no meaning"),
        ("[2, 2]", "[20, 20]", "solver.coarse_cells", "finer"),
        ("[problem]", "version = 2\nnovelty = 1\n[problem]", "version", "upgrade"),
        ("[compare]", '[output]\ndirectory = "case.toml"\n[compare]', "output.directory", "folder"),
    ],
)
def test_mistakes_get_one_line_with_file_key_and_cause(tmp_path, capsys, old, new, key, cause):
    assert old in CASE
    (tmp_path / "case.toml").write_text(CASE.replace(old, new), encoding="utf-8")
    line = refusal(capsys, tmp_path / "case.toml")
    assert f"case.toml: {key}: " in line
    assert cause in line


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "give one of"),
        (np.random.default_rng(0).bytes(4000), "not a text file"),
        (b"#" * (2**20 + 1), "at most 1 MiB"),
        (b"a = " + b"[" * 5000, "line 1"),
        ('[geometry]\nimage = "é.png"'.encode("cp1252"), "geometry.image: line 2 is not UTF-8"),
        (None, "No such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_case_file_is_refused(tmp_path, capsys, data, cause):
    if data is not None:
        (tmp_path / "case.toml").write_bytes(data)
    assert cause in refusal(capsys, tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("loads.99.pressure=1", "no such boundary tag, only 20 (pin), 1 (wall), 10, 12"),
        ("loads.joint.pressure=1", "inside the body"),
        ("loads.pin.pressure=1", "needs facets"),
        ("materials.2=", "no material for cell tag 2 (stiff)"),
        ("materials.7={E=1, nu=0}", "no such cell tag"),
        ("materials.whole={E=1, nu=0}", "shares cells"),
        ("geometry.mesh=bar41.msh", "did you mean bar_41.msh?"),
        ("geometry.mesh=version_1.toml", "not a Gmsh mesh"),
        ("compare.coarse_fem=true", "needs an image"),
        ("solver.method", "KEY=VALUE"),
    ],
)
def test_mistakes_with_a_mesh(tmp_path, capsys, override, cause):
    for name in ("version_1.toml", "bar_41.msh"):
        shutil.copy(ROOT / "tests/data/cases" / name, tmp_path)
    assert cause in refusal(capsys, tmp_path / "version_1.toml", override)


def test_help_version_and_usage(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"dolfinx-slod {slod.__version__}\n"
    assert main(["run", "--help"]) == 0
    assert "16,777,216 fine cells" in capsys.readouterr().out
    for arguments in ([], ["run"], ["walk"]):
        assert main(arguments) == 2
        assert len(capsys.readouterr().err.splitlines()) == 1


def test_every_key_is_documented():
    manual = (ROOT / "docs/case-file.md").read_text(encoding="utf-8")
    names = {key.rpartition(".")[2] for key in _all_keys(Case, "")}
    forms = ("`{}`", "[{}]", "[{}.", ".{}`", "`{}.", "`{} =")
    assert not [name for name in names if not any(f.format(name) in manual for f in forms)]
