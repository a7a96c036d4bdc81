"""The margins of a contract's function: the numbers whose crossing may make it jump.

They are read from its jaxpr. A comparison has the difference of its sides, and a rounding the
number that it rounds. The gradient of a margin is normal to the boundary of the jump.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Float

from .jaxprs import ROUNDING, Operation, is_real, operations
from .notes import PathState

_COMPARING = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"}
_OPAQUE = {"while", "pure_callback", "bitcast_convert_type"}
_STEEPEST = 30  # a margin that moves so many times more than its derivative says has itself jumped


class Margins(NamedTuple):
    """A function can jump only where one of the `sides` changes."""

    values: Float[Array, "*margins"]
    sides: Float[Array, "*margins"]


def margins_of(function: Callable[[Any], Any], argument: PathState | Array) -> Margins:
    """For one path. Code that cannot be read has a margin of NaN."""
    is_random: object = True
    if isinstance(argument, PathState):  # a date and a time are the same on every path
        is_random = jax.tree.map(lambda _: True, argument)._replace(time=False, date=False)
    leaves, program = jax.tree.leaves(argument), jax.make_jaxpr(lambda x: function(x))(argument)
    return _joined(_in_body(program, leaves, jax.tree.leaves(is_random)), leaves[0])


def crossing(margins: Margins, slopes: Float[Array, "2 margins ..."]) -> tuple[Array, Array, Array]:
    """From the margins at both ends of short steps, and their derivatives along those: how many
    cross, which one to take, and the share of the step at which to take its gradient."""
    steepest = jnp.max(jnp.abs(slopes), axis=0)
    ratios = jnp.abs(margins.values[1] - margins.values[0]) / steepest
    crosses = (margins.sides[0] != margins.sides[1]) & (ratios < _STEEPEST)
    # Of two that cross, either is as likely to be the jump's. So the first and the last take turns.
    order = np.linspace(0, 1, len(ratios)).reshape(-1, *[1] * (ratios.ndim - 1))
    order = np.where(np.arange(ratios.shape[-1]) % 2, order, 1 - order)
    site = jnp.argmin(jnp.where(crosses, order + 2 * (ratios > 3), jnp.inf), axis=0)
    first, second = jnp.take_along_axis(jnp.abs(slopes), site[None, None], axis=1)[:, 0]
    # A clipped margin is flat on one side, so there the place is just short of where it stops.
    short = 0.97 * jnp.minimum(jnp.take_along_axis(ratios, site[None], axis=0)[0], 1)
    share = jnp.where(second == 0, short, jnp.where(first == 0, 1 - short, 0.5))
    return crosses.sum(axis=0), site, jnp.nan_to_num(share)


def _joined(parts: Iterable[Margins], like: Array) -> Margins:
    nothing = jnp.zeros(0, like.dtype)
    flat = (jax.tree.map(lambda x: x.ravel().astype(like.dtype), part) for part in parts)
    return jax.tree.map(lambda *x: jnp.concatenate(x), Margins(nothing, nothing), *flat)


def _signed(values: Array) -> Margins:
    """Zero is a side of its own, since a clipped margin stays there."""
    values = jnp.where(jnp.isfinite(values), values, 0)
    return Margins(values, jnp.sign(lax.stop_gradient(values)))


def _in_body(
    body: Jaxpr | ClosedJaxpr, inputs: Sequence[Array], varies: Sequence[bool] | None = None
) -> Iterator[Margins]:
    for operation in operations(body, inputs, varies):
        name, params, given, _, flags = operation
        if name == "cond":
            for k, branch in enumerate(params["branches"]):
                for each in _in_body(branch, given[1:], flags[1:]):
                    yield Margins(*(jnp.where(given[0] == k, x, 0) for x in each))
        elif name in _OPAQUE:
            yield Margins(jnp.full((), jnp.nan), jnp.zeros(()))
        elif name == "scan":
            yield _in_scan(operation)
        elif operation.body is not None:
            yield from _in_body(operation.body, given, flags)
        elif given and is_real(given[0]):
            yield from _of_primitive(operation)


def _of_primitive(operation: Operation) -> Iterator[Margins]:
    name, params, (first, *others), outputs, _ = operation
    if name in _COMPARING and first is not others[0]:  # which would be a test for NaN
        yield _signed(first - others[0])
    elif name == "sign":
        yield _signed(first)
    elif name in ROUNDING or (name == "convert_element_type" and not is_real(outputs[0])):
        yield Margins(first, lax.stop_gradient(outputs[0]))
    elif name == "rem":
        yield Margins(first / others[0], jnp.trunc(lax.stop_gradient(first / others[0])))
    elif name in ("argmax", "argmin"):
        extreme = jnp.max if name == "argmax" else jnp.min
        yield _signed(first - extreme(first, axis=params["axes"], keepdims=True))
    elif name == "top_k" or (name == "sort" and others):
        # The gap between two neighbours changes its sign as they swap.
        keys = jnp.moveaxis(first, params.get("dimension", params.get("axis", -1)), -1)
        order = jnp.argsort(keys)
        yield _signed(jnp.diff(jnp.take_along_axis(keys, order, -1)) * jnp.sign(jnp.diff(order)))


def _in_scan(scan: Operation) -> Margins:
    body, (fixed, start, rows) = scan.params["jaxpr"], scan.scan_inputs()

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], Margins]:
        inputs = [*fixed, *carry, *row]
        found = _joined(_in_body(body, inputs), jnp.zeros(()))
        return jaxpr_as_fun(body)(*inputs)[: len(start)], found

    return lax.scan(step, start, rows, scan.params["length"], scan.params["reverse"])[1]


def reads_factors(function: Callable[[PathState], Any], state: PathState) -> bool:
    varies = jax.tree.leaves(jax.tree.map(lambda _: False, state)._replace(factors=True))
    return any(
        operations(jax.make_jaxpr(lambda x: function(x))(state), jax.tree.leaves(state), varies)
    )
