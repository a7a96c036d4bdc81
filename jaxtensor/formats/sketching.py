"""Randomised rounding, also of sums and products that are never formed.

The environments of `project_nodes` come from contracting with a random tensor, which needs no
factorisation (Al Daas et al. 2023, arXiv:2110.04393, "randomize then orthogonalize").
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from ..checks import check_count
from ..linalg import host
from ..linalg.dense import Dense, inner, normalize, split_scale
from ..runtime import host_random, is_concrete, xp
from ..runtime.threads import with_serial_lapack
from . import ragged
from .algebra import contract, distribute_scale
from .padding import pad_evenly, resize_net
from .passes import Downward, Net, absorb, down, up
from .projection import TruncationPlan, plan_truncation, project_nodes
from .runs import Runs, module_of, template, unstack
from .tree import Tree, attainable_ranks, is_chain, node_shapes, roles, uniform_ranks
from .truncation import check_finite

# (left, right, role, *nodes) -> the node of the unformed tensor, as `absorb` would leave it
Contraction = Callable[..., Any]


class _Unformed(NamedTuple):
    """A sum or a product of `nets`. Unless it has `modes` of its own, `layout` holds the roles."""

    contract: Contraction
    layout: Runs
    nets: Sequence[Net]
    ranks: Callable[[Sequence[Net]], Sequence[int]]
    modes: tuple[int, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Sketch:
    max_rank: int
    oversampling: int
    key: PRNGKeyArray

    def __post_init__(self) -> None:
        check_count("max_rank", self.max_rank, 1)
        check_count("oversampling", self.oversampling, 0)


def sketch_sum(terms: Sequence[Net], sketch: Sketch) -> Net:
    def ranks(nets: Sequence[Net]) -> list[int]:
        return [*np.sum([net.ranks for net in nets], axis=0)[:-1], 1]

    layout = roles(terms[0].tree)
    return _round(_Unformed(_sum, layout, terms, ranks), pad_evenly(*terms), sketch)


def sketch_hadamard(x: Net, y: Net, sketch: Sketch) -> Net:
    unformed = _Unformed(_hadamard, roles(x.tree), (x, y), _product_ranks)
    return _round(unformed, pad_evenly(x, y), sketch)


def sketch_matmul(a: Net, b: Net, sizes: Sequence[tuple[int, int, int]], sketch: Sketch) -> Net:
    """The randomised rounding of `algebra.compose`."""
    # Padding a joined mode would scramble its rows and columns, so only ranks are evened.
    even = [resize_net(net, net.modes, pad_evenly(net)[0].ranks) for net in (a, b)]
    layout = template([*sizes, *[()] * (len(a.tree) - len(sizes))])
    modes = tuple(rows * columns for rows, _, columns in sizes)
    return _round(_Unformed(_matmul, layout, (a, b), _product_ranks, modes), even, sketch)


def _product_ranks(nets: Sequence[Net]) -> list[int]:
    return np.multiply(nets[0].ranks, nets[1].ranks).tolist()


def _round(x: _Unformed, even: Sequence[Net], sketch: Sketch) -> Net:
    tree, modes = x.nets[0].tree, [x.modes or nets[0].modes for nets in (x.nets, even)]
    given = tuple(tuple(map(int, each)) for each in (*modes, x.ranks(x.nets), x.ranks(even)))
    plan, *sizes = _plan_sketch(tree, given, sketch.max_rank, sketch.oversampling)
    largest = max(math.prod(run.shape[2:]) for run in sizes[0])
    if is_chain(tree) and ragged.suits(*x.nets) and is_concrete(sketch.key):
        with ragged.working_on(largest):
            result = _on_host(x, sizes[0], plan.limits.tolist(), sketch.key)
    else:
        arguments = x.contract, tree, [x.layout, *(net.runs for net in even)], *sizes, plan
        result = with_serial_lapack(largest, _sketch, *arguments, sketch.key)
    check_finite(result.runs[-1])
    return resize_net(result, modes[0], plan.limits.tolist())


def _on_host(x: _Unformed, sizes: Runs, limits: Sequence[int], key: PRNGKeyArray) -> Net:
    """`_sketch` for a known train. Its environments are sketches of the reversed train."""
    tree, dtype = x.nets[0].tree, np.result_type(*(net.dtype for net in x.nets))
    noise = unstack(_noise(key, sizes, dtype))
    operands = list(zip(unstack(x.layout), *map(ragged.nodes_of, x.nets), strict=True))
    weights = [one := np.ones((1, 1), dtype)]
    for omega, (layout, *nodes) in zip(noise[:0:-1], operands[:0:-1], strict=True):
        layout = layout if x.modes else layout.swapaxes(1, 3)
        node = x.contract(weights[-1], None, layout, *(node.T for node in nodes))
        test = omega[:, : node.shape[1]].T.reshape(-1, len(omega))
        weights.append(normalize(test.T @ node.reshape(len(test), -1))[0])

    def basis_at(t: int, frame: np.ndarray) -> np.ndarray:
        weighted = normalize(frame @ weights[-1 - t].T)[0]
        basis = host.orthonormal(weighted[:, : limits[t]])
        if weighted.shape[1] == limits[t] or len(basis) == limits[t]:
            return basis
        return host.orthonormal(weighted @ (host.adjoint(weighted) @ basis))

    def node_at(t: int, left: ragged.Message, _: ragged.Message) -> np.ndarray:
        return x.contract(one if left is None else left, None, *operands[t])

    return ragged.project(tree, node_at, basis_at)


@lru_cache(maxsize=64)
def _plan_sketch(
    tree: Tree, given: tuple[tuple[int, ...], ...], max_rank: int, oversampling: int
) -> tuple[TruncationPlan, Runs, Runs]:
    """The plan, and templates of the sketch's nodes and of the operand's."""
    modes, padded_modes, ranks, padded_ranks = given
    limits = attainable_ranks(tree, modes, [min(rank, max_rank) for rank in ranks])
    widths = [min(rank, max_rank) for rank in padded_ranks]
    sketch = node_shapes(tree, padded_modes, uniform_ranks(tree, max_rank + oversampling))
    operand = node_shapes(tree, padded_modes, padded_ranks)
    plan = plan_truncation(tree, modes, padded_modes, widths, limits)
    return plan, template(sketch), template(operand)


@partial(jax.jit, static_argnums=0)
def _sketch(
    contract: Contraction,
    tree: Tree,
    operands: list[Runs],
    sketch_sizes: Runs,
    sizes: Runs,
    plan: TruncationPlan,
    key: PRNGKeyArray,
) -> Net:
    dtype = jnp.result_type(*(runs[0] for runs in operands))
    one = jnp.ones((1, 1), dtype)

    def sketch_of(left: Array, right: Array | None, omega: Array, *nodes: Array) -> Array:
        node = contract(left, right, *nodes)
        return inner(omega.reshape(-1, omega.shape[2]), node.reshape(-1, node.shape[2]))

    def upward(
        left: Array, right: Array | None, *arrays: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        below = (left, left if right is None else right)
        return split_scale(sketch_of(left, right, *arrays))[0], below

    def step(
        weight: Array, holds_mode: bool, left: Array, right: Array, *arrays: Array
    ) -> Downward:
        # An environment is the derivative of the sketch of the whole in a child's sketch.
        if is_chain(tree):
            left = jnp.zeros((len(arrays[0]), left.shape[1]), dtype)
        _, pull = jax.vjp(
            lambda a, b: sketch_of(a, b, *arrays), left, None if holds_mode else right
        )
        return jax.tree.map(lambda w: split_scale(w)[0], pull(weight)), (weight,)

    omega = _noise(key, sketch_sizes, dtype)
    below = (sizes, sizes) if is_chain(tree) else up(tree, upward, one, omega, *operands)[1]
    (weights,) = down(tree, step, one, *below, omega, *operands)
    runs, exponent, _ = project_nodes(tree, operands, weights, plan, contract=contract, rough=True)
    return Net(tree, distribute_scale(runs, exponent))


def _noise(key: PRNGKeyArray, sizes: Runs, dtype: np.dtype) -> Runs:
    """Centred uniform numbers of 16 bits: normal ones would cost as much as the rounding."""
    shapes = [(len(run), *run.shape[2:]) for run in sizes]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    word = jnp.result_type(jnp.uint)
    words = host_random.bits(key, int(ends[-1]) * 2 // word.itemsize + 1, word)
    parts = xp.split(words.view(np.int16), ends.tolist())
    return tuple(
        part.reshape(shape).astype(dtype) + 0.5 for part, shape in zip(parts, shapes, strict=False)
    )


def _sum(left: Array, right: Array | None, role: Array, *nodes: Array) -> Array:
    def blocks(message: Array | None, axis: int) -> Sequence[Array | None]:
        if message is None or not role.shape[1 + axis]:
            return [message] * len(nodes)
        ends = list(itertools.accumulate((node.shape[axis] for node in nodes), initial=0))
        return [message[:, start:stop] for start, stop in itertools.pairwise(ends)]

    apply: Contraction = absorb if module_of(left, *nodes) is jnp else ragged.absorb
    parts = list(map(apply, nodes, blocks(left, 0), blocks(right, 1)))
    return module_of(*parts).concatenate(parts, 2) if role.shape[3] else sum(parts[1:], parts[0])


def _hadamard(left: Array, right: Array | None, role: Array, x: Array, y: Array) -> Dense:
    half = contract("kad,abc->kdbc", left.reshape(-1, len(x), len(y)), x)
    if right is None:
        return _join_ranks(contract("kdbc,dbf->kbcf", half, y))
    other = contract("lbe,def->ldbf", right.reshape(-1, x.shape[1], y.shape[1]), y)
    return _join_ranks(contract("kdbc,ldbf->klcf", half, other))


def _matmul(left: Array, right: Array | None, size: Array, a: Array, b: Array) -> Dense:
    if right is not None:
        return _hadamard(left, right, size, a, b)
    rows, middle, columns = size.shape[1:]
    left = left.reshape(-1, len(a), len(b))
    half = contract("kad,djlf->kajlf", left, b.reshape(len(b), middle, columns, -1))
    node = contract("kajlf,aijc->kilcf", half, a.reshape(len(a), rows, middle, -1))
    return node.reshape(len(node), rows * columns, -1)


def _join_ranks(node: Dense) -> Dense:
    return node.reshape(*node.shape[:2], -1)
