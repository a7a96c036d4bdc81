"""What is loaded, and when. Each check of that takes a new process."""

import pickle
import pkgutil
import subprocess
import sys

import pytest

import jaxtensor as jt
from jaxtensor import solvers as js

COMMANDS = """
import contextlib, _jaxtensor_command
for words in {}:
    sys.argv[1:] = words.split()
    with contextlib.suppress(SystemExit):
        _jaxtensor_command.main()
"""
# It stops at the solver, so that nothing is compiled.
DEMO = """
from jaxtensor.solvers import LongstaffSchwartz
LongstaffSchwartz.solve = lambda *_: sys.exit(print("solving"))
""" + COMMANDS.format(["price --example max-call"])


def run(code, folder):
    """What the code prints, and the modules that it loads."""
    script = f"import sys\n{code}\nprint(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True)
    return printed, set(printed.splitlines()[-1].split())


def test_the_packages_the_help_and_the_examples_load_no_jax(tmp_path):
    words = ["--help", "price --help", "surrogate build --help", "example", "example max-call"]
    printed, loaded = run("import jaxtensor.solvers" + COMMANDS.format(words), tmp_path)
    assert all(x in printed for x in ("calibrate", "--greeks", "--scheduler", "cdo", "[contract]"))
    assert not loaded & {"jax", "numpy"}


def test_the_demo_loads_only_what_a_bermudan_price_needs(tmp_path):
    printed, loaded = run(DEMO, tmp_path)
    assert "solving" in printed
    heavy = "pandas pyarrow optax matplotlib scipy.stats scipy.optimize scipy.special scipy.linalg"
    others = "credit pde calibration arbitrage greedy surrogate"
    assert not loaded & {*heavy.split(), *(f"jaxtensor.solvers.{x}" for x in others.split())}


@pytest.mark.extended
def test_a_first_use_finds_everything_even_inside_jit(tmp_path):
    code = """
import jax, jaxtensor as jt
def first_use():
    try:
        jt.solvers.price(None, None)
    except TypeError as error:
        print(error)
    print(jt.formats.networks.TT is jt.TT, jt.solvers.credit.forward.method.__name__)
    print(*jt.solvers.files.schema.methods())
    exec("from jaxtensor import *; from jaxtensor.solvers import *", {})
print("traced:", len(jax.make_jaxpr(first_use)().eqns))
"""
    refusal, found, methods, traced = run(code, tmp_path)[0].splitlines()[:4]
    assert found == "True jaxtensor.solvers.credit.forward.method"
    assert traced == "traced: 0"  # a module's constant would be a leaked tracer
    classes = [x for name in js.__all__ if isinstance(x := getattr(js, name), type)]
    for kind in (x for x in classes if not x.__name__.startswith("Abstract")):
        assert kind.__name__ in refusal or not issubclass(kind, js.AbstractModel)
        is_listed = js.method.method_name(kind) in methods.split()
        assert is_listed == issubclass(kind, js.AbstractMethod)


@pytest.mark.parametrize("package", [jt, js])
def test_deferred_names_behave_as_imported_ones(package):
    assert set(package.__all__) <= set(dir(package))
    # Importing a submodule would replace a function of its name.
    assert not {x.name for x in pkgutil.iter_modules(package.__path__)} & set(package.__all__)
    for name in package.__all__:
        assert pickle.loads(pickle.dumps(getattr(package, name))) is getattr(package, name)
    with pytest.raises(AttributeError, match="has no attribute 'prize'"):
        _ = package.prize
