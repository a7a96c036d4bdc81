"""The search that all calibrations share, and the derivative of its solution."""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxtensor import RESULTS
from jaxtensor.extend import as_box, check_count, matmul

from ..checks import Valid, require
from ..messages import naming, suggestion
from ..models.heston import Heston
from ..models.pool import CreditPool
from .levenberg_marquardt import Minimum, Residuals, Search, by_forward_mode, levenberg_marquardt

Bounds = Mapping[str, tuple[float, float]]
Optimizer: TypeAlias = optax.GradientTransformation | None
Model = TypeVar("Model", Heston, CreditPool)

# The point, optax's state, the best point and its cost, whether it has converged, and the steps.
_OptaxState = tuple[Array, optax.OptState, Array, Array, Array, Array]


class SearchSettings(NamedTuple):
    optimizer: Optimizer
    bounds: Bounds
    fixed: Collection[str]
    rtol: float | None
    max_steps: int | None

    def within(self, box: Bounds, quotes: int, dtype: np.dtype, rtol: float, most: int) -> Search:
        """The search for so many quotes. `max_steps` prevails over `most`."""
        if not box:
            raise ValueError("No parameter is left to fit.")
        if quotes < len(box):
            raise ValueError(f"{quotes} quotes cannot determine {len(box)} parameters.")
        most = check_count("max_steps", most if self.max_steps is None else self.max_steps, 1)
        lower, upper = np.array(list(box.values()), dtype).T
        return Search(lower, upper, rtol, most)


def parameter(market: Model, name: str) -> Array:
    return operator.attrgetter(name)(market)


def with_parameters(market: Model, names: Collection[str], point: Iterable[Array]) -> Model:
    return eqx.tree_at(lambda m: [parameter(m, name) for name in names], market, [*point])


def search_box(market: Model, defaults: Bounds, bounds: Bounds, fixed: Collection[str]) -> Bounds:
    """The range of each parameter that is not fixed. The model must be valid at both ends."""
    for name in [*bounds, *fixed]:
        if name not in defaults:
            hint = suggestion(name, defaults)
            raise ValueError(f"{name!r} is not a parameter of this model.{hint}")
    if not defaults:
        return {}
    with naming("bounds"):
        names, lower, upper, *_ = as_box({**defaults, **bounds})
        for ends in (lower, upper):
            with_parameters(market, names, ends).check()
    sides = zip(names, lower.tolist(), upper.tolist(), strict=True)
    return {name: (low, high) for name, low, high in sides if name not in fixed}


def check_start(market: Model, name: str, low: float, high: float) -> Valid:
    wanted = f"within its bounds, {low:g} to {high:g}, at the start"
    return require(name, parameter(market, name), wanted, lambda x: (x >= low) & (x <= high))


@eqx.filter_jit
def minimise(optimizer: Optimizer, residuals: Residuals, start: Array, search: Search) -> Minimum:
    """Optax steps in logits, until the gradient is within sqrt(`rtol`) of the cost."""
    if optimizer is None:
        return levenberg_marquardt(by_forward_mode(residuals), start, search)
    lower, upper, rtol, most = search
    update = optax.with_extra_args_support(optimizer).update

    def point(free: Array) -> Array:
        return jnp.clip(lower + (upper - lower) * jax.nn.sigmoid(free), lower, upper)

    def cost(free: Array) -> Array:
        return jnp.sum((100 * residuals(point(free))) ** 2)  # in vol points, near 1

    def step(state: _OptaxState) -> _OptaxState:
        free, inner, best, least, _, count = state
        value, gradient = jax.value_and_grad(cost)(free)
        change, inner = update(gradient, inner, free, value=value, grad=gradient, value_fn=cost)
        converged = jnp.sum(gradient**2) <= rtol * (value + 1e-2) ** 2
        best, least = jnp.where(value < least, free, best), jnp.fmin(value, least)
        return free + change, inner, best, least, converged, count + 1

    share = jnp.clip((start - lower) / (upper - lower), 1e-4, 1 - 1e-4)
    free, unknown = jax.scipy.special.logit(share), jnp.full((), jnp.inf, start.dtype)
    state = (free, optimizer.init(free), free, unknown, jnp.asarray(False), jnp.int32(0))
    _, _, best, _, converged, count = lax.while_loop(lambda s: ~s[4] & (s[5] < most), step, state)
    result = RESULTS.where(converged, RESULTS.successful, RESULTS.step_limit)
    return Minimum(point(best), count, result)


def with_derivative(
    residuals: Residuals, point: Array, search: Search, differenced: bool = False
) -> Array:
    """`point`, which moves with what `residuals` closes over so as to remain a minimum.

    Residuals with one derivative only are `differenced` for the second, within the bounds.
    """
    lower, upper, active = search.lower, search.upper, search.on_bound(point)

    def gradient(x: Array) -> Array:
        if not differenced:
            return jax.grad(lambda x: jnp.sum(residuals(x) ** 2))(x)
        step = 0.01 * jnp.abs(point) + 1e-3 * jnp.minimum(upper - lower, 1)
        up, down = jnp.minimum(step, upper - point), jnp.minimum(step, point - lower)
        moved = lax.map(residuals, x + jnp.vstack([0 * x, jnp.diag(up), -jnp.diag(down)]))
        above, below = jnp.split(moved[1:], 2)
        return 2 * matmul(above - below, moved[0]) / (up + down)

    def stationary(x: Array) -> Array:
        return jnp.where(active, x - point, gradient(x))

    def solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
        # A parameter that the quotes do not determine stays where it is.
        hessian = jax.jacfwd(linear)(jnp.zeros_like(point))
        size = jnp.sqrt(jnp.abs(jnp.diag(lax.stop_gradient(hessian))))  # the solve ignores units
        unit = 1 / jnp.where(size > jnp.finfo(size.dtype).eps ** 0.5 * size.max(), size, jnp.inf)
        return unit * matmul(jnp.linalg.pinv(unit[:, None] * hessian * unit), unit * rhs)

    return lax.custom_root(stationary, point, lambda _, x: x, solve)
