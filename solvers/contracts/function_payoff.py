"""A user's function as a payoff."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

_HALVINGS = 20


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal for the same function doing the same thing, so that compiled code is reused."""

    source: Hashable
    text: str
    jaxpr: Jaxpr = dataclasses.field(compare=False)


@final
class Traced(eqx.Module):
    """A user's function, traced afresh for every valuation.

    Arrays that it closes over become leaves, so a gradient reaches them, and a global variable
    that has changed since the last call cannot leave a stale price.
    """

    constants: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, argument: object) -> Array:
        leaves = jax.tree.leaves(argument)
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *leaves)[0]


def traced(
    name: str,
    function: Callable[..., ArrayLike],
    example: object,
    shape: tuple[int, ...] | None,
    dtype: DTypeLike,
) -> Traced:
    """`function` on arguments like `example`. It must give `shape`, or for None any vector."""

    def shaped(argument: object) -> Array:
        found = jnp.asarray(function(argument))
        if shape is not None and found.size != math.prod(shape):
            wanted = f"shape {shape}" if shape else "one number"
            raise ValueError(f"{name} maps a path to {wanted}, not to shape {found.shape}.")
        return found.reshape(-1 if shape is None else shape).astype(dtype)

    closed = jax.make_jaxpr(shaped)(example)
    source = jax.tree.structure(function), *jax.tree.leaves(eqx.filter(function, callable))
    constants = [jnp.asarray(constant) for constant in closed.consts]
    return Traced(constants, _Program(source, str(closed.jaxpr), closed.jaxpr))


@final
class FunctionPayoff(eqx.Module):
    """A function of one vector of prices, for any batch of them."""

    function: Traced

    def __init__(
        self, function: Callable[[Array], ArrayLike], assets: int, dtype: DTypeLike
    ) -> None:
        example = jax.ShapeDtypeStruct((assets,), dtype)
        self.function = traced("A payoff", function, example, (), dtype)

    def __call__(self, prices: Float[Array, "*batch assets"]) -> Float[Array, "*batch"]:
        return jnp.vectorize(lambda vector: self.function(vector), signature="(n)->()")(prices)


@eqx.filter_jit
def jumps(payoff: FunctionPayoff, prices: Float[Array, "samples assets"]) -> Array:
    """Whether the payoff jumps between two consecutive rows of `prices`, by bisection."""
    low, high = prices[:-1], prices[1:]
    first_values = payoff(low)
    spread = jnp.ptp(first_values)
    rounding = 1e3 * jnp.finfo(first_values.dtype).eps * jnp.abs(first_values).max()
    # Large legs that cancel leave a noise, which a step as short as the last one shows.
    noise = jnp.abs(payoff(low + (high - low) / 2**_HALVINGS) - first_values)
    rounding += 16 * jnp.quantile(noise, 0.99)
    least_jump = 1e-3 * spread + rounding + 1e-30

    def relative(changes: Array) -> Float[Array, " m"]:
        return jnp.abs(changes / least_jump)

    def halve(ends: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        # Keep the half where the derivative explains less of the change.
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = payoff(middle)
        halves = (jnp.stack([low, middle]) + jnp.stack([middle, high])) / 2
        linear = lax.map(lambda x: jax.jvp(payoff, (x,), ((high - low) / 2,))[1], halves)
        first = relative(at_middle - at_low - linear[0]) >= relative(
            at_high - at_middle - linear[1]
        )
        ends = (
            jnp.where(first[:, None], low, middle),
            jnp.where(first[:, None], middle, high),
            jnp.where(first, at_low, at_middle),
            jnp.where(first, at_middle, at_high),
        )
        return ends, relative(ends[3] - ends[2])

    start: tuple[Array, ...] = (low, high, first_values, payoff(high))
    _, changes = lax.scan(halve, start, length=_HALVINGS)
    # On a steep ramp the change falls with the step.
    return jnp.any((changes[-1] > 1) & (changes[-1] > changes[-4] / 2))
