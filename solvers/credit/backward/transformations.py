"""The backward solve under JAX's transformations.

Its ranks follow the values, so it runs in NumPy on the host. Under `jit` and `vmap` a callback
reaches it there, and so it adapts its sizes as it does outside them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxtensor import RESULTS
from jaxtensor.extend import Progress, matmul, silent
from jaxtensor.runtime import if_traced, is_concrete, is_eager, known, refusing_derivatives

from ...checks import Valid
from ...contracts.tranches import AbstractTranched
from ...differences import forward_hessian, zeros_with_hessian
from ...models.pool import CreditPool
from ..derivatives import intensity_steps, with_intensity
from .adjoint import FIRST_ORDER, with_adjoint
from .details import BackwardDetails, details_of
from .payments import payments_for
from .problem import BackwardProblem, BackwardSettings
from .refinement import solve_to_tolerance

Inputs = tuple[CreditPool, AbstractTranched]
Tree = TypeVar("Tree")

_CLOSURE = (
    "Under jit and vmap, HierarchicalTucker cannot see a traced number that a function closes "
    "over. Bind it with jax.tree_util.Partial, or make it a field of an equinox.Module."
)


class Columns(NamedTuple):
    """There are no `details` under `jit` and `vmap`, where their shapes cannot be known."""

    values: Float[Array, " columns"]
    errors: Float[Array, " columns"]
    result: RESULTS
    details: BackwardDetails | None


def differentiable_columns(
    pool: CreditPool,
    contract: AbstractTranched,
    settings: BackwardSettings,
    progress: Progress,
    valid: Valid,
) -> Columns:
    """With first derivatives, and second ones in the intensities by differences of those."""
    found = _first_order((pool, contract), settings, progress, valid)

    def attach(values: Array) -> Array:
        point = pool.intensity.ravel()
        return values + zeros_with_hessian(_hessian, len(values), point, pool, contract, settings)

    return found._replace(values=if_traced(attach, found.values, pool.intensity))


def _first_order(
    inputs: Inputs, settings: BackwardSettings, progress: Progress, valid: Valid
) -> Columns:
    if not is_eager(known(inputs)):
        _check_closures(inputs)
        return _by_callback(inputs, settings, jnp.asarray(valid))
    problem = BackwardProblem(*inputs, settings, progress)
    found, result = solve_to_tolerance(problem)
    is_linear = is_concrete(_others(inputs)) and not _functions(inputs)
    values = sum(weight * with_adjoint(problem, x, is_linear) for weight, x in found.terms)
    return Columns(values, found.errors, result, details_of(problem, found.terms[-1][1]))  # type: ignore[arg-type]


def _others(inputs: Inputs) -> Inputs:
    """All but the intensities."""
    return eqx.tree_at(lambda x: x[0].intensity, inputs, None)


def _functions(inputs: Inputs) -> list[Callable[..., Any]]:
    parts = [*inputs, *filter(None, [inputs[0].factor])]
    return [x for part in parts for x in vars(part).values() if callable(x)]


def _check_closures(inputs: Inputs) -> None:
    if not _functions(inputs):
        return

    def evaluate(inputs: Inputs) -> object:
        (pool, contract), time = inputs, jnp.ones(())
        factor, y = pool.factor, jnp.zeros(pool.factor.variables if pool.factor else 0)
        scales = [x(time, y) for x in vars(contract).values() if callable(x)]
        own = factor and (factor.multiplier(y), factor.drift_at(time), factor.covariance_at(time))
        rows = callable(pool.contagion) and pool.contagion(np.zeros((1, pool.names)))
        return scales, own, rows, pool.rate_at(time, y)

    if not is_concrete(eqx.filter_make_jaxpr(evaluate)(inputs)[0].consts):
        raise ValueError(_CLOSURE)


def _hessian(pool: CreditPool, contract: AbstractTranched, settings: BackwardSettings) -> Array:
    point = pool.intensity.ravel()

    def values(x: Array) -> Array:
        return _first_order((with_intensity(pool, x), contract), settings, silent, True).values

    steps = intensity_steps(pool, contract.maturity)
    return forward_hessian(lambda move: jax.jacrev(values)(point + move), steps, pool, contract)


def _on_host(solve: Callable[[Inputs], Tree], like: Tree, inputs: Inputs, valid: Array) -> Tree:
    """`solve(inputs)`; or if they are not `valid`, `like`."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    def call(arrays: Inputs, valid: Array) -> Tree:
        with jax.enable_x64(True):  # the caller's setting may have been its own thread's
            return jax.device_get(solve(eqx.combine(arrays, rest))) if valid else like

    return jax.pure_callback(call, like, arrays, valid, vmap_method="sequential")


def _nothing(inputs: Inputs) -> Columns:
    lost = np.full(len(payments_for(*inputs).discounted), np.nan)
    return jax.device_get(Columns(lost, lost, RESULTS.invalid_input, None))  # type: ignore[arg-type]


@eqx.filter_custom_jvp
def _by_callback(inputs: Inputs, settings: BackwardSettings, valid: Array) -> Columns:
    def solve(inputs: Inputs) -> Columns:
        return _first_order(inputs, settings, silent, True)._replace(details=None)

    return _on_host(solve, _nothing(inputs), inputs, valid)


@_by_callback.def_jvp
def _with_jacobian(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Columns, Columns]:
    (inputs, settings, valid), change = primals, ravel_pytree(tangents[0])[0]
    wanted = jax.tree.map(lambda _, x: x is not None, inputs, tangents[0])
    is_linear = not any(jax.tree.leaves(_others(wanted)))
    refusing_derivatives(FIRST_ORDER, _others(inputs) if is_linear else inputs, error=ValueError)

    def solve(inputs: Inputs) -> tuple[Any, Columns]:
        free, fixed = eqx.partition(inputs, wanted)
        point, unravel = ravel_pytree(free)

        def values(x: Array) -> tuple[Array, Columns]:
            found = _first_order(eqx.combine(unravel(x), fixed), settings, silent, True)
            return jnp.asarray(found.values), found._replace(details=None)

        return jax.jacrev(values, has_aux=True)(point)

    nothing = _nothing(inputs)
    like: tuple[Any, Columns] = np.full((len(nothing.values), len(change)), np.nan), nothing
    jacobian, found = _on_host(solve, like, known(inputs), valid)
    if is_linear:  # so that under an outer derivative the values still have their first
        point = inputs[0].intensity.ravel()
        found = found._replace(values=found.values + matmul(jacobian, point - known(point)))
    still = jax.tree.map(lambda _: None, found)
    return found, still._replace(values=matmul(jacobian, change))
