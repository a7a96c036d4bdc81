"""Which branch of a user's payoff applies, read from its jaxpr.

A kink or a jump lies where a comparison, a maximum or the like changes its outcome. Two prices on
either side of a narrow range pay the same, but those outcomes tell them apart.
"""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Float, UInt32

from ..contracts.function_payoff import FunctionPayoff
from ..contracts.jaxprs import ROUNDING, Operation, is_real, operations

_COMPARING = {"lt", "le", "gt", "ge", "max", "min"}
# These have a kink, or may be steep or peaked, where an operand is zero.
_TURNING = {"abs", "sign", "square", "integer_pow", "pow", "exp", "tanh", "logistic", "atan"}
_TURNING |= {"erf", "erfc"}
_SELECTING = {"clamp", "reduce_max", "reduce_min", "cummax", "cummin", "scatter-max", "scatter-min"}
_SELECTING |= {"reduce_window_max", "reduce_window_min"}

_State = tuple[list[Array], Array]  # a loop's own, and the hash so far


def branch(payoff: FunctionPayoff, prices: Float[Array, "*m assets"]) -> UInt32[Array, "*m"]:
    """A hash of every discrete outcome. Where it is constant, the payoff is smooth."""
    return jnp.vectorize(lambda x: _hash(_outcomes_at(payoff, x)), signature="(n)->()")(prices)


def margins(payoff: FunctionPayoff, prices: Float[Array, " assets"]) -> Float[Array, " margins"]:
    """The numbers whose signs choose the branch."""
    found = [x.ravel() for x in _outcomes_at(payoff, prices) if is_real(x)]
    return jnp.concatenate([prices[:0], *found])


def _outcomes_at(payoff: FunctionPayoff, prices: Array) -> list[Array]:
    function = payoff.function
    return list(_outcomes(operations(function.program.jaxpr, [prices], None, function.constants)))


def _is_discrete(x: Array) -> bool:
    return x.dtype == bool or jnp.issubdtype(x.dtype, jnp.integer)


def _hash(outcomes: Iterable[Array]) -> Array:
    rng, total = np.random.default_rng(0), jnp.zeros((), np.uint32)
    for outcome in outcomes:
        labels = (outcome > 0 if is_real(outcome) else outcome).astype(np.uint32)
        multipliers = rng.integers(2**32, size=labels.shape, dtype=np.uint32) | 1
        total += jnp.sum(labels * multipliers, dtype=np.uint32)
    return total


def _outcomes(steps: Iterable[Operation]) -> Iterator[Array]:
    """Integers and truth values, and real numbers of which only the sign counts."""
    for operation in steps:
        name, params, inputs, outputs, varies = operation
        yield from _nested(operation)
        if name in _COMPARING and is_real(inputs[0]):
            yield inputs[0] - inputs[1]
        elif name in _TURNING or (name == "mul" and all(varies)):
            yield from filter(is_real, inputs)
        elif name in ROUNDING or name == "rem":
            yield (outputs[0] if name in ROUNDING else inputs[0] / inputs[1]).astype(np.int32)
        elif name in _SELECTING:
            yield from (jnp.isin(x, outputs[0]) for x in filter(is_real, inputs))
        elif name == "sort":
            yield jnp.argsort(inputs[0], axis=params["dimension"])
        else:
            yield from filter(_is_discrete, outputs)


def _nested(operation: Operation) -> Iterator[Array]:
    """The outcomes inside a call or a conditional, or the hash of those in a loop."""
    name, params, inputs, *_ = operation
    if name == "cond":
        for k, body in enumerate(params["branches"]):
            yield from (jnp.where(inputs[0] == k, x, 0) for x in _in_body(body, inputs[1:]))
    elif name in ("scan", "while"):
        loop = operation._replace(inputs=lax.stop_gradient(inputs))
        yield (_hash_scan if name == "scan" else _hash_while)(loop)
    elif operation.body is not None:
        yield from _in_body(operation.body, inputs)


def _in_body(body: Jaxpr | ClosedJaxpr, inputs: list[Array]) -> Iterator[Array]:
    return _outcomes(operations(body, inputs))


def _step(body: ClosedJaxpr, inputs: list[Array], total: Array) -> _State:
    return jaxpr_as_fun(body)(*inputs), 31 * total + _hash(_in_body(body, inputs))


def _hash_scan(scan: Operation) -> Array:
    params, (fixed, carry, rows) = scan.params, scan.scan_inputs()

    def step(state: _State, row: list[Array]) -> tuple[_State, None]:
        results, total = _step(params["jaxpr"], [*fixed, *state[0], *row], state[1])
        return (results[: len(carry)], total), None

    start = carry, jnp.zeros((), np.uint32)
    return lax.scan(step, start, rows, params["length"], params["reverse"])[0][1]


def _hash_while(loop: Operation) -> Array:
    params, inputs = loop.params, loop.inputs
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda state: jaxpr_as_fun(params["cond_jaxpr"])(*inputs[:first], *state[0])[0],
        lambda state: _step(params["body_jaxpr"], inputs[first:second] + state[0], state[1] + 1),
        (inputs[second:], jnp.zeros((), np.uint32)),
    )[1]
