"""What docs/papers.md names exists. test_manual.py follows its links."""

import re
import runpy
import shlex
from functools import reduce
from pathlib import Path

import pytest

import jaxtensor as jt
from jaxtensor import solvers as js

ROOT = Path(__file__).parents[1]
TEXT = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")


def quoted(start):
    found = sorted(set(re.findall(rf"`({start}[^`]*)`", TEXT)))
    assert found
    return found


@pytest.mark.parametrize("command", quoted("python experiments "))
def test_an_experiment_has_the_parts_named(command, scripts):
    name, *parts = (word for word in command.split()[2:] if not word.startswith("--"))
    assert set(parts) <= set(scripts[name].parts)


@pytest.fixture(scope="module")
def scripts():
    return runpy.run_path(str(ROOT / "experiments" / "__main__.py"))["scripts"]()


@pytest.mark.parametrize("command", quoted("pytest "))
def test_a_pytest_command_selects_tests(command):
    files, _, keywords = command.removeprefix("pytest ").partition(" -k ")
    sources = "".join((ROOT / x.split("::")[0]).read_text(encoding="utf-8") for x in files.split())
    tests = re.findall(r"^def (test_\w+)", sources, re.MULTILINE)
    wanted = re.findall(r"::(\w+)", files) + "".join(shlex.split(keywords)).split()
    assert tests
    assert [x for x in wanted if x != "or" and not any(x in test for test in tests)] == []


def test_the_paths_and_public_names_exist():
    paths = re.findall(r"`((?:jaxtensor|solvers|experiments|tests|docs)/[\w./-]*)`", TEXT)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for name in quoted(r"j[st]\."):
        package, *attributes = re.match(r"[\w.]+", name)[0].split(".")
        assert reduce(getattr, attributes, {"jt": jt, "js": js}[package])


def test_the_readme_leads_to_the_page():
    assert "](docs/papers.md)" in (ROOT / "README.md").read_text(encoding="utf-8")
