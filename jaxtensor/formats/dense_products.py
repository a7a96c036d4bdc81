"""A TT or an HT matrix times dense vectors, without forming the matrix."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.dense import Dense
from ..runtime import xp
from .passes import Net
from .runs import module_of, on_host, unstack
from .tree import NONE, Tree, links, subtree_modes


def times_dense(matrix: Net, modes: Sequence[tuple[int, int]], dense: Dense) -> Dense:
    """`dense` has shape (columns,) or (columns, batch). `modes` are each one's rows and columns."""
    columns = math.prod(size for _, size in modes)
    if dense.ndim not in (1, 2) or len(dense) != columns:
        raise ValueError(f"Expected shape ({columns},) or ({columns}, batch), got {dense.shape}.")
    dtype = jnp.result_type(matrix.dtype, jax.dtypes.canonicalize_dtype(dense.dtype))
    *runs, dense = on_host((*matrix.runs, dense))
    product = _product if module_of(*runs, dense) is np else _compiled
    return product(Net(matrix.tree, tuple(runs)), tuple(modes), dense.astype(dtype))


def _product(matrix: Net, modes: tuple[tuple[int, int], ...], dense: Dense) -> Dense:
    """The nodes act in turn on an array of (rows so far, open bonds, columns left and batch)."""
    nodes, order, batch = unstack(matrix.runs), subtree_modes(matrix.tree)[-1], dense.shape[1:]
    rows, columns = zip(*modes, strict=True)
    state = _permuted(dense, columns, order)
    left, bonds = state.size, list[int]()
    for t, (a, b) in _depth_first(matrix.tree):
        node, taken = nodes[t], (a != NONE) + (b != NONE)
        out, into = modes[t] if b == NONE else (1, 1)
        bonds, left = bonds[: len(bonds) - taken], left // into
        blocks = node.reshape(len(node), out, -1, node.shape[2]).transpose(1, 3, 0, 2)
        done = math.prod(rows[k] for k in order[: order.index(t)]) if b == NONE else len(state)
        state = state.reshape(done, math.prod(bonds), blocks[0, 0].size, left)
        blocks = blocks.reshape(out, node.shape[2], -1)
        state = xp.tensordot(blocks, state, (2, 2)).transpose(2, 0, 3, 1, 4)
        bonds.append(node.shape[2])
        state = state.reshape(done * out, math.prod(bonds), left)
    state = state.reshape(math.prod(rows), *batch)
    return _permuted(state, [rows[k] for k in order], np.argsort(order).tolist())


_compiled = jax.jit(_product, static_argnums=1)


def _permuted(dense: Dense, sizes: Sequence[int], order: Sequence[int]) -> Dense:
    """With the digits of the first axis in another order."""
    used = [k for k in order if sizes[k] > 1]
    axes = [*np.argsort(np.argsort(used)).tolist(), len(used)]
    split = dense.reshape(*(sizes[k] for k in sorted(used)), math.prod(dense.shape[1:]))
    return split.transpose(axes).reshape(dense.shape)


def _depth_first(tree: Tree) -> list[tuple[int, tuple[int, int]]]:
    """Each node with its children, after them and from left to right."""
    children, pending, found = links(tree), [len(tree) - 1], []
    while pending:
        found.append((t := pending.pop(), children[t]))
        pending += [child for child in children[t] if child != NONE]
    return found[::-1]
