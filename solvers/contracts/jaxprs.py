"""The operations of a user's function with their values, for finding its kinks and jumps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

ROUNDING = {"floor", "ceil", "round"}


class Operation(NamedTuple):
    """`varies` tells for each input whether it depends on an argument that does."""

    name: str
    params: Mapping[str, Any]
    inputs: list[Array]
    outputs: list[Array]
    varies: list[bool]

    @property
    def body(self) -> Jaxpr | ClosedJaxpr | None:
        """That of a call or a scan."""
        return self.params.get("jaxpr", self.params.get("call_jaxpr"))

    def scan_inputs(self) -> tuple[list[Array], list[Array], list[Array]]:
        """A scan's constants, its first carry and its rows."""
        body = self.params["jaxpr"]
        pairs = [(self.inputs, body.in_avals), (self.outputs, body.out_avals)]
        whole, carried = (sum(x.ndim == y.ndim for x, y in zip(*p, strict=True)) for p in pairs)
        fixed = whole - carried
        return self.inputs[:fixed], self.inputs[fixed:whole], self.inputs[whole:]


def operations(
    program: Jaxpr | ClosedJaxpr,
    arguments: Sequence[Array],
    varies: Sequence[bool] | None = None,
    constants: Sequence[Array] = (),
) -> Iterator[Operation]:
    """Those that depend on an argument that `varies`, as all do by default."""
    jaxpr = program if isinstance(program, Jaxpr) else program.jaxpr
    constants = constants or getattr(program, "consts", [])
    results = [v for eqn in jaxpr.eqns for v in eqn.outvars]
    found = jax.core.eval_jaxpr(jaxpr.replace(outvars=results), constants, *arguments)
    names = [*jaxpr.constvars, *jaxpr.invars, *results]
    values = dict(zip(names, [*constants, *arguments, *found], strict=True))
    varying = {v for k, v in enumerate(jaxpr.invars) if varies is None or varies[k]}
    for eqn in jaxpr.eqns:
        flags = [not isinstance(v, Literal) and v in varying for v in eqn.invars]
        if not any(flags):
            continue
        varying.update(eqn.outvars)
        inputs = [jnp.asarray(v.val if isinstance(v, Literal) else values[v]) for v in eqn.invars]
        outputs = [jnp.asarray(values[v]) for v in eqn.outvars]
        yield Operation(eqn.primitive.name, eqn.params, inputs, outputs, flags)


def is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
