"""Programs, command lines, specs and files that were written for a release still work."""

import dataclasses
import functools
import inspect
import itertools
import re
import shutil
from pathlib import Path

import exact
import numpy as np
import pytest
from released import surface

import jaxtensor as jt
from jaxtensor import solvers as js

each_release = pytest.mark.parametrize("release", surface.RELEASES, ids=lambda path: path.name)

# What differs from a release on purpose, and why its programs still work.
ALLOWED = {
    "jt.complete": ["lost method='cg'"],  # None is "cg", unless the new `rank` is given
    "js.Bracket": ["needs dates"],  # a result, which programs read and do not build
    "js.LongstaffSchwartz": ["lost american_dates=64"],  # None is 64, or 256 where rtol needs it
}


def faults(old, new):
    """What could break a call that was written for the parameters `old`."""

    def positional(parts):
        return [x.split("=")[0] for x in itertools.takewhile(lambda x: x[0] != "*", parts)]

    names = {x.split("=")[0] for x in old}
    lost = [x for x in old if x not in (*new, "*", *(y.split("=")[0] for y in new))]
    required = [x for x in new if "=" not in x and x[0] != "*" and x not in names]
    before, after = positional(old), positional(new)
    moved = before != (after if "*args" in old else after[: len(before)])
    return [f"lost {x}" for x in lost] + [f"needs {x}" for x in required] + ["moved"] * moved


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("a=0 b=1 d=2 * c e=3", []),
        ("a b=1 c", []),
        ("a b=2 * c", ["lost b=1"]),
        ("a b * c", ["lost b=1"]),
        ("a b=1 * c d", ["needs d"]),
        ("a d=0 b=1 * c", ["moved"]),
        ("a * b=1 c", ["moved"]),
    ],
)
def test_only_additions_with_defaults_keep_a_signature(new, expected):
    assert faults(["a", "b=1", "*", "c"], new.split()) == expected


@each_release
def test_names_and_signatures(release):
    broken = {}
    for path, old in surface.recorded(release, "names").items():
        prefix, *inner, name = path.split(".")
        owner = functools.reduce(lambda x, y: getattr(x, y, None), inner, surface.MODULES[prefix])
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        if not inner:
            exists = name in owner.__all__
        elif name.startswith("__"):  # every class has its metaclass's `__call__`
            exists = inspect.isclass(owner) and name in dir(owner)
        else:
            exists = hasattr(owner, name) or name in [x.name for x in fields]
        if not exists:
            broken[path] = ["gone"]
        elif old is not None:
            value = getattr(owner, name)
            new = surface.tuple_fields(value) or surface.parameters(value)
            broken[path] = faults(old, new)
    assert {path: x for path, x in broken.items() if x and x != ALLOWED.get(path)} == {}


def test_the_exceptions_are_caught_as_they_were():
    assert issubclass(jt.NotConvergedError, RuntimeError)
    assert issubclass(jt.SampleError, ValueError)


@each_release
def test_commands_and_flags(release):
    now = surface.flags()
    for command, old in surface.recorded(release, "flags").items():
        assert set(old) - set(now[command]) == set(), command
        assert [x for x in now[command] if "=" not in x and x not in old] == [], command


SPECS = {
    "option": {"market.rate": "0.03", "contract.payoff": '"put"', "contract.strike": "1"},
    "credit": {"market.model": '"credit"', "contract.payoff": '"tranches"'},
}


@each_release
def test_spec_keys_and_the_types_of_their_values(release, tmp_path, monkeypatch):
    """A section with the key and with an unknown one is refused for the unknown one alone."""
    monkeypatch.chdir(tmp_path)
    refused = []
    for entry, values in surface.recorded(release, "specs").items():
        kind, key, *method = entry.split()
        for value in values:
            spec = SPECS[kind] | {"contract.maturity": "1", key: value}
            spec |= {"method.name": f'"{method[0]}"'} if method else {}
            spec[unknown := key.rpartition(".")[0] + ".zzz"] = "1"
            Path("spec.toml").write_text("".join(f"{k} = {x}\n" for k, x in spec.items()))
            said = surface.run("price spec.toml").stderr
            assert unknown in said, said
            if re.search(rf"{key}\b|method\.name", said.split("The choices")[0]):
                refused.append((entry, value, said))
    assert refused == []


def compiling(names, pattern):
    """Those that match compile a solver, and are left to CI's second stage."""
    return [
        pytest.param(x, marks=[pytest.mark.extended] * bool(re.match(pattern, x))) for x in names
    ]


@pytest.mark.parametrize("command", compiling(surface.COMMANDS, "price|calibrate"))
def test_json_keys_and_the_resuming_of_a_build(command, tmp_path, monkeypatch):
    for release in surface.RELEASES:
        if (old := surface.recorded(release, "reports").get(command)) is None:
            continue
        monkeypatch.chdir(shutil.copytree(release, tmp_path / release.name))
        journals = set(Path().glob("*.samples"))
        report = surface.report(command)
        assert set(old) - set(surface.keys(report)) == set()
        if "surrogate build" in command:  # a journal's name holds a hash of the pricing problem
            assert set(Path().glob("*.samples")) == journals
            assert report["resumed"] > report["samples"] / 2


@pytest.mark.parametrize("call", compiling(surface.CALLS, "price|calibrate"))
def test_the_attributes_of_other_results(call):
    assert surface.lost_attributes(call, surface.CALLS[call]()) == set()


@each_release
def test_a_journal_is_resumed(release, tmp_path):
    journal = shutil.copy(release / "function.samples", tmp_path)
    known = {tuple(row[:3]) for row in np.loadtxt(_rows(journal), delimiter=",")}
    asked = []

    def function(points):
        asked.extend(map(tuple, points))
        return surface.function(points)

    solution = surface.approximated(function, journal)
    assert not known & set(asked)
    assert len(asked) == solution.stats.computed < solution.stats.samples / 2
    points = np.array([[0.3, 0.5, 0], [0.9, -0.7, 2]])
    np.testing.assert_allclose(solution.value(points), surface.function(points), atol=0.01)


def _rows(journal):
    return [line.strip("[]") for line in Path(journal).read_text().splitlines()[1:]]


@each_release
def test_a_saved_surrogate_still_prices_quotes(release):
    surrogate = jt.load(release / "heston.surrogate")
    market = js.Heston(100.0, v0=0.05, kappa=2.0, theta=0.05, sigma=0.4, rho=-0.7, rate=0.03)
    price = js.price(market, js.Quotes([103.0], 1.0), surrogate).value
    assert price == pytest.approx(exact.heston(1, market, 103.0, 1.0), abs=0.005)  # of degree 2
