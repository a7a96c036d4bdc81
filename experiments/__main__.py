"""Lists the experiments, or runs some: `python experiments [all | NAME [PART ...]] [--quick]`."""

import argparse
import ast
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple


class Script(NamedTuple):
    path: Path
    summary: str
    parts: list[str]


def scripts() -> dict[str, Script]:
    """Each file that ends by calling `run`. They are read, since importing them all is slow."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree.body[-1]):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "run":
                parts = [part.id for part in node.args[1].elts if isinstance(part, ast.Name)]
                found[path.stem] = Script(path, ast.get_docstring(tree).splitlines()[0], parts)
    return found


def main() -> int:
    known = scripts()
    parser = argparse.ArgumentParser("python experiments", description=__doc__)
    parser.add_argument("name", nargs="?", choices=["all", *known], metavar="NAME")
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--quick", action="store_true", help="only one row of one cheap table")
    arguments = parser.parse_args()
    if arguments.name is None:
        for name, script in known.items():
            print(f"{name:19}{script.summary}\n{'':19}Parts: {', '.join(script.parts)}")
        return 0
    if arguments.name == "all":
        subprocess.run([sys.executable, "-m", "_jaxtensor_command", "info"], check=True)
    failed = []
    for name in known if arguments.name == "all" else [arguments.name]:
        # A process for each part, so that none finds another's code compiled.
        for part in ["--quick"] if arguments.quick else arguments.parts or known[name].parts:
            print(f"\n## {name} {part}", flush=True)
            if subprocess.run([sys.executable, known[name].path, part]).returncode:
                failed.append(f"{name} {part}")
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
