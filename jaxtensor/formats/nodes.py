"""Making and checking the nodes of a TT or an HT."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray

from ..checks import check_count, check_storage
from ..linalg.dense import Dense
from ..runtime import host_random, xp
from .base import on_device
from .passes import Net
from .runs import Runs, stack, unstack
from .tree import Tree, node_shapes, uniform_ranks


def random_net(
    key: PRNGKeyArray, tree: Tree, shape: Sequence[int], rank: int, dtype: DTypeLike
) -> Net:
    check_count("rank", rank, 1)
    groups = itertools.groupby(node_shapes(tree, shape, uniform_ranks(tree, rank)))
    sizes = tuple((len(list(run)), *map(int, node)) for node, run in groups)
    check_storage(sum(map(math.prod, sizes)))
    dtype = jnp.result_type(dtype)
    draws = host_random.normal(key, sum(map(math.prod, sizes)), dtype)
    return Net(tree, _normal_runs(key, sizes, dtype) if draws is None else _as_runs(draws, sizes))


@jax.jit(static_argnums=(1, 2))
def _normal_runs(key: PRNGKeyArray, sizes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Runs:
    return _as_runs(jax.random.normal(key, (sum(map(math.prod, sizes)),), dtype), sizes)


def _as_runs(numbers: Dense, sizes: tuple[tuple[int, ...], ...]) -> Runs:
    draws = xp.split(numbers, list(itertools.accumulate(map(math.prod, sizes[:-1]))))
    return tuple(
        part.reshape(size) / math.sqrt(size[1] * size[2])
        for part, size in zip(draws, sizes, strict=True)
    )


def with_axes(arrays: Sequence[ArrayLike], name: str, axes: str) -> list[Array]:
    """A user's arrays, each of which must have these axes and no empty one."""
    checked = list(map(xp.asarray, arrays))
    for k, array in enumerate(checked):
        if array.ndim != len(axes.split(",")) or not array.size:
            raise ValueError(f"{name} {k} has shape {array.shape}; it must be {axes}, all > 0.")
    return checked


def check_cores(cores: Sequence[tuple[int, ...]]) -> None:
    if not cores:
        raise ValueError("A TT needs at least one core.")
    rank = 1
    for k, shape in enumerate(cores):
        if shape[0] != rank:
            reason = f"core {k - 1} ends with rank {rank}" if k else "the first rank must be 1"
            raise ValueError(f"Core {k} starts with rank {shape[0]}, but {reason}.")
        rank = shape[2]
    if rank != 1:
        raise ValueError(f"Core {len(cores) - 1} ends with rank {rank}; the last rank must be 1.")


def check_tree_nodes(tree: Tree, nodes: Sequence[tuple[int, ...]]) -> None:
    if len(nodes) != len(tree):
        raise ValueError(
            f"{tree.ndim} leaves need {tree.ndim - 1} transfers, got {len(nodes) - tree.ndim}."
        )
    for k, (shape, (a, b)) in enumerate(zip(nodes[tree.ndim :], tree.children, strict=True)):
        below = (nodes[a][-1], nodes[b][-1])
        if len(shape) != 3 or shape[:2] != below or shape[2] < 1:
            raise ValueError(
                f"Transfer {k} has shape {shape}, but it joins nodes {a} and {b}, so it must be "
                f"({below[0]}, {below[1]}, rank)."
            )
    if nodes[-1][-1] != 1:
        raise ValueError(f"The root has rank {nodes[-1][-1]}; it must be 1.")


def nodes_of(runs: Runs) -> list[Array]:
    """The nodes one by one, also of a batch of tensors."""
    if runs[0].ndim == 4:
        return list(on_device(tuple(unstack(runs))))
    return [node for run in runs for node in jnp.moveaxis(run, -4, 0)]


def ones_net(tree: Tree, shape: Sequence[int], dtype: DTypeLike) -> Net:
    dtype = jnp.result_type(float, dtype)
    nodes = [np.ones(node, dtype) for node in node_shapes(tree, shape, [1] * len(tree))]
    return Net(tree, stack(nodes))
