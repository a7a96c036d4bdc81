"""Second derivatives as central differences of a gradient, for a solver that refits as it moves."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum
from jaxtensor.runtime import is_eager, known, refusing_derivatives, xp

Item = TypeVar("Item")
Tree = TypeVar("Tree")


def map_solves(solve: Callable[[Item], Tree], items: Item, *inputs: object) -> Tree:
    """`lax.map`; or where all inputs are known, a loop in which each solve runs eagerly."""
    if not is_eager(items, inputs):
        return lax.map(solve, items)
    count = len(jax.tree.leaves(items)[0])
    found = [solve(jax.tree.map(lambda x, k=k: x[k], items)) for k in range(count)]
    return jax.tree.map(lambda *each: xp.stack(each), *found)


def change_along(
    function: Callable[[Array], Tree],
    ups: Float[Array, "directions numbers"],
    downs: Float[Array, "directions numbers"],
    tangent: Float[Array, " numbers"],
    *inputs: object,
) -> Tree:
    """The derivative of `function` at zero along `tangent`, and linear in that.

    It is taken at `ups` and at `downs`, whose differences are orthogonal.
    """
    widths = ups - downs
    found = map_solves(function, jnp.concatenate([ups, downs]), inputs)
    shares = einsum("dn,n->d", widths / jnp.sum(widths**2, axis=1, keepdims=True), tangent)

    def combined(values: Array) -> Array:
        above, below = jnp.split(values, 2)
        return einsum("d,d...->...", shares.astype(values.dtype), above - below)

    return jax.tree.map(combined, found)


Hessian = Callable[..., Float[Array, "values numbers numbers"]]


def forward_hessian(
    jacobian: Callable[[Array], Float[Array, "values numbers"]], steps: Array, *inputs: object
) -> Float[Array, "values numbers numbers"]:
    """Of second order, from the `jacobian` at moves that are never negative."""
    moves = jnp.diag(steps)
    found = map_solves(jacobian, jnp.vstack([0 * steps, moves, 2 * moves]), inputs)
    near, far = jnp.split(found[1:] - found[0], 2)
    hessian = jnp.moveaxis(2 * near - far / 2, 0, -1) / steps
    return (hessian + hessian.mT) / 2


def zeros_with_hessian(hessian: Hessian, count: int, point: Array, *inputs: object) -> Array:
    """`count` zeros, whose only derivative is their second in the vector `point`.

    That is `hessian(*inputs)`, which is called only if it is needed. It adds what a solver's own
    derivative misses, and costs a first derivative nothing.
    """
    return _zeros(point, known(inputs), hessian, count)


@eqx.filter_custom_jvp
def _zeros(point: Array, inputs: tuple[object, ...], hessian: Hessian, count: int) -> Array:
    return jnp.zeros(count, point.dtype)


@_zeros.def_jvp
def _first_order(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return _zeros(*primals), einsum("vn,n->v", _jacobian(*primals), tangents[0])


@eqx.filter_custom_jvp
def _jacobian(point: Array, inputs: tuple[object, ...], hessian: Hessian, count: int) -> Array:
    return jnp.zeros((count, len(point)), point.dtype)


@_jacobian.def_jvp
def _second_order(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    point, inputs, hessian, _ = primals
    refusing_derivatives("A second derivative that takes differences has no third.", point)
    found = hessian(*known(inputs)).astype(point.dtype)
    return _jacobian(*primals), einsum("vnm,m->vn", found, tangents[0])
