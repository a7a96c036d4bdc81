"""Records the installed jaxtensor as a release: `python tests/released/record.py COMMIT`."""

import contextlib
import dataclasses
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
TESTS = Path(__file__).resolve().parents[1]
sys.path += [str(TESTS), str(TESTS.parent / "experiments")]

from contract.table import ROWS  # noqa: E402
from released import surface  # noqa: E402

import jaxtensor as jt  # noqa: E402
from jaxtensor import solvers as js  # noqa: E402
from jaxtensor.solvers.files.credit_schema import CreditFile  # noqa: E402
from jaxtensor.solvers.files.schema import SpecFile, with_settings  # noqa: E402

# Rows of the table of methods whose kind of result is that of another row, or is none.
REPEATS = (
    "ADI|MonteCarlo|assets|Chaos|ALS|CG$|Stab|GMRES|Theta|cg|Completion|round|hvp|_prob|_surrogate"
)


def names():
    """Each name's parameters, or None for what is not called."""
    found = {}
    for prefix, module in surface.MODULES.items():
        for name in module.__all__:
            value, path = getattr(module, name), f"{prefix}.{name}"
            if value is jt.RESULTS:
                found |= {f"{path}.{code}": None for code in value._name_to_item}
            elif inspect.isclass(value):
                found[path] = None if inspect.isabstract(value) else surface.parameters(value)
                found[path] = surface.tuple_fields(value) or found[path]
                for member in surface.members(value):
                    method = getattr(value, member, None)
                    is_called = inspect.isroutine(method) and not member.startswith("__")
                    is_called &= member not in getattr(value, "__dataclass_fields__", ())
                    found[f"{path}.{member}"] = surface.parameters(method) if is_called else None
            else:
                found[path] = surface.parameters(value)
    return found


def values(schema):
    """A TOML value of each type that a JSON schema allows."""
    if "anyOf" in schema:
        return [x for each in schema["anyOf"] for x in values(each)]
    if "enum" in schema or "const" in schema:
        return [json.dumps(x) for x in schema.get("enum") or [schema["const"]]]
    if schema.get("format") == "date":
        return ["2025-06-30"]
    if schema.get("type") == "array":
        return [f"[{x}]" for x in values(schema["items"])]
    if schema.get("type") == "object" and isinstance(schema["additionalProperties"], dict):
        return [f"{{ a = {x} }}" for x in values(schema["additionalProperties"])]
    simple = {"number": ["0.5"], "integer": ["2"], "string": ['"a"'], "boolean": ["true"]}
    return simple.get(schema.get("type"), [])


def spec_keys(schema, sections, path):
    for key, field in schema["properties"].items():
        if inner := [x["$ref"] for x in field.get("anyOf", [field]) if "$ref" in x]:
            yield from spec_keys(sections[inner[0].split("/")[-1]], sections, f"{path}{key}.")
        elif found := values(field):
            yield path + key, found


def specs():
    """Each key's values. A method's keys come with its name, after a space."""
    classes = {name.lower(): getattr(js, name) for name in js.__all__}
    found = {}
    for kind, model in [("option", SpecFile), ("credit", CreditFile)]:
        schema = with_settings(model).model_json_schema()
        keys = dict(spec_keys(schema, schema["$defs"], ""))
        found |= {f"{kind} {key}": x for key, x in keys.items() if not key.startswith("method.")}
        for name in map(json.loads, keys["method.name"]):
            for field in dataclasses.fields(classes[name.replace("-", "")]):
                if (key := f"method.{field.name}") in keys:
                    found[f"{kind} {key} {name}"] = keys[key]
    return found


def reports(folder):
    """The keys that each command prints. The files that they save go to `folder`."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        found = {command: surface.keys(surface.report(command)) for command in surface.COMMANDS}
        for path in Path(scratch).glob("*.surrogate*"):
            shutil.copy(path, folder)
    surface.approximated(surface.function, folder / "function.samples")
    return found


def results():
    """The attributes of each kind of result."""
    found = {name: surface.attributes(call()) for name, call in surface.CALLS.items()}
    rows = [row for row in ROWS if not re.search(REPEATS, row.name)]
    return found | {row.name: surface.attributes(row.solve(1.0, throw=False)) for row in rows}


def main(commit, *only):
    (folder := surface.HERE.resolve() / commit).mkdir(exist_ok=True)
    parts = {"names": names, "flags": surface.flags, "specs": specs}
    parts |= {"reports": lambda: reports(folder), "results": results}
    for part in only or parts:
        lines = [f"{json.dumps(key)}: {json.dumps(x)}" for key, x in parts[part]().items()]
        (folder / f"{part}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
