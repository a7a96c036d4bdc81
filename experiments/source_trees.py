"""The package's source in a folder from which Python imports it, with nothing installed."""

import compileall
import io
import shutil
import subprocess
import tarfile
from pathlib import Path

from parts import skip

ROOT = Path(__file__).resolve().parents[1]
PACKAGES, COMMAND = ["jaxtensor", "solvers"], "_jaxtensor_command.py"


def export(commit: str | None, folder: Path) -> Path:
    """The source of a commit, or of the working tree for None, laid out as it is installed."""
    if commit is None:
        for name in PACKAGES:
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / COMMAND, folder)
    else:
        command = ["git", "archive", "--end-of-options", commit, *PACKAGES, COMMAND]
        done = subprocess.run(command, cwd=ROOT, capture_output=True)
        if done.returncode:
            skip(f"git cannot export {commit}: {done.stderr.decode().strip()}")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
    (folder / "solvers").rename(folder / "jaxtensor" / "solvers")
    compileall.compile_dir(folder, quiet=1)
    return folder
