"""Executables on disk serve a later process, and never a call that they were not made for."""

import os
import subprocess
import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtensor as jt
from jaxtensor import lazy
from jaxtensor import solvers as js
from jaxtensor.runtime import code_cache, compiled, error_if, fingerprints, persistent_cache

TRACES = []
X = np.arange(3.0)


@compiled
def apply(x, how):
    TRACES.append(how)
    if how == "warn":
        warnings.warn("while tracing", stacklevel=1)
    if how == "check":
        return error_if(x, x[0] < 0, "is negative")
    if how == "key":
        return jax.random.split(x)[0], jt.RESULTS.stalled
    return how(x) if callable(how) else x * how if isinstance(how, int | float) else x


class Doubling(js.Put):
    def __call__(self, x):
        return 2 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache, for which `apply` is one of the package's functions."""
    monkeypatch.setattr(apply, "__module__", lazy.__name__)
    monkeypatch.setattr(lazy, "apply", apply, raising=False)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    before = persistent_cache.in_use()
    with jax.default_device(jax.devices("cpu")[0]):
        jt.enable_compilation_cache(tmp_path)
        yield tmp_path
    persistent_cache.turn_off()
    jax.config.update("jax_compilation_cache_dir", before)


def anew(*arguments):
    """The result as in a new process, and whether that had to trace."""
    code_cache._release_all()
    TRACES.clear()
    return apply(*arguments), bool(TRACES)


def test_a_call_is_traced_once_for_each_thing_that_it_depends_on(folder, monkeypatch):
    def check(x, how):
        for traces in (True, False):
            result, traced = anew(x, how)
            assert traced == traces
            np.testing.assert_array_equal(result, jnp.asarray(x) * how, strict=True)
            assert not result.committed

    whole = np.arange(3)
    for x, how in [(X, 2), (X, 3), (X[:2], 2), (whole, 2), (whole, 2.0), (jnp.asarray(1.0), 2)]:
        check(x, how)
    check(np.float64(1), 2)  # which is not weakly typed
    with jax.enable_x64(False):
        check(X.astype(np.float32), 2)
    check(X.astype(np.float32), 2)
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    check(X, 2)
    assert len(list(folder.glob("apply-*"))) == 10
    assert not list(folder.glob("jit_apply*"))  # which would take the space twice


def test_other_source_is_traced_again_and_a_late_edit_is_not_saved(folder, monkeypatch, request):
    source = folder / "module.py"
    monkeypatch.setattr(fingerprints, "_sources", lambda: [source])
    request.addfinalizer(fingerprints._installation.cache_clear)
    for text, imported, traces in [
        ("a", 9, True),
        ("a", 9, False),
        ("b", 9, True),
        ("c", -9, True),
    ]:
        source.write_text(text)
        monkeypatch.setattr(lazy, "FIRST_IMPORT", time.time() + imported)
        fingerprints._installation.cache_clear()
        assert anew(X, 2)[1] == traces
    assert len(list(folder.glob("apply-*"))) == 2


def test_keys_and_modules_come_back_as_they_were(folder):
    key = jax.random.key(0)
    (first, _), (second, traced) = anew(key, "key"), anew(key, "key")
    assert not traced
    assert eqx.tree_equal(first, second)
    assert second[0] == jax.random.split(key)[0]
    assert second[1] == jt.RESULTS.stalled


@pytest.mark.parametrize("how", [lambda x: 2 * x, Doubling(1.0)], ids=["function", "subclass"])
def test_a_users_code_is_always_traced(folder, how):
    np.testing.assert_array_equal(anew(X, how)[0], 2 * X)
    assert not list(folder.glob("apply-*"))


def test_warnings_and_errors_are_not_lost(folder):
    with warnings.catch_warnings(action="ignore"):
        anew(X, "warn")
    with pytest.warns(UserWarning, match="while tracing"):
        anew(X, "warn")
    anew(X, "check")
    with pytest.raises(eqx.EquinoxRuntimeError, match="is negative"):
        anew(X - 1, "check")


def test_a_damaged_entry_is_replaced_and_old_ones_go(folder, monkeypatch):
    anew(X, 2)
    (entry,) = folder.glob("apply-*")
    for damaged in (entry.read_bytes()[:-9], b""):
        entry.write_bytes(damaged)
        assert [anew(X, 2)[1] for _ in range(2)] == [True, False]
    np.testing.assert_array_equal(anew(X, 2)[0], 2 * X)
    (foreign := folder / "f-0-cache").write_bytes(b"of another program")
    monkeypatch.setattr(persistent_cache, "_MOST_BYTES", 1)
    jt.enable_compilation_cache(folder)
    assert foreign.exists() and not entry.exists()


def test_a_late_call_keeps_a_users_own_programs_and_mends_them(folder):
    """JAX has compiled before the fixture's call, and so had settled on another folder."""

    def mine(x):
        return x + 1

    jax.jit(mine)(X)
    (entry,) = folder.glob("jit_mine-*")
    entry.write_bytes(b"damaged")
    jax.clear_caches()
    with warnings.catch_warnings(action="error"):
        jt.enable_compilation_cache(folder)
        np.testing.assert_array_equal(jax.jit(mine)(X), X + 1)
    assert entry.stat().st_size > 100


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="file: cannot hold the compilation cache"):
        jt.enable_compilation_cache(tmp_path / "file")
    with pytest.raises(ValueError, match="the name of a folder, got True"):
        jt.enable_compilation_cache(True)


FACTORING = """
import sys, jax, numpy as np, jaxtensor as jt
from jaxtensor.runtime import compiled
@compiled
def root(x):
    print("traced")
    return jax.numpy.linalg.cholesky(x)
root.__module__, jt.root = "jaxtensor", root
jt.enable_compilation_cache(sys.argv[1])
print(root(np.array([[4.0]])).item())
"""


@pytest.mark.extended
def test_a_second_process_traces_nothing_and_finds_lapack(tmp_path):
    command = [sys.executable, "-c", FACTORING, tmp_path]
    printed = [subprocess.check_output(command, cwd=tmp_path).split() for _ in range(2)]
    assert printed == [[b"traced", b"2.0"], [b"2.0"]]
