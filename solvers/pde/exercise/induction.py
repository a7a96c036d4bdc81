"""Backward induction on one tensor grid: exact diffusion between dates, and a maximum on each."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtensor.extend import Dense, einsum, matmul
from jaxtensor.runtime import compiled

from ...contracts.function_payoff import FunctionPayoff
from ...contracts.payoffs import (
    AbstractGeometric,
    AbstractMax,
    AbstractPayoff,
    AbstractSingle,
    AbstractWeighted,
)
from .axes import Axis
from .quadrature import oversampled, positive_part, roots
from .scheme import FEW_AXES, SAMPLES

Payoff = AbstractPayoff | FunctionPayoff

_SEEN = 3.5  # standard deviations, within which the reflecting ends cause no exercise
_LEAST_PREMIUM = 1e-6  # of the payoff; below it, exercise is a matter of rounding


class LogPrices(NamedTuple):
    """A share t of the way to maturity the log prices are `logs` + t `drift` + `loadings` z.

    Each factor z that is kept has the variance t, and takes t `convexity` off the log prices.
    """

    logs: Float[Array, " assets"]
    drift: Float[Array, " assets"]
    loadings: Float[Array, "assets factors"]
    convexity: Float[Array, "assets factors"]
    rate: Float[Array, ""]


class Dates(NamedTuple):
    """Shares of the maturity. Each of several contracts is `allowed` exercise on some of them."""

    times: Float[Dense, " dates"]
    allowed: Bool[Dense, "dates contracts"]


def _induct(
    process: LogPrices,
    payoff: Payoff,
    dates: Dates,
    axes: Sequence[Axis],
    uniform: int,
    on_boundary: bool,
) -> Array:
    """Today's values, with the contracts on the first axis and the first factor on the last.

    Or the first factor `on_boundary`, for each date, contract and line; NaN where there is none.
    So many axes are `uniform`.
    """
    moves = [matmul(axis.points, process.loadings.T) for axis in axes]
    drifts = [-matmul(axis.kept, process.convexity.T) for axis in axes]

    def gain_at(time: Array, shift: ArrayLike = 0) -> Array:
        """So many cells along the first factor from the nodes."""
        places = [*moves[:-1], moves[-1] + shift * (moves[-1][1] - moves[-1][0])]
        logs = [
            jnp.sqrt(time + axis.today) * place + time * drift
            for axis, place, drift in zip(axes, places, drifts, strict=True)
        ]
        logs[-1] += process.logs + time * process.drift
        return jnp.exp(-process.rate * time) * _gain(payoff, list(map(jnp.exp, logs)))

    shape = dates.allowed.shape[1], *(len(axis.rates) for axis in axes)
    last, allowed = jnp.zeros(shape, process.logs.dtype), dates.allowed
    is_smooth = uniform == 1 and isinstance(payoff, AbstractWeighted | AbstractSingle)
    samples = 4 if uniform > FEW_AXES else SAMPLES
    if not is_smooth:
        least = -np.inf if isinstance(payoff, FunctionPayoff) else 0
        last += oversampled(
            lambda share, _: jnp.maximum(gain_at(dates.times[-1], share), least), last[0], samples
        )
        allowed = jnp.asarray(allowed).at[-1].set(False)

    def premium(time: Array, values: Array) -> Array:
        """What the right to exercise adds."""
        if is_smooth:
            return positive_part(gain_at(time) - values)
        if uniform > FEW_AXES:  # so many lines meet a kink all over their cells, and errors cancel
            return jax.nn.relu(gain_at(time) - values)
        return oversampled(lambda share, x: jax.nn.relu(gain_at(time, share) - x), values, samples)

    def step(continuation: Array, date: tuple[Array, Array, Array]) -> tuple[Array, Array | None]:
        before, time, allowed = date
        allowed = allowed.reshape(-1, *[1] * len(axes))
        values = continuation + jnp.where(allowed, premium(time, continuation), 0)
        for k, axis in enumerate(axes):
            decay = ((before + axis.today) / (time + axis.today)) ** axis.rates
            values = _along(k + 1, axis.from_modes * decay, axis.to_modes, values)
        if not on_boundary:
            return values, None
        place = _crossing((gain := gain_at(time)) - continuation, gain, axes[-1])
        return values, jnp.sqrt(time + axes[-1].today) * place

    # Two levels of checkpoints keep a gradient's memory near the root of the count of dates.
    count = len(dates.times)
    chunk = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)
    rows = jnp.append(0, dates.times[:-1]), dates.times, allowed
    rows = jax.tree.map(lambda x: x.reshape(-1, chunk, *x.shape[1:]), rows)
    inner = functools.partial(lax.scan, jax.checkpoint(step, prevent_cse=False), reverse=True)
    values, crossings = lax.scan(
        jax.checkpoint(lambda values, row: inner(values, row), prevent_cse=False),
        last,
        rows,
        reverse=True,
    )
    return values if crossings is None else crossings.reshape(count, *shape[:-1])


induct = compiled(_induct)


def _gain(payoff: Payoff, factors: Sequence[Float[Array, "_ assets"]]) -> Array:
    """What exercise pays, where the prices are products of one row from each of the `factors`.

    A built-in payoff goes on below zero, so that its kink is a root of the excess.
    """
    *others, first = factors
    lines = functools.reduce(lambda a, b: a[..., None, :] * b, others, jnp.ones_like(first[0]))
    if isinstance(payoff, FunctionPayoff):
        return payoff(lines[..., None, :] * first)
    first = payoff.levels(first)
    if isinstance(payoff, AbstractGeometric):
        underlying = payoff.underlying(lines)[..., None] * payoff.underlying(first)
    elif isinstance(payoff, AbstractWeighted):
        underlying = matmul(lines * payoff.weights_like(first), first.T)
    else:
        levels = (lines[..., k, None] * first[:, k] for k in range(first.shape[1]))
        extreme = jnp.maximum if isinstance(payoff, AbstractMax) else jnp.minimum
        underlying = functools.reduce(extreme, levels)
    return payoff.sign * (underlying - payoff.strike)


def _along(axis: int, left: Dense, right: Dense, values: Array) -> Array:
    """The product of two matrices, formed first if that is cheaper, along one axis."""
    stack = values.reshape(math.prod(values.shape[:axis]), len(right), -1)
    if stack.shape[-1] == 1:
        return einsum("ik,kj,aj->ai", left, right, stack[..., 0]).reshape(values.shape)
    return einsum("ik,kj,ajb->aib", left, right, stack).reshape(values.shape)


def _crossing(excess: Array, gain: Array, axis: Axis) -> Array:
    """On each line, the root nearest the middle beyond which exercise pays; or NaN."""
    nodes = axis.points[:, 0]
    crosses, share = roots(excess)
    places = nodes[:-1] + share * jnp.diff(nodes)
    is_seen = jnp.abs(nodes) < _SEEN
    pays = (gain > 0) & (excess > 0) & is_seen
    matters = jnp.any(pays & (excess > _LEAST_PREMIUM * gain), axis=-1, keepdims=True)
    counts = crosses & (pays[..., :-1] | pays[..., 1:]) & matters
    nearest = jnp.argmin(jnp.where(counts, jnp.abs(places), np.inf), axis=-1, keepdims=True)
    return jnp.take_along_axis(jnp.where(counts, places, np.nan), nearest, -1)[..., 0]
