"""Rounding and orthogonalisation, for TT and HT tensors and matrices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from ..checks import check_count
from ..runtime import if_traced, known
from . import sketching
from .cp import CP
from .deficiency import has_spare_rank
from .matrices import AbstractMatrix, LowRank
from .networks import TT, AbstractNetwork, Network
from .nodes import random_net
from .operations import Kind, dot, like, network_of, relative_error, tensor_of, tensors_of
from .padding import resize_net
from .passes import Net
from .sketching import Sketch
from .tangent_checks import RAISES_RANK, exact_fit, same_tangent
from .tree import attainable_ranks, uniform_ranks
from .truncation import check_limits, orthogonalize_net, ranks_adapt, round_net

Method = Literal["svd", "randomized"]

_OVERSAMPLING = 4
_FIRST_RANK = 16
_SKETCH_SHARE = 0.3  # of a product's tolerance; the rest is for the exact rounding that follows
_TESTS = 4  # random tensors, with which the derivative of a product is checked


@overload
def round(
    x: Kind,
    max_rank: int | None = None,
    rtol: float | None = None,
    *,
    method: Method = "svd",
    key: PRNGKeyArray | None = None,
    oversampling: int = _OVERSAMPLING,
    return_error: Literal[False] = False,
) -> Kind: ...
@overload
def round(
    x: Kind,
    max_rank: int | None = None,
    rtol: float | None = None,
    *,
    method: Method = "svd",
    key: PRNGKeyArray | None = None,
    oversampling: int = _OVERSAMPLING,
    return_error: Literal[True],
) -> tuple[Kind, Array]: ...
def round(
    x: Kind,
    max_rank: int | None = None,
    rtol: float | None = None,
    *,
    method: Method = "svd",
    key: PRNGKeyArray | None = None,
    oversampling: int = _OVERSAMPLING,
    return_error: bool = False,
) -> Kind | tuple[Kind, Array]:
    """Lower the ranks to at most `max_rank`, and as far as a relative error of `rtol` allows.

    Where both cannot hold, `max_rank` wins. Under `jit` and `vmap`, `max_rank` is needed and sets
    the shapes; ranks that `rtol` does not need are zero there. With `return_error`, the result
    is a pair, whose second part is the measured relative error.

    "randomized" needs `max_rank` and a `key`. It is exact if the tensor has that rank. If not, its
    error is above the best by a factor that falls as `oversampling` grows.
    """
    tensor = network_of(x)
    check_limits(max_rank, rtol, *tensor._runs)
    if method == "svd":
        result = like(x, tensor._from_net(round_net(tensor._net, max_rank, rtol)))
    elif method != "randomized":
        raise ValueError(f'method must be "svd" or "randomized", got {method!r}.')
    elif max_rank is None or key is None or rtol is not None:
        raise ValueError('method="randomized" needs max_rank and key, and cannot promise an rtol.')
    else:
        result = round_sum([x], max_rank, key=key, oversampling=oversampling)
    return (result, relative_error(tensor, network_of(result))) if return_error else result


def round_sum(
    terms: Sequence[Kind | CP],
    max_rank: int,
    *,
    key: PRNGKeyArray,
    oversampling: int = _OVERSAMPLING,
) -> Kind:
    """The randomised rounding of a sum that is never formed, in time linear in the terms."""
    sketch = Sketch(max_rank, oversampling, key)
    if not terms:
        raise ValueError("round_sum needs at least one term.")
    first = next((term for term in terms if isinstance(tensor_of(term), AbstractNetwork)), terms[0])
    tensor = network_of(first)
    nets = [tensor._net if term is first else tensors_of(first, term)[1]._net for term in terms]

    def checked(net: Net) -> Net:
        return same_tangent(net, *nets, wanted=has_spare_rank(net, max_rank))

    net = if_traced(checked, sketching.sketch_sum(nets, sketch), nets)
    return like(cast(Kind, first), tensor._from_net(net))


@overload
def round_product(
    x: Network | AbstractMatrix[Network],
    y: CP,
    max_rank: int | None = None,
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    oversampling: int = _OVERSAMPLING,
) -> Network: ...
@overload
def round_product(
    x: LowRank,
    y: Kind,
    max_rank: int | None = None,
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    oversampling: int = _OVERSAMPLING,
) -> Kind: ...
def round_product(
    x: LowRank,
    y: LowRank,
    max_rank: int | None = None,
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    oversampling: int = _OVERSAMPLING,
) -> LowRank:
    """The randomised rounding of `x @ y` if `x` is a matrix, else of `x * y`, never formed.

    The limits are those of `round`. For an `rtol`, the sketch widens until two independent ones
    agree, so the error is within it with high probability. `key` is by default a fixed one.
    """
    if max_rank is None and rtol is None:
        raise ValueError("round_product needs max_rank, rtol or both.")
    key = jax.random.key(0) if key is None else key
    if isinstance(x, AbstractMatrix):
        a, (b, sizes) = x._tensor, x._operand(y)
        sketched = partial(sketching.sketch_matmul, sizes=sizes)
    else:
        (a, b), sketched = map(network_of, tensors_of(x, y)), partial(sketching.sketch_hadamard)
    for factor in (a, b):
        check_limits(max_rank, rtol, *factor._runs)

    def rounded(a: AbstractNetwork, b: AbstractNetwork, sketch: Sketch) -> AbstractNetwork:
        return b._from_net(sketched(a._net, b._net, sketch=sketch))

    sketch = Sketch(max_rank or 1, oversampling, key)
    if rtol is not None and ranks_adapt(rtol, (a, b, key)):
        full = max(np.multiply(a.ranks, b.ranks).tolist())
        most = min(full, 2 * (max_rank or full))
        sketch, product = _widened(partial(rounded, *known((a, b))), sketch, most, rtol)
        product = if_traced(lambda _: rounded(a, b, sketch), product, a, b)
    else:
        product = rounded(a, b, sketch)
    if isinstance(x, AbstractMatrix):
        result = _guard_product(x._product(product, y), lambda test: dot(x.H @ test, y), sketch)
    else:
        result = _guard_product(product, lambda test: dot(a.conj() * test, b), sketch)
    least = float(jnp.finfo(product.dtype).eps)
    return (
        result if rtol is None else round(result, max_rank, max((1 - _SKETCH_SHARE) * rtol, least))
    )


def _widened(
    rounded: Callable[[Sketch], AbstractNetwork], first: Sketch, most: int, rtol: float
) -> tuple[Sketch, AbstractNetwork]:
    """A sketch that loses `_SKETCH_SHARE` of `rtol` at most, or is `most` wide; and its result.

    A flat tail of singular values, of norm t, moves the k leading directions of a sketch of rank
    r by about t sqrt(k / r). So two sketches must agree that much more closely than t.
    """
    rank, before = _FIRST_RANK, None
    while True:
        rank = most if 3 * rank >= 2 * most else rank
        sketch = Sketch(rank, first.oversampling, jax.random.fold_in(first.key, rank))
        product = rounded(sketch)
        if rank == most:
            return sketch, product
        change = np.inf if before is None else float(relative_error(product, before))
        if change <= _SKETCH_SHARE * rtol:
            needed = max(round_net(product._net, None, rtol).ranks)
            if change * (rank / needed) ** 0.5 <= _SKETCH_SHARE * rtol:
                return sketch, product
        rank, before = 3 * rank // 2, product


def _guard_product(product: Kind, inner_product: Callable[[Kind], Array], sketch: Sketch) -> Kind:
    """`same_tangent`, where the exact product is known only by its inner products."""
    tensor = network_of(product)
    net = tensor._net

    def terms(key: PRNGKeyArray) -> Array:
        test = like(product, tensor._from_net(random_net(key, net.tree, net.modes, 1, net.dtype)))
        return jnp.stack([dot(test, product), -inner_product(test)])

    def checked(product: Kind) -> Kind:
        rows = jax.vmap(terms, out_axes=1)(jax.random.split(sketch.key, _TESTS))
        return exact_fit(product, rows, RAISES_RANK, wanted=has_spare_rank(net, sketch.max_rank))

    return if_traced(checked, product, net)


def pad(x: Kind, rank: int) -> Kind:
    """The same tensor in the shapes of `round(..., max_rank=rank)`: a carry for `lax.scan`.

    Its ranks are filled up with zeros. A rounding has these shapes if its input has at least them.
    """
    net = (tensor := network_of(x))._net
    tree, modes = net.tree, net.modes
    ranks = attainable_ranks(tree, modes, uniform_ranks(tree, check_count("rank", rank, 1)))
    if (needed := max(attainable_ranks(tree, modes, net.ranks))) > rank:
        raise ValueError(f"The tensor has rank {needed}, which is above {rank}. Round it first.")
    if np.greater(net.ranks, ranks).any():  # near the ends, where the modes cannot use them
        net = round_net(net, rank, None)
    return like(x, tensor._from_net(resize_net(net, modes, ranks)))


def orthogonalize(x: Kind, side: Literal["left", "right"] = "left") -> Kind:
    """The same tensor with orthonormal cores, but for the one that holds the norm.

    With "left", each core but the last has orthonormal columns as an (r n, r') matrix; for an HT,
    each node but the root. With "right", each core of a TT but the first has orthonormal rows as
    an (r, n r') matrix. A norm beyond 1e±100, or 1e±12 in float32, is shared among all cores.
    """
    tensor = network_of(x)
    if side == "left":
        return like(x, tensor._from_net(same_tangent(orthogonalize_net(tensor._net), tensor._net)))
    if side != "right" or not isinstance(tensor, TT):
        raise ValueError(f'side must be "left", or "right" for a TT, got {side!r}.')
    return like(x, orthogonalize(tensor.transpose()).transpose())
