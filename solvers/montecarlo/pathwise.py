"""Pathwise derivatives of a price, with the policy held fixed.

At the best policy, moving the exercise boundary changes nothing to first order. So a first
derivative is that of each path's payoff at the date where it stopped, plus what any jumps add.
"""

from collections.abc import Container
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtensor.extend import Progress
from jaxtensor.runtime import if_known

from ..models.correlation import AbstractRoot
from ..models.quanto import field_name
from .fused import draw_passes
from .jumps import jump_terms
from .problem import PricingProblem
from .stopping import Stops, dual_stops, payouts_at, stops_of
from .valuation import LEAST_CHUNKS, Gradients, PolicyValuation


def wanting(problem: PricingProblem, fields: Container[str]) -> PricingProblem:
    """True for the arrays in these fields of the market, and for any time that has elapsed."""

    def is_wanted(path: tuple[jax.tree_util.GetAttrKey, ...], leaf: object) -> bool:
        in_market = path[0].name == "market" and field_name(path) in fields
        return (in_market or path[0].name == "elapsed") and eqx.is_inexact_array(leaf)

    return jax.tree.map_with_path(is_wanted, problem)


def gradient_sample(
    valuation: PolicyValuation, flags: tuple[bool, ...], shift: Array, chunk: Array
) -> PricingProblem:
    """A chunk's gradients in the flagged leaves, for the rows of `pathwise_gradient`."""
    problem, dtype = valuation.problem, valuation.paths.dtype
    bump = (problem.market.spot * shift).astype(dtype)
    wanted = jax.tree.unflatten(jax.tree.structure(problem), flags)
    free, fixed = eqx.partition(problem, wanted)

    def mean_payout(free: PricingProblem, stops: Stops) -> Array:
        return jnp.mean(payouts_at(eqx.combine(free, fixed), valuation, stops, bump))

    def with_sign(sign: Array) -> PricingProblem:
        # Where nobody can end it early, the policy's value is the European price.
        rows = [*stops_of(valuation, chunk, jnp.log1p(shift), sign)][: 1 + valuation.may_end_early]
        if valuation.dual_dates is not None:
            rows.append(dual_stops(valuation, chunk))
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *rows)
        found = valuation.by_rows(partial(jax.grad(mean_payout), free), stacked, chunk)
        if valuation.jumps:
            added = jump_terms(valuation, wanted, shift, sign, chunk).gradients
            found = jax.tree.map(jnp.add, found, added)
        return jax.tree.map(lambda x: x if len(x) > 1 else jnp.concatenate([x, x]), found)

    both = lax.map(with_sign, jnp.array([1, -1][: 1 + valuation.has_antithetic_theta], dtype))
    theta = None if both.elapsed is None else both.elapsed.mean(axis=0, keepdims=True)
    return jax.tree.map(lambda x: x[:1], both)._replace(elapsed=theta)


def _paired_sample(valuation: PolicyValuation, *arguments: Any) -> PricingProblem:
    """`gradient_sample` where the correlation is singular, or nearly so."""

    def with_root(root: AbstractRoot) -> PricingProblem:
        return gradient_sample(eqx.tree_at(lambda v: v.paths.root, valuation, root), *arguments)

    return jax.tree.map(lambda x: x.mean(axis=0), lax.map(with_root, valuation.paths.root.paired()))


def pathwise_gradient(
    valuation: PolicyValuation, wanted: PricingProblem, shift: Array, progress: Progress
) -> Gradients:
    """Gradients and their standard errors, in the leaves where `wanted` is true.

    The first axis of each is for the policy's value, the European price and any chaos bound. Spots
    move by the fractions `shift` beforehand.
    """
    flags, singular = tuple(jax.tree.leaves(wanted)), valuation.paths.root.is_nearly_singular()
    report = partial(progress, "greeks")
    if valuation.fused:
        passes = draw_passes(valuation, None, None, report)
        found = passes.part(
            lambda x: jax.tree.map(lambda on, y: y if on else None, wanted, x.gradients)
        )
    else:
        found = valuation.draw(gradient_sample, 1, report, flags, shift)
    if wanted.market.correlation and if_known(bool, singular, otherwise=True):
        only = eqx.tree_at(_correlation, jax.tree.map(lambda _: False, wanted), True)
        # These paths need every factor, twice.
        chunks = jnp.maximum(valuation.chunks // 4, LEAST_CHUNKS) * singular
        fewer, report = valuation._replace(chunks=chunks), partial(progress, "correlation")
        paired = fewer.draw(_paired_sample, 1, report, tuple(jax.tree.leaves(only)), shift)

        def best(plain: PricingProblem, other: PricingProblem) -> PricingProblem:
            chosen = jnp.where(singular, _correlation(other), _correlation(plain))
            return eqx.tree_at(_correlation, plain, chosen)

        return best(found.mean, paired.mean), best(found.stderr(), paired.stderr())
    return found.mean, found.stderr()


def _correlation(problem: PricingProblem) -> Array:
    return problem.market.correlation
