"""The derivatives of a simulated price: as `greeks`, and as the rules that `jax.grad` sees."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtensor.extend import Progress
from jaxtensor.runtime import error_if, if_known, known, refusing_derivatives, warn_if, xp

from ..differences import change_along
from ..estimates import Estimate, Greeks, SecondOrder
from ..models.curves import Curve
from ..models.dynamics import AbstractEquity
from ..models.quanto import fields_of
from .bumps import bump_sizes, directions, volatility_field, with_problem
from .gamma import Gammas, gammas_of
from .moments import Report
from .path_margins import may_jump
from .pathwise import pathwise_gradient, wanting
from .plan import SimulationPlan
from .problem import Market, PricingProblem
from .valuation import Diagnostics, Gradients, PolicyValuation
from .vanna_volga import vanna_and_volga

_ROWS = 4  # the price, the European price, the lower bound and the upper bound
_USUAL = ("spot", "volatility", "rate", "dividend", "correlation")  # fields with a Greek's name

Tree = TypeVar("Tree")


class GreekControls(NamedTuple):
    throw: bool
    progress: Progress
    rtol: float | None  # None if the number of paths is given


def run_check(check: Callable[[Tree], Tree], tree: Tree, throw: bool) -> Tree:
    """Traced code raises and warns only if `throw`, since that takes a call to the host."""
    return check(tree) if throw else if_known(check, tree, otherwise=tree)


def _prepare_derivatives(valuation: PolicyValuation, controls: GreekControls) -> PolicyValuation:
    """`valuation`, once what its derivatives could not see is allowed for or warned of."""

    def warn(found: Diagnostics) -> Diagnostics:
        warn_if(
            found.rare,
            "Paths too rare for the sample carry part of this price, and its derivatives miss "
            "that part. Raise pricing_paths, or use a method without simulation.",
        )
        warn_if(
            valuation.plan.today and not valuation.plan.american and found.undecided,
            "Exercise today and the continuation value are equal within the error. The "
            "derivatives differ between the two, and these may be the other one's.",
        )
        return found

    run_check(warn, valuation.diagnostics, controls.throw)
    return valuation.for_greeks(controls.rtol, may_jump(valuation.problem, valuation.plan))


def _price_gradient(
    valuation: PolicyValuation, wanted: PricingProblem, shift: Array, controls: GreekControls
) -> Gradients:
    """Gradients with `_ROWS` on their first axis, and the errors of the price's."""

    def on_grid(valuation: PolicyValuation) -> Gradients:
        return pathwise_gradient(valuation, wanted, shift, controls.progress)

    def combined(fine: Array, stderr: Array, *coarse: Array) -> tuple[Array, Array]:
        lower, european, upper = fine[0], fine[1], fine[2 if len(fine) > 2 else 0]
        price, error = _richardson(valuation, lower, stderr[0], *(x[0] for x in coarse))
        # A boundary that is a little off costs the premium at second order, but moves a derivative
        # along the paths at first.
        bias = jnp.sqrt(valuation.diagnostics.policy_loss) * (lower - european)
        rows = jnp.stack([price + (upper - lower) / 2, european, lower, upper])
        return rows, jnp.hypot(error, bias)

    if wanted.maturity:
        _check_maturity(valuation.problem.market, valuation.plan)
    found = [*on_grid(valuation), *([] if valuation.coarse is None else on_grid(valuation.coarse))]
    both = jax.tree.map(combined, *run_check(_check_finite, found, controls.throw))
    return jax.tree.transpose(jax.tree.structure(found[0]), jax.tree.structure((0, 0)), both)


def _check_finite(gradients: Tree) -> Tree:
    finite = xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)])
    message = (
        "The derivative of the price is NaN or infinite on some paths; or the contract jumps "
        "inside a while_loop or a callback, where its jumps cannot be differentiated."
    )
    return error_if(gradients, ~finite.all(), message)


def _richardson(valuation: PolicyValuation, fine: Array, stderr: Array, *coarse: Array) -> Estimate:
    """A derivative and its error; for an American, from those on both grids, with their bias."""
    if not coarse:
        return Estimate(fine, stderr)
    gain, weight = fine - coarse[0], jnp.asarray(valuation.weight, fine.dtype)
    noise = jnp.hypot((1 + weight) * stderr, weight * coarse[1])
    bias = gain * (weight if valuation.plan.smooth else 1) / 2
    return Estimate(fine + weight * gain, jnp.hypot(noise, bias))


def _check_maturity(market: Market, plan: SimulationPlan) -> None:
    """The steps stretch with the maturity, and would take the events along."""
    cash = getattr(getattr(market, "dividends", None), "cash", None)
    harmless = isinstance(market, AbstractEquity) and cash is None
    if plan.has_events and (plan.american or not harmless):
        raise NotImplementedError(
            "This price has no derivative in its maturity, since the market's dividends or other "
            "dated events would move with it. Differentiate in the other terms alone."
        )


def simulated_greeks(
    problem: PricingProblem,
    valuation: PolicyValuation,
    controls: GreekControls,
    second: SecondOrder,
    heston: bool,
    market: Market | None = None,
) -> Greeks:
    """For `heston`, the model of one asset, the correlation is its rho. Volga needs the user's
    `market`, if that has surfaces."""
    problem = refusing_derivatives("Differentiate `price`, not `greeks`.", problem)
    problem = problem._replace(elapsed=jnp.zeros_like(problem.maturity))
    # The lower bound's are nearer to the true price's than the chaos bound's.
    valuation = _prepare_derivatives(valuation, controls)
    valuation = valuation.on_both_grids(problem=problem, dual_dates=None)
    fields = [name for name, x in fields_of(problem.market).items() if isinstance(x, Array | Curve)]
    gammas, valuation = _gammas(valuation, second.cross_gamma, partial(controls.progress, "gamma"))
    wanted, unmoved = wanting(problem, fields), jnp.zeros_like(problem.market.spot)
    mean, error = _price_gradient(valuation, wanted, unmoved, controls)
    delta, vega, *rest = (_sensitivity(mean, error, name) for name in _USUAL)
    model = {
        x: found for x in fields if x not in _USUAL and (found := _sensitivity(mean, error, x))
    }
    if vega is None and "v0" in model:
        vega = jax.tree.map(
            lambda x: 2 * jnp.sqrt(fields_of(problem.market)["v0"]) * x, model["v0"]
        )
    if heston:
        model = jax.tree.map(lambda x: x[0], model)
        rest[-1] = model["rho"]
    vanna = volga = None
    if second.vanna_volga and volatility_field(problem):
        grids = [valuation, *([] if valuation.coarse is None else [valuation.coarse])]
        pairs = zip(*(vanna_and_volga(x, market, controls.progress) for x in grids), strict=True)
        vanna, volga = (_richardson(valuation, *sum(each, ())) for each in pairs)
    assert mean.elapsed is not None and error.elapsed is not None
    return Greeks(
        *(delta, gammas.diagonal, vega, *rest),
        theta=Estimate(mean.elapsed[0], error.elapsed),
        model=model,
        cross_gamma=gammas.matrix,
        vanna=vanna,
        volga=volga,
    )


def _gammas(
    valuation: PolicyValuation, whole: bool, report: Report
) -> tuple[Gammas, PolicyValuation]:
    """And `valuation`, with what the bumps found of an American's boundary."""
    fine = gammas_of(valuation, whole, report)
    if valuation.coarse is None:
        return fine, valuation
    coarse = gammas_of(valuation.coarse, whole, report)
    # The dates exercise a little too soon. Where both grids do, their difference cannot show it.
    found = valuation.diagnostics
    found = found._replace(policy_loss=found.policy_loss + fine.nearness**2 * found.grid_loss)
    diagonal = _richardson(valuation, *fine.diagonal, *coarse.diagonal)
    matrix = fine.matrix and coarse.matrix and _richardson(valuation, *fine.matrix, *coarse.matrix)
    return Gammas(diagonal, matrix, fine.nearness), valuation._replace(diagnostics=found)


def _sensitivity(mean: PricingProblem, error: PricingProblem, name: str) -> Estimate | None:
    """The derivative in one field, if the model has it. A curve moves as a whole."""
    rows, stderr = getattr(mean.market, name, None), getattr(error.market, name, None)
    if isinstance(rows, Curve) and isinstance(stderr, Curve):
        return Estimate(rows.values[0].sum(axis=0), stderr.values.sum(axis=0))
    return Estimate(rows[0], jnp.asarray(stderr)) if isinstance(rows, Array) else None


def _by_lower_bound(valuation: PolicyValuation, which: str) -> PolicyValuation:
    message = f"ChaosDual's {which} are those of its lower bound, also for its value."
    warn_if(valuation.dual_dates is not None, message)
    return valuation.on_both_grids(dual_dates=None)


@eqx.filter_custom_jvp
def zero_with_derivatives(problem: PricingProblem, *_: PolicyValuation | GreekControls) -> Array:
    """Zeros that have the derivatives of the price, the European price and the two bounds."""
    return jnp.zeros(_ROWS)


@zero_with_derivatives.def_jvp
def _first_order(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, valuation, controls = primals
    wanted = jax.tree.map(lambda _, change: change is not None, problem, tangents[0])
    valuation = _prepare_derivatives(known(valuation), controls)
    if valuation.jumps:
        valuation = _by_lower_bound(valuation, "derivatives of a payoff that may jump")
    found = _gradient(problem, valuation, wanted, controls)
    terms = jax.tree.map(lambda g, t: (g * t).reshape(_ROWS, -1).sum(axis=1), found, tangents[0])
    return zero_with_derivatives(*primals), sum(jax.tree.leaves(terms), jnp.zeros(_ROWS))


@eqx.filter_custom_jvp
def _gradient(
    at: PricingProblem, valuation: PolicyValuation, wanted: PricingProblem, controls: GreekControls
) -> PricingProblem:
    return _price_gradient(valuation, wanted, jnp.zeros_like(at.market.spot), controls)[0]


@_gradient.def_jvp
def _second_order(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Gradients:
    """Central differences of the gradient, number by number, on the same paths."""
    (problem, valuation, wanted, controls), step = primals, tangents[0]
    valuation = _by_lower_bound(valuation, "second derivatives")
    problem = refusing_derivatives("A simulated price has two derivatives only.", problem)
    valuation = valuation.on_both_grids(problem=problem)
    moving = jax.tree.map(lambda _, change: change is not None, problem, step)
    sizes, below = (bump_sizes(valuation, moving, sign) for sign in (1, -1))
    (numbers, unravel), unmoved = ravel_pytree(sizes), jnp.zeros_like(problem.market.spot)
    ups, downs = (directions(sizes) * x for x in (numbers, -ravel_pytree(below)[0]))
    spots_alone = moving.market.spot and len(jax.tree.leaves(sizes)) == 1

    def gradient(move: Array) -> PricingProblem:
        if spots_alone:
            return _price_gradient(valuation, wanted, move / problem.market.spot, controls)[0]
        moved = jax.tree.map(
            lambda x, y: x if y is None else x + y.astype(x.dtype), problem, unravel(move)
        )
        return _price_gradient(with_problem(valuation, moved), wanted, unmoved, controls)[0]

    change = change_along(gradient, ups, downs, ravel_pytree(step)[0], valuation)
    return _gradient(*primals), change
