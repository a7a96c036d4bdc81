"""A TT matrix from a sum of products of local matrices.

Its cores are the transitions of an automaton (Crosswhite and Bacon 2008, arXiv:0708.1221). Up to
one of its modes a term is known by its factors so far, and from there on by those to come.
States that are combinations of others are then removed.
"""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..checks import check_storage
from ..linalg.dense import Dense
from ..runtime import ensure, if_known, xp
from .algebra import cast
from .base import is_scalar
from .indexing import checked_axes, checked_shape
from .least_ranks import least_ranks
from .matrices import TTMatrix

Term = tuple[ArrayLike, Mapping[int, ArrayLike]]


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
    given = {x.dtype for x in numbers if hasattr(x, "dtype") and x.dtype.kind in "fc"}
    eps = max((float(jnp.finfo(x).eps) for x in given), default=0.0)
    cores = if_known(lambda x: least_ranks(x, eps), cores, otherwise=cores)
    return TTMatrix(cast(tuple(cores), dtype))


def _is_weak(x: object) -> bool:
    return type(x) in (int, float, complex) or getattr(x, "weak_type", False)


def _checked(k: int, term: Term, shape: Sequence[int]) -> tuple[ArrayLike, dict[int, Dense]]:
    if not (isinstance(term, Sequence) and len(term) == 2 and isinstance(term[1], Mapping)):
        raise TypeError(f"Term {k} must be a pair (weight, {{mode: matrix}}), got {term!r}.")
    if not is_scalar(weight := term[0]):
        raise TypeError(f"The weight of term {k} must be a scalar, got {weight!r}.")
    weight = float(weight) if isinstance(weight, int) else weight
    matrices = (xp.asarray(x.toarray() if hasattr(x, "toarray") else x) for x in term[1].values())
    factors = dict(zip(checked_axes(list(term[1]), len(shape)), matrices, strict=True))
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
