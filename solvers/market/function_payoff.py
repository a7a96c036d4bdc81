"""A user's function as a payoff."""

import dataclasses
import math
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
class Traced(eqx.Module):
    """A user's function, traced afresh for every valuation.

    Arrays that it closes over become leaves, so a gradient reaches them, and a global variable
    that has changed since the last call cannot leave a stale price.
    """

    constants: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, argument: Any) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(argument))[
            0
        ]


def traced(
    name: str, function: Any, example: Any, shape: tuple[int, ...] | None, dtype: DTypeLike
) -> Traced:
    """`function` on arguments like `example`. It must give `shape`, or for None any vector."""

    def shaped(argument: Any) -> Array:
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

    def __init__(self, function: Callable[[Array], Any], assets: int, dtype: DTypeLike) -> None:
        example = jax.ShapeDtypeStruct((assets,), dtype)
        self.function = traced("A payoff", function, example, (), dtype)

    def __call__(self, prices: Float[Array, "*batch assets"]) -> Float[Array, "*batch"]:
        return jnp.vectorize(lambda vector: self.function(vector), signature="(n)->()")(prices)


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
