"""The experiments, the page that they write, and the stored outputs of the notebooks."""

import base64
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import exact
import parts
import pytest
import release
from benchmarks_page import BLOCK, PAGE

ROOT = Path(__file__).parents[1]
SCRIPTS = runpy.run_path(str(ROOT / "experiments" / "__main__.py"))["scripts"]()
TEXT = PAGE.read_text(encoding="utf-8")

TOY = '''"""A toy."""
from parts import log, note, row, run, skip, table

COLUMNS = ("Error",)

@table("Case", *COLUMNS)
def good():
    note("Both are ± 1e+03.")
    log("a detail")
    row("a", f"{1.5e-5:.1e}")
    row("\\\\1", f"{1e-10:.0e}")

@table("Case")
def fails():
    row("a")
    row("too", "many")

@table("Case")
def skips():
    row("a")
    skip("no file.")

@table("Case", slow=True)
def unlisted():
    row("a")

if __name__ == "__main__":
    run(quick=good)
'''
OLD = "| Old |\n|---|\n| 0 |\n"
NEW = "| Case | Error |\n|---|---|\n| a | 1.5e-5 |\n| \\1 | 1e-10 |\n\nBoth are ± 1e3.\n"


def toy_page(good=OLD):
    blocks = {"toy fails": OLD, "toy good": good, "other good": OLD, "toy skips": OLD}
    return "".join(f"Prose, ±.\n\n<!-- {x} -->\n{y}<!-- end -->\n\n" for x, y in blocks.items())


def experiments(root, *arguments):
    command = [sys.executable, root / "experiments", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


@pytest.fixture
def toy(tmp_path):
    """The real runner over one toy experiment. Returns its page."""
    for folder in ("experiments", "docs"):
        (tmp_path / folder).mkdir()
    for name in ("__main__.py", "parts.py", "benchmarks_page.py"):
        shutil.copy(ROOT / "experiments" / name, tmp_path / "experiments")
    (tmp_path / "experiments" / "toy.py").write_text(TOY, encoding="utf-8")
    (tmp_path / "docs" / PAGE.name).write_text(toy_page(), encoding="utf-8")
    return tmp_path / "docs" / PAGE.name


def test_every_part_has_one_block_and_every_block_a_part():
    declared = [(name, part) for name, script in SCRIPTS.items() for part in script.parts]
    blocks = [block.group(1, 2) for block in BLOCK.finditer(TEXT)]
    assert sorted(blocks) == sorted(declared)
    prose = BLOCK.sub("", TEXT)
    assert "<!--" not in prose
    assert prose.count("\n|---") == 1  # the commands; every other table is an experiment's
    assert set(re.findall(r"python experiments ([a-z_]+)", prose)) == {"all", *SCRIPTS}
    headings = "".join(re.findall(r"^#.*", prose, re.MULTILINE))
    assert [part for _, part in declared if f"`{part}`" not in headings] == []


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_tables_have_the_columns_that_their_parts_print(name):
    for script, part, body in BLOCK.findall(TEXT):
        if script == name and body != "No run is recorded.\n":
            columns = SCRIPTS[name].parts[part].columns
            assert body.startswith(parts.header(columns) + "\n"), part
            rows = body.split("\n\n")[0].splitlines()[2:]
            assert {row.count("|") - 1 for row in rows} == {len(columns)}, part


def test_write_replaces_exactly_the_block_of_the_part(toy, tmp_path):
    printed = experiments(tmp_path, "toy", "good")
    assert (printed.returncode, printed.stderr) == (0, "a detail\n")
    assert printed.stdout.endswith(NEW)
    assert toy.read_text(encoding="utf-8") == toy_page()
    assert experiments(tmp_path, "toy", "good", "--write").returncode == 0
    assert toy.read_text(encoding="utf-8") == toy_page(NEW)
    assert os.listdir(toy.parent) == [toy.name]


def test_a_part_that_fails_or_is_skipped_keeps_its_block(toy, tmp_path):
    assert experiments(tmp_path, "toy", "skips").returncode == 0
    done = experiments(tmp_path, "toy", "--write")
    assert done.returncode == 1
    assert "2 cells for 1 columns" in done.stderr
    assert done.stderr.endswith("Not written: toy fails, toy skips\n")
    assert toy.read_text(encoding="utf-8") == toy_page(NEW)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("toy --quick --write", "not allowed with"),
        ("toy good --quick", "parts cannot be named"),
        ("toy good god --write", "toy has no part 'god'"),
        ("toy good unlisted --write", "<!-- toy unlisted -->"),
        ("--write", "name an experiment"),
    ],
)
def test_a_bad_command_is_refused_before_anything_runs(arguments, message, toy, tmp_path):
    done = experiments(tmp_path, *arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert toy.read_text(encoding="utf-8") == toy_page()


def test_a_block_without_its_end_cannot_swallow_the_next(toy, tmp_path):
    broken = toy_page("X\n").replace("X\n<!-- end -->\n", OLD)
    toy.write_text(broken, encoding="utf-8")
    assert experiments(tmp_path, "toy", "good", "--write").returncode == 2
    assert toy.read_text(encoding="utf-8") == broken


def test_the_list_and_quick_mode(toy, tmp_path):
    assert "Parts: good, fails, skips, unlisted (slow)" in experiments(tmp_path).stdout
    assert experiments(tmp_path, "toy", "--quick").stdout.endswith("---|\n| a | 1.5e-5 |\n")


def test_digits():
    found = [parts.digits(x, 2) for x in (0.0834, 9.96, 64.2, 26109.4, 0)]
    assert found == ["0.083", "10", "64", "26,109", "0.0"]


def test_the_release_experiment_sees_only_the_exported_tree(tmp_path, monkeypatch):
    (tmp_path / "jaxtensor").mkdir()
    (tmp_path / "jaxtensor" / "__init__.py").touch()
    monkeypatch.setenv("XLA_FLAGS", "--some-flag")
    code = """
import importlib.util, os, numpy, jaxtensor
print(jaxtensor.__file__, importlib.util.find_spec("jaxtensor.solvers"), os.getenv("XLA_FLAGS"))
"""
    done = release.python_in(tmp_path, "-c", code)
    assert done.stdout == f"{tmp_path / 'jaxtensor' / '__init__.py'} None None\n", done.stderr


def test_only_the_releases_bounds_are_scaled_to_a_tighter_tolerance():
    """Of 20 s, 5 train, 1 compiles and 10 draw paths to just 3e-4, and 4 measure the gap."""
    times = {"seconds": 20, "compiling": 1, "lower bound": 11, "upper bound": 4}
    run = times | {"value": 100, "stderr": 0.03 / 1.96, "gap": 0.01, "gap stderr": 0.01 / 1.96}

    def scaled(**changes):
        return release.scaled_seconds(run | {"outer paths": 1024} | changes, 3e-4, 1e-4)

    assert scaled() == pytest.approx(5 + 90 + 36)
    assert scaled(stderr=0.02 / 1.96) == pytest.approx(5 + 40 + 36)  # it drew more than it needed
    assert scaled(gap=0.2) == pytest.approx(5 + 90 + 4)  # a wide gap is measured roughly
    assert scaled(**{"outer paths": 2**15}) == pytest.approx(5 + 90 + 8)  # and on few paths


def test_the_lattice_of_the_max_call():
    terms = (100, 100, 0.05, 0.1, 0.2, 0, 3)
    european = exact.european_max_call(2, 100, 100, 0.05, 0.1, 0.2, 3)
    assert exact.two_asset_max_call(*terms, 1, 1201) == pytest.approx(european, rel=2e-5)
    # The binomial value in Table 1 of Becker, Cheridito and Jentzen (2019).
    assert exact.two_asset_max_call(*terms, 9) == pytest.approx(13.902, abs=1.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_an_experiment_runs_in_quick_mode(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = experiments(ROOT, name, "--quick")
    assert done.returncode == 0, done.stderr
    if reason := re.search("^Skipped: (.*)", done.stderr, re.MULTILINE):
        pytest.skip(reason[1])
    assert re.search(r"---\|\n\|.*\d.*\|\n$", done.stdout)
    assert not re.search(r"\bnan\b", done.stdout)


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_with_its_plots(notebook):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    assert "synthetic" in "".join(cells[0]["source"])
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert not any(cell["metadata"] for cell in code)  # where timestamps would be
    outputs = [output for cell in code for output in cell["outputs"]]
    assert {x.get("name", x["output_type"]) for x in outputs} <= {"stdout", "display_data"}
    assert not re.search(r"\bnan\b|/\w+/", "".join("".join(x.get("text", "")) for x in outputs))
    plots = [base64.b64decode(x["data"]["image/png"]) for x in outputs if "data" in x]
    assert len(plots) == sum("".join(cell["source"]).count("plt.show()") for cell in code) > 0
    assert all(plot.startswith(b"\x89PNG") and len(plot) < 40_000 for plot in plots)
