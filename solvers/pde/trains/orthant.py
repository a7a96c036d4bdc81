"""P(Z < bounds) for correlated standard normals, as a tensor train in the bounds.

This is the heat equation's solution for the indicator of an orthant, which has rank one. A bond
holds a function of the state of `chain.py`. A core is a product of rotations and of matrices in
one factor, and is never formed, so a rank may be in the hundreds of thousands.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int

from jaxtensor.runtime import cond, is_concrete, refusing_derivatives, xp

from . import hermite
from .chain import ADD, OBSERVE, REMOVE, Widths, chain_of, steps_of
from .hermite import Space

_BLOCK = 2**17  # coefficients that are swept together
_OPEN = 1e3  # a bound that excludes nothing
# JAX drops a derivative rule where it moves work out of a loop, and the chain has no derivative.
_IN_LOOP = "Inside lax.scan or lax.map, this price has no second derivative in the correlation."

_Orders = tuple[tuple[int, ...], ...]  # of derivatives, with one for each asset in each row


class Train(NamedTuple):
    """The sizes. `scale` is that of the Hermite functions."""

    widths: Widths
    degree: int
    scale: float

    @property
    def ranks(self) -> list[int]:
        return [Space(width, self.degree).size for width in self.widths]


class _Step(NamedTuple):
    """`matrix` acts on the last factor. `slope` is its derivative in the asset's bound."""

    factor: Array
    angles: Array
    observes: Array
    matrix: Array
    slope: Any = None
    stored: Any = None  # what the forward sweep left for the backward one


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def probability(
    train: Train, complement: bool, bounds: Float[Array, "levels assets"], correlation: Array
) -> Float[Array, " levels"]:
    """Or with `complement`, that some bound is exceeded."""
    bounds = xp.pad(bounds, ((0, 1), (0, 0)), constant_values=_OPEN)
    orders = np.zeros((1, len(correlation)), int)
    found = _swept(_contracted, train, orders, 1, bounds, correlation)[0]
    # The train's own total is not quite 1, which would swamp a small complement.
    return ((found[-1] - found[:-1] if complement else found[:-1]) / found[-1]).astype(bounds.dtype)


def _probability_jvp(
    train: Train, complement: bool, primals: tuple[Array, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    (bounds, correlation), (move, change) = primals, tangents
    terms = []
    if not isinstance(move, SymbolicZero):
        terms.append(xp.sum(gradient(train, bounds, correlation) * move, axis=-1))
    if not isinstance(change, SymbolicZero):
        # Plackett's identity: a correlation acts as the mixed derivative in its two bounds.
        mixed = hessian(train, bounds, correlation) * (1 - np.eye(len(correlation)))
        terms.append(xp.sum(mixed * change, axis=(-2, -1)) / 2)
    return probability(train, complement, *primals), (-1 if complement else 1) * sum(
        terms[1:], terms[0]
    )


probability.defjvp(_probability_jvp, symbolic_zeros=True)


def gradient(train: Train, bounds: Array, correlation: Array) -> Float[Array, "levels assets"]:
    return _gradients(train, ((0,) * len(correlation),), bounds, correlation)[0]


def hessian(
    train: Train, bounds: Array, correlation: Array
) -> Float[Array, "levels assets assets"]:
    """The diagonal follows from the rest, which converges sooner: no indicator is differentiated
    twice."""
    unit = np.eye(len(correlation), dtype=int)
    found = _gradients(train, ((0,) * len(unit), *_as_orders(unit)), bounds, correlation)
    mixed = xp.moveaxis(found[1:], 0, 1) * (1 - unit)
    own = -bounds * found[0] - xp.sum(mixed * correlation, axis=-1)
    return (mixed + own[..., None] * unit).astype(bounds.dtype)


def _as_orders(rows: np.ndarray) -> _Orders:
    return tuple(map(tuple, rows.tolist()))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradients(
    train: Train, orders: _Orders, bounds: Array, correlation: Array
) -> Float[Array, "rows levels assets"]:
    """Those of the probability's derivatives of these `orders` in the bounds."""
    rows = np.array(orders)
    return _swept(_adjoint, train, rows, rows.max() + 2, bounds, correlation).astype(bounds.dtype)


def _gradients_jvp(
    train: Train, orders: _Orders, primals: tuple[Array, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    (move, change), count = tangents, len(orders[0])
    units, (i, j), terms = np.eye(count, dtype=int), np.triu_indices(count, 1), []

    def raised(steps: np.ndarray) -> Float[Array, "rows steps levels assets"]:
        higher = (np.array(orders)[:, None] + steps).reshape(-1, count)
        distinct, places = np.unique(higher, axis=0, return_inverse=True)
        return _gradients(train, _as_orders(distinct), *primals)[places.reshape(len(orders), -1)]

    if not isinstance(move, SymbolicZero):
        rows = raised(units) if np.any(orders) else hessian(train, *primals).swapaxes(0, 1)[None]
        terms.append(xp.sum(rows * move.T[..., None], axis=1))
    if not isinstance(change, SymbolicZero) and count > 1:
        pairs = (change + change.T)[i, j, None, None] / 2
        terms.append(xp.sum(raised(units[i] + units[j]) * pairs, axis=1))
    found = _gradients(train, orders, *primals)
    return found, sum(terms, xp.zeros_like(found))


_gradients.defjvp(_gradients_jvp, symbolic_zeros=True)


def _swept(
    sweeps: Callable[[Train, _Step], Array],
    train: Train,
    orders: Int[np.ndarray, "rows assets"],
    count: int,
    bounds: Array,
    correlation: Array,
) -> Array:
    """For each row and level, with `count` orders of the indicators. NumPy works in doubles."""
    if is_known := is_concrete(bounds, correlation):
        bounds, correlation = xp.asarray(bounds, float), xp.asarray(correlation, float)
    chain = chain_of(refusing_derivatives(_IN_LOOP, correlation), train.widths)
    (kinds, assets, widths), shape = steps_of(train.widths), (train.degree, train.scale)
    moves = hermite.scan(lambda _, x: (_, hermite.transition(x, *shape)), None, chain.overlaps)[1]
    # An unused factor has the degree 0, and enters as the constant function.
    independent = hermite.transition(xp.zeros(()), *shape)
    entering = np.outer(independent[0] / independent[0, 0] ** 0.5, np.eye(train.degree + 1)[0])
    moves = xp.where((kinds == ADD)[:, None, None], entering, moves)
    moves = xp.where((kinds == REMOVE)[:, None, None], entering.T, moves)

    def at(orders: Array, bounds: Array) -> Array:
        indicators, observes = hermite.indicator(bounds.T, count, *shape), kinds == OBSERVE
        slopes = indicators[orders[assets] + 1, assets] if count > 1 else None
        cuts, batch = indicators[orders[assets], assets], (slice(None), *[None] * (bounds.ndim - 1))
        matrices = xp.where(observes[batch][..., None, None], cuts, moves[batch])
        return sweeps(train, _Step(widths - 1, chain.angles, observes, matrices, slopes))

    if not is_known:
        return lax.map(lambda row: lax.map(partial(at, row), bounds), orders)
    size = max(*train.ranks, len(kinds) * (train.degree + 1) ** 2 // 16)
    blocks = xp.array_split(bounds, min(-(-len(bounds) * size // _BLOCK), len(bounds)))
    return xp.stack([xp.concatenate([at(row, block) for block in blocks]) for row in orders])


def _sweep(
    act: Callable[[Space, Array, _Step], tuple[Array, Any]], train: Train, steps: _Step
) -> tuple[Array, Any]:
    """The value at the end, and each step's output. Known values stay in each step's own space."""
    start = xp.ones_like(steps.matrix[0, ..., 0, :1])

    def within(space: Space, x: Array) -> Array:
        return xp.pad(
            x[..., : space.size], [*(x.ndim - 1) * [(0, 0)], (0, max(space.size - x.shape[-1], 0))]
        )

    if not is_concrete(steps):
        space = Space(max(train.widths), train.degree)
        x, outputs = lax.scan(partial(act, space), within(space, start), steps)
        return x[..., 0], outputs
    x, outputs = start, []
    for k, factor in enumerate(steps.factor):
        space = Space(int(factor) + 1, train.degree)
        step = _Step._make(None if part is None else part[k] for part in steps)
        x, output = act(space, x if x.shape[-1] == space.size else within(space, x), step)
        outputs.append(output)
    return x[..., 0], outputs


def _contracted(train: Train, steps: _Step) -> Array:
    def forward(space: Space, x: Array, step: _Step) -> tuple[Array, None]:
        return space.along(step.matrix, space.rotated(x, step.angles), step.factor), None

    return _sweep(forward, train, steps)[0]


def _adjoint(train: Train, steps: _Step) -> Array:
    """The derivatives in all the bounds, from a sweep each way."""

    def forward(space: Space, x: Array, step: _Step) -> tuple[Array, Array]:
        x = space.rotated(x, step.angles)
        slope = cond(step.observes, lambda: space.along(step.slope, x, step.factor), lambda: x)
        return space.along(step.matrix, x, step.factor), slope

    def backward(space: Space, x: Array, step: _Step) -> tuple[Array, Array]:
        before = space.along(xp.swapaxes(step.matrix, -1, -2), x, step.factor)
        return space.rotated(before, step.angles, backwards=True), xp.sum(x * step.stored, axis=-1)

    steps = steps._replace(stored=_sweep(forward, train, steps)[1])
    slopes = xp.asarray(_sweep(backward, train, _Step(*(part[::-1] for part in steps)))[1])
    return slopes[::-1][steps_of(train.widths)[0] == OBSERVE].T
