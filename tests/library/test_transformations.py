"""Every operation of fixed rank, under jit, vmap, jvp and grad, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import FORMATS, NETWORKS, assert_close, dense, normal, sample, sample_matrix

import jaxtensor as jt

MODES = [2, 3, 3, 4]
KEY = jax.random.key(0)
INDEX = np.random.default_rng(0).integers(0, MODES, (200, 4))


def moved(make, t):
    return jax.tree.map(lambda run, change: run + t * change, make(0), make(1))


def tensors(kind, t):
    def make(seed):
        return sample(kind, MODES, seed, rank=2)

    return moved(make, t), moved(lambda seed: make(seed + 2), t)


def algebra(kind, t):
    x, y = tensors(kind, t)
    matrix = t + normal(np.random.default_rng(0), (2, 3))
    return [
        (1 + t) * x - y / 2 + x * y.conj() + t,
        jt.kron(x[0, :, 1, 0], y[..., 0, ::2]),
        x[:, [2, 0]],
        x[1, 2, jnp.int32(0 * t), 3],
        x.at_indices(INDEX + jnp.int32(0 * t)),
        x.transpose([2, 0, 3, 1]),
        jt.mode_product(x, {1: matrix, 2: matrix[0]}),
        jt.sum(x, [0, 2]),
        jt.dot(x, y) + jt.norm(x) + jt.sum(y),
        x.to_tt(),
        x.to_ht(),
    ]


def statistics(kind, t):
    x, _ = tensors(kind, t)
    weights = [1 + t + np.arange(n) for n in MODES]
    extremes = jt.largest_entry(x).value, jt.smallest_entry(x).value
    return [jt.mean(x, weights), jt.variance(x), *jt.sobol_indices(x), *extremes]


def operators(kind, t):
    x, _ = tensors(kind, t)
    A = moved(lambda seed: sample_matrix(kind, [2, 1, 2, 2], MODES, seed, rank=2), t)
    terms = [(1 + t) * np.tri(n) for n in (2, 2)]
    return [
        A @ x,
        jt.diag(A @ A.H) + jt.norm(A),
        jt.diag(x[0, 0]),
        jt.kron_sum(terms, tree=(0, 1) if kind == "HT" else None),
        A.at_indices(INDEX % 1, INDEX),
        type(A).from_dense(A.to_dense(), A.row_shape, MODES),
        jt.quantize(x[:, :2, 0]),
    ]


def truncations(kind, t):
    x, y = tensors(kind, t)
    return [
        *jt.round(x + y, 2, return_error=True),
        jt.orthogonalize(x),
        type(x).from_dense(x.to_dense() + y.to_dense(), max_rank=2),
    ]


def sketches(kind, t):
    x, y = tensors(kind, t)
    return [jt.round_sum([x, y], 2, key=KEY), jt.round_product(x, y, 2, key=KEY, oversampling=0)]


def geometry(kind, t):
    x, y = tensors(kind, t)
    gradient = jt.riemannian_grad(lambda z: jt.dot(z, y) + z[0, 1, 2, 3] ** 2)(x)
    return [gradient.norm(), jt.retract(gradient / 10), jt.transport(gradient, y).to_tensor()]


def cp_fit(kind, t):
    return [jt.CP.from_tensor(tensors(kind, t)[0].to_tt(), max_rank=1)]


@pytest.mark.parametrize(
    ("group", "kind"),
    [(group, kind) for group in (algebra, statistics) for kind in FORMATS]
    + [(group, kind) for group in (operators, truncations, sketches) for kind in NETWORKS]
    + [(geometry, "TT"), pytest.param(geometry, "HT", marks=pytest.mark.slow)]
    + [(cp_fit, "CP")],
)
@pytest.mark.slow
def test_transformations(group, kind):
    def outputs(t):
        return [out.to_dense() if hasattr(out, "cores") else out for out in group(kind, t)]

    def both_modes(t):
        values, forward = jax.jvp(outputs, (t,), (1.0,))
        return values, forward, jax.grad(lambda t: sum(jnp.sum(out**2) for out in outputs(t)))(t)

    h = 1e-6
    values, forward, reverse = jax.jit(jax.vmap(both_modes))(jnp.array([-h, 0, h]))
    for value, tangent in zip(values, forward, strict=True):
        assert_close(tangent[1], (value[2] - value[0]) / (2 * h), 1e-6)
    assert_close(
        reverse[1], sum(2 * np.sum(v[1] * s[1]) for v, s in zip(values, forward, strict=True))
    )
    if group in (algebra, operators, statistics):  # these take another path for known values
        for value, eager in zip(values, group(kind, np.float64(0)), strict=True):
            assert_close(value[1], dense(eager) if hasattr(eager, "cores") else eager)
