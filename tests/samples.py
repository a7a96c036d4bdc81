"""Random tensors in every format, each with its dense array worked out by NumPy alone."""

import functools

import numpy as np
from hypothesis import strategies as st

import jaxtensor as jt

FORMATS = ["TT", "HT", "CP"]
NETWORKS = ["TT", "HT"]


def normal(rng, shape, complex_entries=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_entries else 0)


def random_tree(rng, order):
    """Nested pairs of any shape, with the modes in any order."""
    parts = rng.permutation(order).tolist()
    while len(parts) > 1:
        k = rng.integers(len(parts) - 1)
        parts[k : k + 2] = [(parts[k], parts[k + 1])]
    return jt.Tree(parts[0])


def cores_for(modes, ranks, seed=0, complex_entries=False):
    rng = np.random.default_rng(seed)
    shapes = zip([1, *ranks], modes, [*ranks, 1], strict=True)
    return [normal(rng, shape, complex_entries) for shape in shapes]


def sample(kind, modes, seed=0, complex_entries=False, rank=None, tree=None):
    """A tensor with uneven ranks, or with all of them `rank`. An HT's tree depends on its order."""
    rng, order = np.random.default_rng(seed), len(modes)
    ranks = [rank or int(r) for r in rng.integers(1, 5, 2 * order - 2)] + [1]
    if kind == "CP":
        return jt.CP([normal(rng, (n, rank or 1 + seed % 3), complex_entries) for n in modes])
    if kind == "TT":
        return jt.TT(cores_for(modes, ranks[: order - 1], seed, complex_entries))
    tree = tree or random_tree(np.random.default_rng(order), order)
    leaves = [normal(rng, (n, r), complex_entries) for n, r in zip(modes, ranks, strict=False)]
    shapes = [(ranks[a], ranks[b], ranks[t]) for t, (a, b) in enumerate(tree.children, order)]
    return jt.HT(leaves, [normal(rng, shape, complex_entries) for shape in shapes], tree)


def sample_matrix(kind, rows, columns, seed=0, complex_entries=False, rank=None):
    x = sample(kind, np.multiply(rows, columns), seed, complex_entries, rank)
    parts = list(zip(x.cores, rows, columns, strict=False))
    if kind == "TT":
        return jt.TTMatrix([core.reshape(len(core), m, n, -1) for core, m, n in parts])
    return jt.HTMatrix([leaf.reshape(m, n, -1) for leaf, m, n in parts], x.transfers, x.tree)


def dense(x):
    """The array that the cores of `x` define, without the library's contractions."""
    cores = [np.asarray(core) for core in x.cores]
    if isinstance(x, jt.CP):
        return functools.reduce(lambda a, b: a[..., None, :] * b, cores).sum(axis=-1)
    if isinstance(x, jt.TT | jt.TTMatrix):
        array = functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores)[0, ..., 0]
    else:
        order = x.tree.ndim
        frames, modes = cores[:order], [[k] for k in range(order)]
        for (a, b), transfer in zip(x.tree.children, cores[order:], strict=True):
            half = np.moveaxis(np.tensordot(frames[b], transfer, (-1, 1)), -2, 0)
            frames.append(np.tensordot(frames[a], half, 1))
            modes.append(modes[a] + modes[b])
        axes = cores[0].ndim - 1
        places = [axes * k + j for k in np.argsort(modes[-1]) for j in range(axes)]
        array = frames[-1][..., 0].transpose(places)
    if isinstance(x, jt.TT | jt.HT):
        return array
    return array.transpose([*range(0, array.ndim, 2), *range(1, array.ndim, 2)]).reshape(x.shape)


def assert_close(x, expected, rtol=1e-10):
    """Compare in norm, so that entries that cancel do not fail."""
    found = dense(x) if hasattr(x, "cores") else np.asarray(x)
    assert found.shape == np.shape(expected)
    assert np.linalg.norm(found - expected) <= rtol * max(np.linalg.norm(expected), 1e-3)


@st.composite
def cases(draw, least_order=1):
    """Uneven modes, a seed, and whether the entries are complex."""
    seed = draw(st.integers(0, 999))
    order = draw(st.sampled_from([k for k in (4, 1, 5, 2, 3) if k >= least_order]))
    return np.random.default_rng(seed).integers(1, 5, order).tolist(), seed, draw(st.booleans())
