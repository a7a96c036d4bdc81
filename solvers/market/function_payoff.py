"""A user's function as a payoff."""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal for the same function doing the same thing, so that compiled code is reused."""

    source: Any
    text: str
    jaxpr: Any = dataclasses.field(compare=False)


@final
class FunctionPayoff(eqx.Module):
    """A function of one vector of prices, traced afresh for every valuation.

    Arrays that it closes over become leaves, so a gradient reaches them, and a global variable
    that has changed since the last call cannot leave a stale price.
    """

    constants: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], Any], assets: int, dtype: DTypeLike) -> None:
        def scalar(prices: Array) -> Array:
            paid = jnp.asarray(function(prices))
            if paid.size != 1:
                raise ValueError(
                    f"A payoff maps the {assets} prices to one number, not to shape {paid.shape}."
                )
            return paid.reshape(()).astype(dtype)

        closed = jax.make_jaxpr(scalar)(jax.ShapeDtypeStruct((assets,), dtype))
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        source = jax.tree.structure(function), *jax.tree.leaves(eqx.filter(function, callable))
        self.program = _Program(source, str(closed.jaxpr), closed.jaxpr)

    def __call__(self, prices: Float[Array, "*batch assets"]) -> Float[Array, "*batch"]:
        def paid(vector: Array) -> Array:
            return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, vector)[0]

        return jnp.vectorize(paid, signature="(n)->()")(prices)


@eqx.filter_jit
def jumps(payoff: FunctionPayoff, prices: Float[Array, "samples assets"]) -> Array:
    """Whether the payoff is discontinuous on a line between two consecutive rows of `prices`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        # Keep the half where the slope explains less of the change.
        low, high = ends
        middle = (low + high) / 2
        first = (unexplained(low, middle) >= unexplained(middle, high))[:, None]
        return jnp.where(first, low, middle), jnp.where(first, middle, high)

    def unexplained(low: Array, high: Array) -> Array:
        _, change = jax.jvp(payoff, ((low + high) / 2,), (high - low,))
        return jnp.abs(payoff(high) - payoff(low) - change)

    low, high = lax.fori_loop(0, 20, halve, (prices[:-1], prices[1:]))
    paid = payoff(prices)
    rounding = 1e3 * jnp.finfo(paid.dtype).eps * jnp.max(jnp.abs(paid))
    return jnp.max(jnp.abs(payoff(high) - payoff(low))) > 1e-3 * jnp.ptp(paid) + rounding
