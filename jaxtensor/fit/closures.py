"""The differentiated numbers that a function of indices closes over, as arguments of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..runtime import is_concrete, known
from .sampler import RowFunction


class Closure(NamedTuple):
    function: RowFunction
    tracers: list[Array]

    @property
    def point(self) -> Array:
        """All the numbers, with their derivatives."""
        return ravel_pytree(self.tracers)[0]

    def along(self, index: np.ndarray, direction: np.ndarray) -> tuple[Array, Array]:
        """The function's values, and their derivatives in this direction of the numbers, known."""
        program = jax.make_jaxpr(lambda: jnp.asarray(self.function(index)))()
        point, unravel = ravel_pytree(known(self.tracers))

        def values(point: Array) -> Array:
            moved = dict(zip(map(id, self.tracers), unravel(point), strict=True))
            constants = [moved.get(id(x), known(x)) for x in program.consts]
            return jax.core.eval_jaxpr(program.jaxpr, constants)[0]

        return jax.jvp(values, (point,), (jnp.asarray(direction, point.dtype),))


def closure_of(function: RowFunction, index: np.ndarray) -> Closure | None:
    """None if the function needs the values of what it computes, or has no forward derivative."""
    try:
        program = jax.make_jaxpr(lambda: jnp.asarray(function(index)))()
        closure = Closure(function, [x for x in program.consts if not is_concrete(x)])
        closure.along(index[:1], np.zeros(len(closure.point)))
    except (TypeError, ValueError, IndexError):
        return None
    return closure if all(jnp.issubdtype(x.dtype, jnp.floating) for x in closure.tracers) else None
