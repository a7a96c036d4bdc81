"""Rounding, norms and inner products of known tensors on a CPU, node by node in NumPy.

Ranks that adapt give new shapes at each step, and compiled loops would be compiled again and again.
The results are those of `projection.py` and `contractions.py`, up to roundoff.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ..linalg import host
from ..linalg.dense import normalize
from ..runtime import is_eager
from ..runtime.devices import on_cpu
from ..runtime.threads import cores, host_algebra, in_parallel
from .algebra import distribute_scale
from .passes import Net
from .runs import merge
from .tree import NONE, Tree, attainable_ranks, is_chain, links, subtree_modes

Matrix = np.ndarray
Message = Matrix | None  # None stands for the identity
Scaled = tuple[Matrix, int]  # times a power of two

MOST_DENSE = 2**24  # entries, beyond which XLA's array spares a copy

_MOST_NODES = 512  # of a tree; beyond this, Python's loop costs more than padding
_DTYPES = frozenset(map(np.dtype, "fdFD"))
_HEAVY_DOT = 2**26  # multiplications, from which on a second thread pays


def suits(*nets: Net) -> bool:
    tree = nets[0].tree
    return (
        (is_chain(tree) or len(tree) <= _MOST_NODES)
        and all(net.dtype in _DTYPES for net in nets)
        and on_cpu()
        and is_eager([net.runs for net in nets])
    )


def nodes_of(x: Net) -> list[np.ndarray]:
    return [node for run in x.runs for node in np.asarray(run)]


def working_on(size: int) -> contextlib.AbstractContextManager[None]:
    """For factorisations of nodes of at most `size` numbers."""
    return host_algebra(size, uses_scipy=size >= host.LARGE)


def absorb(node: np.ndarray, left: Message, right: Message) -> np.ndarray:
    if left is not None:
        node = (left @ node.reshape(len(node), -1)).reshape(len(left), *node.shape[1:])
    return node if right is None else right @ node


def _unfolded(node: np.ndarray) -> Matrix:
    return node.reshape(-1, node.shape[2])


def _upward(tree: Tree, step: Callable[[int, Message, Message], Scaled]) -> tuple[list[Any], int]:
    """Each node's message, from its children's; and the power of two that the root's lacks."""
    messages: list[Message] = [None] * (len(tree) + 1)  # the last is for a missing child
    exponent = 0
    for t, (a, b) in enumerate(links(tree)):
        messages[t], gained = step(t, messages[a], messages[b])
        exponent += gained
    return messages[:-1], exponent


def _roots(tree: Tree, nodes: Sequence[np.ndarray], rough: bool) -> tuple[list[Matrix], int]:
    """Of the Gram matrix of each node's frame."""
    return _upward(
        tree, lambda t, *below: host.gram_root(_unfolded(absorb(nodes[t], *below)), rough)
    )


def _environments(tree: Tree, nodes: Sequence[np.ndarray]) -> list[Matrix]:
    """As in `projection.py`. They only weigh the error, so a few digits of each are enough."""
    below = [] if is_chain(tree) else _roots(tree, nodes, rough=True)[0]
    weights = [np.ones((1, 1), nodes[0].dtype)] * len(tree)

    def row_root(node: np.ndarray) -> Matrix:
        return host.gram_root(node.reshape(len(node), -1).T, rough=True)[0]

    for t, (a, b) in reversed(list(enumerate(links(tree)))):
        if a == NONE:
            continue
        weighted = (_unfolded(nodes[t]) @ weights[t].T).reshape(*nodes[t].shape[:2], -1)
        weights[a] = row_root(weighted if b == NONE else below[b] @ weighted)
        if b != NONE:
            weights[b] = row_root(absorb(weighted, below[a], None).swapaxes(0, 1))
    return weights


def project(
    tree: Tree,
    node_at: Callable[[int, Message, Message], np.ndarray],
    basis_at: Callable[[int, Matrix], Matrix],
) -> Net:
    """From the leaves to the root, each node projected on an orthonormal basis for its frame."""
    nodes = []

    def step(t: int, left: Message, right: Message) -> Scaled:
        node = node_at(t, left, right)
        if t == len(tree) - 1:
            root, exponent = normalize(node)
            nodes.append(root)
            return root, exponent
        basis = basis_at(t, frame := _unfolded(node))
        nodes.append(basis.reshape(*node.shape[:2], -1))
        return host.moderate(host.adjoint(basis) @ frame)

    return _assembled(tree, nodes, _upward(tree, step)[1])


def _assembled(tree: Tree, nodes: list[np.ndarray], exponent: int) -> Net:
    if moderate := abs(exponent) < np.finfo(nodes[-1].dtype).maxexp // 3:
        nodes[-1] = nodes[-1] * 2.0**exponent
    runs = merge([node[None] for node in nodes])
    return Net(tree, runs if moderate else distribute_scale(runs, exponent))


def is_finite(*nets: Net) -> bool:
    return all(np.isfinite(run).all() for net in nets for run in net.runs)


@functools.lru_cache(maxsize=256)
def _limits(tree: Tree, runs: tuple[tuple[int, ...], ...], max_rank: int | None) -> list[int]:
    _, modes, ranks = zip(*(shape[1:] for shape in runs for _ in range(shape[0])), strict=True)
    return attainable_ranks(tree, modes, [min(rank, max_rank or rank) for rank in ranks])


def round_net(x: Net, max_rank: int | None, tolerance: float | None) -> Net:
    """Each bond loses a relative `tolerance` at most."""
    x = Net(x.tree, tuple(map(np.asarray, x.runs)))
    nodes, limits = nodes_of(x), _limits(x.tree, tuple(run.shape for run in x.runs), max_rank)
    if not is_finite(x):
        return project(
            x.tree,
            lambda t, *below: np.nan * absorb(np.zeros_like(nodes[t]), *below),
            lambda t, frame: frame[:, : limits[t]],
        )
    if tolerance is not None and not is_chain(x.tree) and x.dtype == np.float64:
        with host_algebra(min(x.largest, host.LARGE), uses_scipy=True):
            return _from_the_root(x.tree, nodes, max_rank, tolerance)
    with working_on(x.largest):
        weights = _environments(x.tree, nodes)
        return project(
            x.tree,
            lambda t, *below: absorb(nodes[t], *below),
            lambda t, frame: host.leading_basis(frame @ weights[t].T, limits[t], tolerance),
        )


def _from_the_root(tree: Tree, old: list[np.ndarray], max_rank: int | None, rtol: float) -> Net:
    """A tree's rounding with one QR factorisation for each node, where `project` takes three."""
    frames: list[host.HouseholderQR] = []
    for node, (a, b) in zip(old, links(tree), strict=True):
        whole = node if a == NONE else absorb(node, frames[a].triangle, frames[b].triangle)
        frames.append(host.HouseholderQR(whole))
    exponent = sum(frame.exponent for frame in frames)
    kept = {len(frames) - 1: (frames[-1].triangle, np.ones(1))}
    nodes = []
    for t, (a, b) in reversed(list(enumerate(links(tree)))):
        basis, weights = kept.pop(t)
        node = frames.pop().times(basis)
        for child in (a, b) if a != NONE else ():
            weighted = (node * weights).reshape(len(node), -1)
            kept[child] = host.truncated_svd(weighted, max_rank, rtol)
            rows = kept[child][0].T @ node.reshape(len(node), -1)
            node = rows.reshape(-1, *node.shape[1:]).swapaxes(0, 1)
        nodes.append(node)
    return _assembled(tree, nodes[::-1], exponent)


def orthogonalize(x: Net, ranks: Sequence[int]) -> Net:
    nodes = nodes_of(x)
    with working_on(x.largest):
        return project(
            x.tree,
            lambda t, *below: absorb(nodes[t], *below),
            lambda t, frame: host.orthonormal(frame[:, : ranks[t]]),
        )


def split_norm(x: Net) -> tuple[Any, int]:
    with working_on(x.largest):
        roots, exponent = _roots(x.tree, nodes_of(x), rough=False)
    length, gained = normalize(abs(roots[-1]))
    return length[0, 0], exponent + gained


def norm(x: Net) -> Array:
    return jax.device_put(scaled(*split_norm(x)))


def scaled(array: Any, exponent: Any) -> Any:
    """`array * 2**exponent`, which overflows only if the result does."""
    with np.errstate(all="ignore"):
        if array.dtype.kind != "c":
            return np.ldexp(array, exponent)
        return (np.ldexp(array.real, exponent) + 1j * np.ldexp(array.imag, exponent)).astype(
            array.dtype
        )


def _overlap(a: np.ndarray, b: np.ndarray, left: Message, right: Message) -> Scaled:
    """The inner products of two nodes' frames, from those of their children."""
    half = _unfolded(absorb(b, left, right))
    product = host.adjoint(_unfolded(a)) @ half
    if 1e-20 < np.vdot(product, product).real < 1e20:
        return host.moderate(product)
    half, own = normalize(half)  # the product of the two may have left the range
    product, exponent = normalize(host.adjoint(_unfolded(a)) @ half)
    return product, exponent + own


def _along(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Scaled:
    gram, exponent = _overlap(*pairs[0], None, None)
    for a, b in pairs[1:]:
        gram, gained = _overlap(a, b, gram, None)
        exponent += gained
    return gram, exponent


def dot(x: Net, y: Net) -> Array:
    pairs = list(zip(nodes_of(x), nodes_of(y), strict=True))
    work = sum(a.size * len(b) + b.size * a.shape[2] for a, b in pairs)
    with host_algebra(max(x.largest, y.largest), uses_scipy=False):
        if is_chain(x.tree) and work > _HEAVY_DOT and len(pairs) > 3 and cores() > 1:
            middle = len(pairs) // 2
            halves = pairs[:middle], [(a.T, b.T) for a, b in pairs[: middle - 1 : -1]]
            tasks = [functools.partial(np.errstate(all="ignore")(_along), half) for half in halves]
            (left, first), (right, second) = in_parallel(tasks, first_alone=False)
            product, exponent = np.sum(left * right), first + second
        else:
            grams, exponent = _upward(x.tree, lambda t, *below: _overlap(*pairs[t], *below))
            product = grams[-1][0, 0]
    return jax.device_put(scaled(product, exponent))


def to_dense(x: Net) -> np.ndarray:
    """All entries, flat, in row-major order."""
    nodes, modes = nodes_of(x), x.modes
    with np.errstate(all="ignore"):
        frames, exponent = _upward(
            x.tree, lambda t, *below: normalize(_unfolded(absorb(nodes[t], *below)))
        )
    order = [mode for mode in subtree_modes(x.tree)[-1] if modes[mode] > 1]
    dense = scaled(frames[-1], exponent).reshape([modes[mode] for mode in order])
    return dense.transpose(np.argsort(order)).reshape(math.prod(modes))
