"""What the README, the guides and the notebooks offer, run as a user would."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
QUICK = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
# A notebook's figures are saved, and not shown.
SAVING = """
import matplotlib.pyplot as plt, glob
plt.show = lambda: (plt.savefig(f"figure{len(glob.glob('*.png'))}.png"), plt.close())
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def inline(page, start):
    """The commands in running text that begin so."""
    return re.findall(rf"`({start}[^`]*)`", page.read_text(encoding="utf-8"))


def pages_with(language):
    return [pytest.param(page, id=page.stem) for page in PAGES if blocks(page, language)]


def printed_by(arguments, folder, **variables):
    command, env = [sys.executable, *map(str, arguments)], os.environ | variables
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert not re.search(r"\bnan\b", done.stdout)
    return done.stdout


@pytest.mark.extended
@pytest.mark.parametrize("page", pages_with("python"))
def test_the_python_examples_run(page, tmp_path, request):
    if ".csv" in "".join(blocks(page, "python")):
        request.getfixturevalue("users_folder")
    variables = {} if page.stem in ("README", "bermudan", "devices", "notes") else QUICK
    printed_by(["-c", "\n".join(blocks(page, "python"))], tmp_path, **variables)


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """Synthetic files under the names that the manual uses."""
    monkeypatch.chdir(tmp_path)
    steps = np.random.default_rng(0).normal(0, 0.015, (300, 3))
    days = pd.bdate_range(end="2025-06-30", periods=300)
    pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), days, list("ABC")).to_csv("prices.csv")
    market = js.Heston(100.0, v0=0.04, kappa=2.0, theta=0.05, sigma=0.5, rho=-0.6, rate=0.05)
    terms = [[0.5, 1.0], range(80, 125, 5), ["call", "put"]]
    chain = pd.MultiIndex.from_product(terms, names=["expiry", "strike", "type"]).to_frame(False)
    quotes = js.Quotes(chain.strike.to_numpy(float), chain.expiry.values, kind=list(chain.type))
    mids = np.asarray(js.price(market, quotes).value)
    chain.assign(bid=mids - 0.01, ask=mids + 0.01, spot=100).to_csv("chain.csv", index=False)
    tranches = "5,25,0,0.03,12,500,0.03\n5,25,0.03,0.06,0,50,0.03\n5,25,0.06,0.09,0,15,0.03\n"
    Path("tranches.csv").write_text(
        "T,index_bp,attach,detach,upfront_pct,running_bp,r\n" + tranches
    )
    Path("points.csv").write_text("market.spot,market.v0,contract.maturity\n100,0.04,0.5\n")


def jaxtensor(line):
    line, _, target = line.partition(" > ")
    result = CliRunner().invoke(app, shlex.split(line, comments=True)[1:])
    assert result.exit_code == 0, (line, result.stderr)
    assert result.stdout
    if target:
        Path(target.split()[0]).write_text(result.stdout)


@pytest.mark.extended
@pytest.mark.optimised
@pytest.mark.parametrize("page", pages_with("(?:sh|toml)"))
def test_the_commands_and_specs_run(page, users_folder):
    """All but installing, and commands for a cluster or a GPU. A spec's first line names it."""
    demo = re.search(r"^demo:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    lines = "".join(blocks(page, "sh")).replace("make demo", demo[1]).splitlines()
    lines += inline(page, r"jaxtensor price \S+\.toml")
    for spec in blocks(page, "toml"):
        name = spec.split()[1]
        Path(name).write_text(spec)
        if not any(name in line for line in lines):
            lines.append(
                f"jaxtensor {'calibrate' if 'quotes' in tomllib.loads(spec) else 'price'} {name}"
            )
    for line in lines:
        if line.startswith("jaxtensor") and not re.search("--coordinator|--scheduler|gpu", line):
            jaxtensor(line)


def test_the_examples_that_the_text_names_are_printed():
    lines = {line for page in PAGES for line in inline(page, "jaxtensor (?:example|info)")}
    assert len(lines) > 3
    for line in lines:
        jaxtensor(line)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_runs_and_draws(notebook, tmp_path):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    printed_by(["-c", SAVING + code], tmp_path, MPLBACKEND="agg")
    assert len(list(tmp_path.glob("*.png"))) == code.count("plt.show()") > 0


def test_each_public_name_has_a_docstring_and_the_api_page_is_current():
    for module in (jt, jt.sparse, js):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
    maker = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert maker["page"]() == maker["PAGE"].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
