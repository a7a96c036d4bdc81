"""Writes api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxtensor
from jaxtensor import qtt, solvers, sparse
from jaxtensor.atomic import write_atomically

PAGE = Path(__file__).with_name("api.md")
_OPENING = """# API

This page is the public surface in Python; anything that is not on it may change.
`python docs/make_api.py` writes it from the docstrings."""


def _call(name: str, function: Any) -> str:
    """The signature, without annotations."""
    if isinstance(function, property) or name == "RESULTS" or inspect.isabstract(function):
        return name
    function = function.__init__ if inspect.isclass(function) else function
    given = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in given if x.name[0] != "_"])
    return name + re.sub(r"<[^<>]*>", "...", str(bare))


def _members(kind: type) -> Iterator[str]:
    for name in sorted(name for name in dir(kind) if name[0] != "_"):
        owners = [x for x in kind.__mro__ if name in vars(x) and "jaxtensor" in x.__module__]
        owners = [x for x in owners if x is kind or x is not solvers.AbstractMethod]
        for owner in owners if issubclass(type(kind), type) and kind.__name__ != "RESULTS" else ():
            member = vars(owner)[name]
            member = getattr(kind, name) if isinstance(member, classmethod) else member
            if (callable(member) or isinstance(member, property)) and member.__doc__:
                yield f"- `{_call(name, member)}`: {member.__doc__.strip().splitlines()[0]}"
                break


def _prose(value: Any) -> str:
    """The docstring, with its attributes as a list."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(value.__doc__))
    return re.sub(
        r"\n {4}([\w, ]+):", r"\n- `\1`:", text.replace("Attributes:\n", "Attributes:\n\n")
    )


def page() -> str:
    blocks = [_OPENING]
    for module in (jaxtensor, qtt, sparse, solvers):
        blocks.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            value = getattr(module, name)
            is_record = inspect.isclass(value) and issubclass(value, tuple)
            call = f"{name}({', '.join(value._fields)})" if is_record else _call(name, value)
            blocks += [f"### {name}", f"`{call}`", _prose(value)]
            blocks += ["\n".join(_members(value))] if inspect.isclass(value) else []
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    write_atomically(PAGE, page().encode())
