"""A TT matrix from a sum of products of local matrices.

Its cores are the transitions of an automaton (Crosswhite and Bacon 2008, arXiv:0708.1221). Up to
one of its modes a term is known by its factors so far, and from there on by those to come.
States that are combinations of others are then removed. Rounding would not do for that: in the
Frobenius norm, a product of many projectors is lost beside a single local term.
"""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import ArrayLike

from ..checks import check_storage
from ..linalg.dense import Dense
from ..runtime import ensure, if_known, xp
from .base import is_scalar
from .indexing import checked_axes, checked_shape
from .matrices import TTMatrix

Term = tuple[ArrayLike, Mapping[int, ArrayLike]]

_ROUNDOFFS = 64  # below so many, a number is what is left of a cancellation


class _Transition(NamedTuple):
    before: int
    after: int
    weight: ArrayLike
    matrix: Dense


def operator_sum(terms: Iterable[Term], shape: Sequence[int]) -> TTMatrix:
    """The sum of `weight` times a Kronecker product, for each term `(weight, {mode: matrix})`.

    The other modes of a term hold identities. The ranks are the least that the sum allows, up to
    roundoff. With traced weights or matrices, they follow from which terms share factors.
    """
    shape = checked_shape(shape)
    checked = [_checked(k, term, shape) for k, term in enumerate(terms)]
    if not checked:
        raise ValueError("operator_sum needs at least one term.")
    numbers = [x for weight, factors in checked for x in (weight, *factors.values())]
    dtype = jnp.result_type(float, *{jnp.result_type(x) for x in numbers if not _is_weak(x)})
    dtype = jnp.result_type(dtype, 1j if any(map(np.iscomplexobj, numbers)) else 1)
    transitions, ranks = _automaton(checked, shape)
    check_storage(sum(ranks[k] * size**2 * ranks[k + 1] for k, size in enumerate(shape)))
    cores = [_core(steps, ranks[k : k + 2], dtype) for k, steps in enumerate(transitions)]
    cores = if_known(lambda x: least_ranks(x, dtype), cores, otherwise=cores)
    return TTMatrix([core.astype(dtype) for core in cores])


def _is_weak(x: object) -> bool:
    return type(x) in (int, float, complex) or getattr(x, "weak_type", False)


def _checked(k: int, term: Term, shape: Sequence[int]) -> tuple[ArrayLike, dict[int, Dense]]:
    if not (isinstance(term, Sequence) and len(term) == 2 and isinstance(term[1], Mapping)):
        raise TypeError(f"Term {k} must be a pair (weight, {{mode: matrix}}), got {term!r}.")
    if not is_scalar(weight := term[0]):
        raise TypeError(f"The weight of term {k} must be a scalar, got {weight!r}.")
    modes = checked_axes(list(term[1]), len(shape))
    factors = dict(zip(modes, map(xp.asarray, term[1].values()), strict=True))
    for mode, matrix in factors.items():
        if matrix.shape != (size := (shape[mode],) * 2):
            raise ValueError(
                f"Term {k} has shape {matrix.shape} in mode {mode}; it must be {size}."
            )
    for x in (weight, *factors.values()):
        ensure(if_known(np.isfinite, x, otherwise=True), f"Term {k} holds a NaN or an infinity.")
    return weight, dict(sorted(factors.items(), key=operator.itemgetter(0)))


def _name(matrix: Dense) -> Hashable:
    """Equal for equal known matrices, and for one traced matrix wherever it stands."""
    return if_known(lambda x: np.asarray(x, complex).tobytes(), matrix, otherwise=id(matrix))


def _automaton(
    terms: Sequence[tuple[ArrayLike, dict[int, Dense]]], shape: Sequence[int]
) -> tuple[list[list[_Transition]], list[int]]:
    """Each mode's transitions, and the number of states on each bond."""
    order, identities = len(shape), {size: np.eye(size) for size in set(shape)}
    states: list[dict[Hashable, int]] = [{} for _ in range(order + 1)]
    steps: list[dict[Hashable, _Transition]] = [{} for _ in range(order)]
    switches = [min(max(order // 2, min(x, default=0)), max(x, default=0)) for _, x in terms]

    def add(mode: int, labels: Sequence[Hashable], matrix: Dense | None, *own: ArrayLike) -> None:
        """A transition is shared, unless it carries a term's `own` weight."""
        ends = [x.setdefault(y, len(x)) for x, y in zip(states[mode:], labels, strict=False)]
        matrix = identities[shape[mode]] if matrix is None else matrix
        key = len(steps[mode]) if own else tuple(ends)
        steps[mode][key] = _Transition(ends[0], ends[1], own[0] if own else 1, matrix)

    for mode in range(max(switches)):
        add(mode, [("so far", ())] * 2, None)
    for mode in range(min(switches) + 1, order):
        add(mode, [("to come", ())] * 2, None)
    for (weight, factors), switch in zip(terms, switches, strict=True):
        named = [(mode, _name(matrix)) for mode, matrix in factors.items()]
        for mode in range(min(factors, default=0), max(factors, default=0) + 1):
            labels = [
                ("so far", tuple(x for x in named if x[0] < bond))
                if bond <= switch
                else ("to come", tuple(x for x in named if x[0] >= bond))
                for bond in (mode, mode + 1)
            ]
            add(mode, labels, factors.get(mode), *[weight] * (mode == switch))
    return [list(each.values()) for each in steps], list(map(len, states))


def _core(steps: Sequence[_Transition], ranks: Sequence[int], dtype: np.dtype) -> Dense:
    before, after, weights, matrices = zip(*steps, strict=True)
    blocks = xp.asarray(weights)[:, None, None] * xp.stack(matrices)
    shape = (*ranks, *blocks.shape[1:])
    if isinstance(blocks, np.ndarray):
        np.add.at(core := np.zeros(shape, np.promote_types(dtype, float)), (before, after), blocks)
        return core.transpose(0, 2, 3, 1)
    places = np.array(before), np.array(after)
    return jnp.zeros(shape, dtype).at[places].add(blocks.astype(dtype)).transpose(0, 2, 3, 1)


def least_ranks(cores: Sequence[Dense], dtype: np.dtype) -> list[Dense]:
    """One pass each way leaves only independent states on both sides of every bond."""
    chain, noise = list(map(np.asarray, cores)), _ROUNDOFFS * float(jnp.finfo(dtype).eps)
    for _ in range(2):
        for k in range(len(chain) - 1):
            kept, combinations = _independent(chain[k].reshape(-1, chain[k].shape[3]), noise)
            following = np.tensordot(combinations, chain[k + 1], 1)
            following[
                abs(following) < noise * np.tensordot(abs(combinations), abs(chain[k + 1]), 1)
            ] = 0
            chain[k : k + 2] = chain[k][..., kept], following
        chain = [core.swapaxes(0, 3) for core in chain[::-1]]
    return list(chain)


def _independent(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Columns that span the rest, and each column in their terms. No row or column is too small."""
    rows = abs(matrix).max(axis=1)
    if not rows.any():
        return np.zeros(1, int), np.zeros((1, matrix.shape[1]), matrix.dtype)
    matrix = matrix[rows > 0] / rows[rows > 0, None]
    lengths = abs(matrix).max(axis=0)
    units = matrix / np.where(lengths > 0, lengths, 1)
    triangle, order = scipy.linalg.qr(units, mode="r", pivoting=True)
    rank = int(np.sum(abs(triangle.diagonal()) > noise * abs(triangle[0, 0])))
    combinations = np.empty((rank, len(order)), matrix.dtype)
    combinations[:, order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    combinations[:, order[:rank]] = np.eye(rank)
    combinations[abs(combinations) < noise / 8] = 0
    return order[:rank], combinations * lengths / lengths[order[:rank], None]
