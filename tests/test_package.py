import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(code, folder):
    """Run in a new process, with XLA's default settings."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_holds_every_file_and_runs_by_itself(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    for name in ("jaxtensor", "solvers"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=ignore)
    shutil.copy(ROOT / "_jaxtensor_command.py", tmp_path)
    sources = [path.relative_to(tmp_path) for path in tmp_path.rglob("*") if path.is_file()]
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    python("from setuptools import build_meta; build_meta.build_wheel('dist')", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        held = {name for name in wheel.namelist() if ".dist-info" not in name}
        wheel.extractall(tmp_path / "site")
    assert held == {re.sub("^solvers", "jaxtensor/solvers", path.as_posix()) for path in sources}
    code = "from jaxtensor.solvers.cli import app; print(app.__file__); app.app(['example'])"
    printed = python(code, tmp_path / "site")
    assert str(tmp_path / "site") in printed
    assert "max-call" in printed


def test_importing_is_light_and_changes_no_setting(tmp_path):
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxtensor
heavy = ("pandas", "pydantic", "typer", "rich", "matplotlib", "safetensors")
print([m for m in heavy if m in sys.modules])
import jaxtensor.solvers
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert python(code, tmp_path).split() == ["[]", "[]"]
