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

from jaxtensor.tracing import is_concrete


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


def unless_jumping(jumping: Any, tree: Any) -> Any:
    """`tree`, or an error: the derivative of a payoff's samples would miss a jump."""
    message = (
        "The payoff jumps, and Greeks taken from its samples would miss the jump. Replace it with "
        "a steep ramp, such as a tight call spread."
    )
    if not is_concrete(jumping):
        return eqx.error_if(tree, jumping, message)
    if jumping:
        raise ValueError(message)
    return tree


def guarded(jumping: Any, tree: Any) -> Any:
    """`tree`, with `unless_jumping` applied only if it is differentiated."""
    if is_concrete(jumping) and not jumping:
        return tree

    @jax.custom_jvp
    def same(tree: Any, flag: Any) -> Any:
        return tree

    @same.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        return unless_jumping(primals[1], primals[0]), tangents[0]

    return same(tree, jumping)
