"""The Greeks of tranches. Their errors are the distances to those of a second discretisation."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor import Solution
from jaxtensor.runtime import known, refusing_derivatives

from ..contracts.tranches import AbstractTranched
from ..estimates import Estimate, Greeks, SecondOrder
from ..models.pool import CreditPool

Pricer = Callable[[CreditPool, AbstractTranched], Solution]
Part = TypeVar("Part")

_LONGEST_STEP = 1 / 48  # years


def credit_greeks(
    pricers: Sequence[Pricer],
    pool: CreditPool,
    contract: AbstractTranched,
    fixed: Sequence[str],
    second: SecondOrder,
) -> Greeks:
    """By the first of two `pricers`, in all the pool's numbers that are not `fixed`."""
    if second.vanna_volga:
        raise ValueError("A CreditPool has no vanna or volga.")
    pool, contract = known(
        refusing_derivatives("Differentiate `price`, not `greeks`.", (pool, contract))
    )
    names = [name for name in _numbers(pool) if name not in fixed]
    found = [_derivatives(price, pool, contract, names, second.cross_gamma) for price in pricers]
    (own, solution), (other, _) = found
    # Two solves may agree by chance, and no derivative is more accurate than its price.
    share = solution.stats.error / (jnp.abs(solution.value) + solution.stats.error + 1e-30)

    def estimate(x: Array, y: Array) -> Estimate:
        return Estimate(x, jnp.abs(x - y) + (share * jnp.abs(x).T).T)

    greeks = jax.tree.map(estimate, own, other)
    theta, truncation = greeks.pop("theta"), jnp.abs(greeks.pop("truncation").value)
    matrix = greeks.pop("hessian", None)
    gamma = matrix and jax.tree.map(lambda x: _diagonal(x, pool.intensity.shape), matrix)
    usual = [greeks.pop(name, None) for name in ("intensity", "rate", "copula_correlation")]
    return Greeks(
        *(usual[0], gamma, None, usual[1], None, usual[2]),
        theta=Estimate(theta.value, theta.stderr + truncation),
        model=greeks,
        cross_gamma=matrix,
    )


def _diagonal(matrix: Array, shape: tuple[int, ...]) -> Array:
    size = int(np.prod(shape))
    return jnp.diagonal(matrix.reshape(-1, size, size), axis1=1, axis2=2).reshape(-1, *shape)


def _numbers(pool: CreditPool) -> dict[str, Array]:
    own: dict[str, Any] = vars(pool) | {"copula_correlation": pool.correlations}
    own |= {f"factor.{k}": x for k, x in (vars(pool.factor) if pool.factor else {}).items()}
    idle = ["contagion"] * (pool.copula_correlation is not None)
    idle += ["factor.correlation"] * (pool.factor is not None and pool.factor.variables == 1)
    return {name: x for name, x in own.items() if eqx.is_inexact_array(x) and name not in idle}


def _derivatives(
    price: Pricer, pool: CreditPool, contract: AbstractTranched, names: list[str], hessian: bool
) -> tuple[dict[str, Any], Solution]:
    def value(numbers: dict[str, Array]) -> Array:
        moved = eqx.tree_at(lambda p: [_field(p, x) for x in numbers], pool, [*numbers.values()])
        return price(moved, contract).value

    found, solution = jax.jacrev(value)({x: _field(pool, x) for x in names}), price(pool, contract)
    if hessian:
        found["hessian"] = jax.hessian(lambda x: value({"intensity": x}))(pool.intensity)
    # The dates are static, so theta is a difference, short of the next date.
    dates = [*getattr(contract, "dates", ()), *pool.knots, contract.maturity]
    step = float(min(min(dates) / 4, contract.maturity / 16, _LONGEST_STEP))
    near, far = (price(*_later(pool, contract, k * step)).value - solution.value for k in (1, 2))
    found["theta"] = (2 * near - far / 2) / step
    found["truncation"] = (far - 2 * near) / (4 * step)
    return found, solution


def _field(pool: CreditPool, name: str) -> Array:
    name = "correlations" if name == "copula_correlation" else name
    return getattr(pool.factor if "." in name else pool, name.rpartition(".")[2])


def _later(
    pool: CreditPool, contract: AbstractTranched, years: float
) -> tuple[CreditPool, AbstractTranched]:
    """As they stand after these years, if nothing has happened."""

    def shifted(part: Part, of_time: Sequence[str], **changes: object) -> Part:
        for name in of_time:
            if callable(function := getattr(part, name, None)):
                changes[name] = jax.tree_util.Partial(_at_later_time, function, years)
        part = copy.copy(part)
        vars(part).update(changes)  # some are static, which `tree_at` does not reach
        return part

    factor = pool.factor and shifted(pool.factor, ("volatility", "drift"))
    times = pool.times and tuple(time - years for time in pool.times)
    scales = ("coupon_scale", "recovery_scale", "final_scale")
    later = shifted(contract.later(years), scales)
    return shifted(pool, ("rate",), factor=factor, times=times), later


def _at_later_time(function: Callable[..., Array], years: float, time: Array, *y: Array) -> Array:
    return function(time + years, *y)
