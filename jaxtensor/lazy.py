"""Modules that load at the first use of a name, through the `__getattr__` of PEP 562."""

import ast
import importlib
import importlib.util
import sys
import time
from collections.abc import Iterator
from types import ModuleType
from typing import Any

FIRST_IMPORT = time.time()  # no other module of the package has been read yet


def defer_imports(name: str) -> None:
    """Make the module `name` import its submodules, and its `TYPE_CHECKING` block, on demand.

    So there is one list of names, which type checkers, editors and import-linter all read.
    """
    module = sys.modules[name]
    homes = dict(_homes(module)) if "TYPE_CHECKING" in vars(module) else {}

    def find(attribute: str) -> Any:
        if attribute in homes:
            home = importlib.import_module(homes[attribute], module.__package__)
            return vars(module).setdefault(attribute, getattr(home, attribute))
        is_child = "__path__" in vars(module) and attribute.isidentifier() and attribute[0] != "_"
        if is_child and importlib.util.find_spec(f"{name}.{attribute}"):
            return importlib.import_module(f"{name}.{attribute}")
        message = f"module {name!r} has no attribute {attribute!r}"
        raise AttributeError(message, name=attribute, obj=module)

    vars(module).update(__getattr__=find, __dir__=lambda: sorted({*vars(module), *homes}))


def _homes(module: ModuleType) -> Iterator[tuple[str, str]]:
    """Each deferred name, and the module that it comes from."""
    for block in ast.parse(module.__loader__.get_source(module.__name__)).body:  # type: ignore[union-attr]
        if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING":
            for line in block.body:
                if isinstance(line, ast.ImportFrom) and line.module:  # or it names a submodule
                    home = "." * line.level + line.module
                    yield from ((each.name, home) for each in line.names)
