"""Base correlations, bootstrapped from the equity tranche upwards."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import raise_on_failure, silent
from jaxtensor.runtime import ensure, if_known, if_traced, known, warn_if, while_loop, xp

from ..checks import Valid
from ..contracts.tranche_quotes import TrancheQuotes
from ..contracts.tranches import Tranches
from ..credit.base_tranches import Curves, tranched
from ..credit.copula import CopulaDiscretisation, Recursion
from ..credit.legs import as_array
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from ..refinement import refine
from .quoted_values import check_against_riskless
from .tranches import TrancheFit, fit_at, prices_of, with_quoted_spreads

_FIRST = 0.3  # for the first sizes
_HIGHEST = 0.99
_MOST_STEPS = 60
_MOST_PASSES = 4
_UNFITTED = (
    "Tranche {} ends above the pool's greatest loss, so it has no base correlation. Its quoted "
    "upfront is {:.4%}, and the other quotes imply {:.4%}."
)


class _Pass(NamedTuple):
    pool: CreditPool
    valid: Valid
    steps: Array
    next_method: Recursion


def fit_base_correlations(
    pool: CreditPool, quotes: TrancheQuotes, method: Recursion | None = None, *, throw: bool = True
) -> Solution[CreditPool, TrancheFit]:
    """The pool with the `BaseCorrelations` at which every tranche reprices.

    At each maturity the tranches must adjoin, from 0 upwards. A quote that no correlation from 0
    to 0.99 reaches is refused. The weights are not used. The correlations are differentiable in
    the quotes and the pool, and `stats` is as for `calibrate`.
    """
    if not isinstance(pool, CreditPool):
        raise TypeError(f"pool must be a CreditPool, got {pool!r}.")
    if not (isinstance(quotes, TrancheQuotes) and isinstance(quotes.contract, Tranches)):
        raise TypeError(f"quotes must be TrancheQuotes of Tranches, got {quotes!r}.")
    if not isinstance(method := Recursion() if method is None else method, Recursion):
        raise TypeError(f"method must be a Recursion, got {method!r}.")
    check_against_riskless(quotes, pool)
    pool = dataclasses.replace(pool, copula_correlation=xp.asarray(_FIRST, pool.intensity.dtype))
    pool, result = with_quoted_spreads(pool, quotes)
    contract = quotes.contract
    order, adjoins = _order(*known((pool, contract)))

    def bootstrap(sized: Recursion, _: _Pass | None) -> _Pass:
        fixed = sized.estimate_legs(pool, contract, silent)[0].discretisation
        correlations, valid, steps = _bootstrap(pool, quotes, order, fixed)
        ends = [contract.terms.ends[row] for row in contract.rows[order]]
        base = BaseCorrelations(xp.asarray(contract.detach)[order], correlations, ends)
        fitted = dataclasses.replace(pool, copula_correlation=base)
        return _Pass(fitted, valid, steps, method.sized_for(*known((fitted, contract))))

    # The quotes reprice exactly only on the sizes that a price of them chooses.
    tried = [method.sized_for(*known((pool, contract)))]

    def finer(sized: Recursion, found: _Pass) -> Recursion | None:
        if found.next_method in tried or len(tried) == _MOST_PASSES:
            return None
        tried.append(found.next_method)
        return found.next_method

    _, found = refine(tried[0], bootstrap, lambda x: x.valid, finer)
    result = RESULTS.where(xp.logical_and(found.valid, adjoins), result, RESULTS.invalid_input)
    prices = prices_of(method, found.pool, contract)
    for k in sorted(set(range(len(contract.attach))) - set(order)):
        warn_if(True, _UNFITTED, k, *known((quotes.upfront[k], prices.stats.upfront[k])))
    solution = fit_at(found.pool, quotes, prices, result, {}, found.steps)
    return raise_on_failure(solution) if throw else solution


def _order(pool: CreditPool, contract: Tranches) -> tuple[np.ndarray, Valid]:
    """The tranches that have a base correlation, by maturity and from the bottom.

    Traced points must come in that order.
    """
    attach, detach = xp.asarray(contract.attach), xp.asarray(contract.detach)
    rows = contract.rows
    order = np.lexsort((if_known(np.asarray, attach, otherwise=0 * rows), rows))
    is_first = np.diff(rows[order], prepend=-1) > 0
    below = xp.where(is_first, 0, xp.roll(detach[order], 1))
    adjoins = xp.abs(attach[order] - below) < 1e-6

    def message() -> str:
        k = int(np.argmin(adjoins))
        return (
            "Base correlations need tranches that adjoin from 0 upwards, at each maturity. "
            f"Tranche {order[k]} starts at {attach[order[k]]:g}, and not at {below[k]:g}."
        )

    valid = ensure(adjoins, message).all()
    inside = if_known(np.asarray, detach < xp.sum(pool.losses) * (1 - 1e-6), otherwise=rows >= 0)
    if not inside[order[is_first]].all():
        raise ValueError("No correlation changes a first tranche that takes all the pool's loss.")
    return order[inside[order]], valid


def _bootstrap(
    pool: CreditPool, quotes: TrancheQuotes, order: np.ndarray, fixed: CopulaDiscretisation
) -> tuple[Array, Valid, Array]:
    contract, dtype = quotes.contract, pool.intensity.dtype
    extremes = [fixed.calls(*known((pool, contract)), xp.asarray(x, dtype)) for x in (0, _HIGHEST)]
    correlations, steps, below = [], xp.zeros((), np.int32), None
    valid: Valid = True
    for k, is_first in zip(order, np.diff(contract.rows[order], prepend=-1) > 0, strict=True):
        tranche = _Tranche(pool, quotes, None if is_first else below, fixed)
        root, is_reached, count = _root(known(tranche), k, extremes)
        below = tranche.calls(root)
        # A rate that is a function may hold a traced number, which shows only in the legs.
        attach = partial(_with_derivative, tranche, k)
        root, below = if_traced(attach, (root, below), tranche, tranche.excess(k, below))
        correlations.append(root)
        valid, steps = valid & is_reached, steps + count
    return xp.stack(correlations), valid, steps


class _Tranche(NamedTuple):
    """`below` holds the calls at the correlation of its attachment, unless that is 0."""

    pool: CreditPool
    quotes: TrancheQuotes
    below: Curves | None
    fixed: CopulaDiscretisation

    def calls(self, correlation: Array) -> Curves:
        return self.fixed.calls(self.pool, self.quotes.contract, correlation)

    def excess(self, k: int, above: Curves) -> Array:
        """The model's upfront over the quoted one. It falls as the correlation `above` rises."""
        pool, quotes, below, fixed = self
        lost = tranched(quotes.contract, above if below is None else below, above)
        protection, annuity, _ = (xp.asarray(x)[0] for x in fixed.extrapolated(pool, lost))
        running, upfront = xp.asarray(quotes.contract.running), xp.asarray(quotes.upfront)
        return (protection - running * annuity - upfront)[k]


def _with_derivative(
    tranche: _Tranche, k: int, found: tuple[Array, Curves]
) -> tuple[Array, Curves]:
    root = lax.custom_root(
        lambda x: tranche.excess(k, tranche.calls(x)),
        found[0],
        lambda _, x: x,
        lambda linear, rhs: rhs / linear(np.ones((), rhs.dtype)),
    )
    return root, tranche.calls(root)


def _root(tranche: _Tranche, k: int, extremes: list[Curves]) -> tuple[Array, Valid, Array]:
    """The correlation at its detachment, whether one reaches the quote, and the steps."""

    def excess(correlation: Array) -> Array:
        return known(tranche.excess(k, tranche.calls(correlation)))

    most, least = (known(tranche.excess(k, x)) for x in extremes)
    low, high = (xp.asarray(x, extremes[0].dtype) for x in (0, _HIGHEST))
    roundoff = 64 * np.finfo(most.dtype).eps

    def message() -> str:
        contract, quoted = tranche.quotes.contract, tranche.quotes.upfront[k]
        return (
            f"No base correlation from 0 to {_HIGHEST} reaches the quote of tranche {k}, from "
            f"{contract.attach[k]:g} to {contract.detach[k]:g} at "
            f"{contract.schedules[k].maturity:.3g} years. Beside its running premium they give "
            f"upfronts from {quoted + least:.4%} to {quoted + most:.4%}, and not {quoted:.4%}."
        )

    is_reached = ensure((most >= -roundoff) & (least <= roundoff), message)
    root, steps = _false_position(excess, low, most, high, least)
    return root, is_reached, steps


_Bracket = tuple[Array, Array, Array, Array, Array]


def _false_position(
    function: Callable[[Array], Array], a: Array, at_a: Array, b: Array, at_b: Array
) -> tuple[Array, Array]:
    """A root between two points, by the Illinois method: an end that stays has its value halved."""
    eps = np.finfo(at_a.dtype).eps
    small = 4 * eps * abs(at_a - at_b)

    def step(state: _Bracket) -> _Bracket:
        a, at_a, b, at_b, count = state
        c = xp.clip(b - at_b * (b - a) / (at_b - at_a), xp.minimum(a, b), xp.maximum(a, b))
        at_c = function(c)
        crossed = at_c * at_b < 0
        return xp.where(crossed, b, a), xp.where(crossed, at_b, at_a / 2), c, at_c, count + 1

    def unfinished(state: _Bracket) -> Array:
        a, _, b, at_b, count = state
        return (abs(at_b) > small) & (abs(b - a) > 64 * eps) & (count < _MOST_STEPS)

    found = while_loop(unfinished, step, (a, at_a, b, at_b, xp.zeros((), np.int32)))
    return as_array(found[2]), found[4]
