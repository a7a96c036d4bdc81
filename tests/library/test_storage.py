import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.numpy
from samples import FORMATS, NETWORKS, assert_close, dense, sample, sample_matrix

import jaxtensor as jt

FIXTURES = Path(__file__).parent / "saved"


def counted(*shape):
    return np.arange(1.0, 1 + np.prod(shape)).reshape(shape)


def synthetic():
    """What the files in saved/ hold. They must never be written again."""
    train = jt.TT([counted(1, 2, 2), counted(2, 4, 3), counted(3, 3, 1)])
    tree = ((3, 1), (0, 2))
    transfers = [counted(1, 2, 2), counted(2, 3, 3), counted(2, 3, 1)]
    ranks = (2, 2, 3, 1)
    return {
        "tt": train,
        "ht": jt.HT([counted(2, r) * (1 + 2j) for r in ranks], transfers, tree),
        "cp": jt.CP([np.float32(counted(3, 2)), np.float32(counted(2, 2))]),
        "tt-matrix": jt.TTMatrix([counted(1, 2, 3, 2), counted(2, 1, 2, 1)]),
        "ht-matrix": jt.HTMatrix([counted(2, 1, r) for r in ranks], transfers, tree),
        "function": jt.FunctionalTT(train, [jt.Legendre(1), jt.CubicSpline(1), jt.Hermite(2)]),
        "chebyshev": jt.ChebyshevTT(
            train, {"a": (0, 0.1), "k": range(2, 6), "b": (-1, 1)}, max_error=0.5, description="d"
        ),
    }


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("name", synthetic())
def test_files_of_version_1_open(name):
    assert_same(jt.load(FIXTURES / f"{name}.v1.safetensors"), synthetic()[name])


@pytest.mark.parametrize("complex_entries", [False, True])
def test_every_format_comes_back_bit_for_bit(complex_entries, tmp_path):
    objects = [
        sample(kind, modes, 1, complex_entries)
        for kind in FORMATS
        for modes in ([3], [2, 1, 4] * 4)
    ]
    objects += [sample_matrix(kind, [2, 3, 1], [3, 2, 2], 1, complex_entries) for kind in NETWORKS]
    for x in [*objects, jt.HT.ones([2] * 1200, tree=jt.Tree.linear(1200))]:
        jt.save(str(tmp_path / "x"), x)
        assert_same(jt.load(tmp_path / "x"), x)


def test_no_cut_and_no_changed_byte_is_misread(tmp_path):
    whole, path = (FIXTURES / "ht.v1.safetensors").read_bytes(), tmp_path / "x"
    for k in range(0, len(whole), 3):
        path.write_bytes(whole[:k])
        with pytest.raises(ValueError, match="cut short"):
            jt.load(path)
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :])
        with pytest.raises(ValueError, match=r"x: (the file|this is not)"):
            jt.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(np.ones(3)), "not a file that jaxtensor.save wrote"),
        (json.dumps({"cores": [1, 2, 3]}).encode(), "not a file that jaxtensor.save wrote"),
        (safetensors.numpy.save({"weights": np.ones(3)}), "not a file that jaxtensor.save wrote"),
        (
            safetensors.numpy.save({}, {"format": "jaxtensor", "version": "99"}),
            "version 99.*Upgrade",
        ),
    ],
    ids=["pickle", "json", "other tensors", "newer"],
)
def test_foreign_and_newer_files_are_named(content, message, tmp_path):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        jt.load(tmp_path / "x")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    x = sample("TT", [2, 3])
    jt.save(tmp_path / "x", x)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ValueError, match="No space left"):
        jt.save(tmp_path / "x", 2 * x)
    with pytest.raises(TypeError, match=r"Save its \.value"):
        jt.save(tmp_path / "x", jt.Solution(x, jt.RESULTS.successful, None))
    assert os.listdir(tmp_path) == ["x"]
    assert_close(jt.load(tmp_path / "x"), dense(x))


def test_a_loss_of_precision_is_announced():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert jt.load(FIXTURES / "tt.v1.safetensors").dtype == np.float32
