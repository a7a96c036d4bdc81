"""Second derivatives in the spots, for all assets from two passes.

Gamma comes from the payoff's kinks and jumps and from the exercise boundary, which a second
derivative along paths cannot see. It is a difference of the deltas of bumped paths, which unlike a
likelihood ratio needs no inverse of the covariance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import matmul
from jaxtensor.runtime import compiled, in_numpy, xp

from ..estimates import Estimate
from .fused import draw_passes, risk_sums
from .generators import Purpose
from .jumps import jump_terms
from .moments import Moments, Report
from .paths import ExactPaths
from .stopping import payouts_at, stops_of
from .valuation import PolicyValuation

_BUMP_RANGE = (1e-4, 0.08)
_NARROW = 0.4  # where the bumps may blur gamma, it takes this share of one
_MOST_CHANGE = 0.05  # in the paths' deltas, as a share of their mean square
_TRIALS = 3  # of the bumps' sizes


class Gammas(NamedTuple):
    """`nearness` is that of an American's boundary, from 0 for far to 1."""

    diagonal: Estimate
    matrix: Estimate | None
    nearness: Array


def _bumped_deltas(
    valuation: PolicyValuation, sizes: Array, chunk: Array
) -> tuple[Float[Array, "m assets"], Float[Array, "2 m assets"]]:
    """Random signs, and each path's deltas with all spots moved along them, both ways."""
    problem, paths = valuation.problem, valuation.paths
    shape, one = (paths.chunk, paths.assets), jnp.ones((), paths.dtype)
    signs = jax.random.rademacher(paths.generator.key_for(Purpose.BUMPS, chunk), shape, paths.dtype)

    def deltas(shift: Array) -> Array:
        stops, _ = stops_of(valuation, chunk, jnp.log1p(shift), one)
        bump = problem.market.spot.astype(paths.dtype) * shift
        found = jax.grad(lambda bump: jnp.sum(payouts_at(problem, valuation, stops, bump)))(bump)
        if not valuation.jumps:
            return found
        added = jump_terms(valuation, jax.tree.map(lambda _: False, problem), shift, one, chunk)
        lines = len(added.deltas)
        return found.at[:lines].add((added.deltas * (paths.chunk / lines)).astype(found.dtype))

    return signs, lax.map(deltas, jnp.stack([signs * sizes, -signs * sizes]))


def _deviation(valuation: PolicyValuation) -> Float[Array, " assets"]:
    paths = valuation.paths
    if valuation.plan.american and paths.dispersion is not None:
        return 4 * paths.dispersion.deviation  # its first rules hold no further out
    return paths.deviation if isinstance(paths, ExactPaths) else valuation.pilot.deviation


def _next_sizes(sizes: Array, sums: Array, first: Array | bool) -> Array:
    total, together, changes = sums
    # Independent bumps largely cancel in a basket, so there they may be larger.
    cancelling = xp.sqrt(together / total)
    # If many paths change their delta, the bumps blur a feature narrower than assumed.
    factor = xp.where(first, cancelling, _MOST_CHANGE / xp.maximum(changes / total, _MOST_CHANGE))
    return xp.clip(sizes * xp.where(total > 0, factor, 1), *_BUMP_RANGE)


@compiled
def _bump_sizes(valuation: PolicyValuation) -> Float[Array, " assets"]:
    """Relative bumps that move the payoff's underlying by a tenth of its deviation at most."""
    spot, deviation = valuation.problem.market.spot, _deviation(valuation)

    def trial(sizes: Array, first: Array) -> tuple[Array, None]:
        _, deltas = _bumped_deltas(valuation, sizes, jnp.int32(-1))
        risks = jnp.moveaxis(deltas * spot.astype(deltas.dtype) * deviation, -1, 0)
        return _next_sizes(sizes, risk_sums(valuation, risks), first), None

    start = jnp.clip(0.1 * deviation, *_BUMP_RANGE)
    return lax.scan(trial, start, jnp.arange(_TRIALS) == 0)[0]


def _fused_moments(
    valuation: PolicyValuation, multiples: np.ndarray, report: Report
) -> tuple[Moments[tuple[Array, Array]], Array]:
    """Those of `_gamma_sample`, and its bumps, by the program that gives the gradient too."""
    deviation, few = np.asarray(_deviation(valuation)), valuation._replace(chunks=np.int32(1))  # type: ignore[arg-type]
    sizes: Any = np.clip(0.1 * deviation, *_BUMP_RANGE)
    for turn in range(_TRIALS):
        sums = draw_passes(few, sizes, deviation, lambda *_: None).mean.risks
        sizes = in_numpy(_next_sizes)(sizes, sums, turn == 0)
    bumps = np.outer(multiples, sizes) * (_NARROW if valuation.plan.american else 1)
    rows = [draw_passes(valuation, row, None, report) for row in bumps]
    parts = (x.part(lambda x: (x.gamma, x.delta))[1:] for x in rows)
    return Moments(rows[0].size, *jax.tree.map(lambda *x: np.stack(x), *parts)), bumps


def central_bumps(valuation: PolicyValuation) -> Float[Array, " assets"]:
    """The relative bumps of a central difference of the gradient."""
    plain = valuation.bare._replace(problem=valuation.problem._replace(elapsed=None), jumps=False)
    return _bump_sizes(plain) * (_NARROW if valuation.plan.american else 1)


def _gamma_sample(
    valuation: PolicyValuation, bumps: Array, whole: bool, chunk: Array
) -> tuple[Array, Array]:
    """For each row of bumps: the gammas, as a `whole` matrix or not; and the two deltas' mean."""

    def of_row(sizes: Array) -> tuple[Array, Array]:
        # Other assets' bumps have independent signs, so their effect averages out.
        signs, (up, down) = _bumped_deltas(valuation, sizes, chunk)
        scaled = signs / (2 * len(signs) * sizes * valuation.problem.market.spot)
        gamma = matmul(scaled.T, up - down) if whole else jnp.sum(scaled * (up - down), axis=0)
        return (gamma + gamma.T) / 2, jnp.mean(up + down, axis=0) / 2

    return jax.tree.map(lambda x: x[None], lax.map(of_row, bumps))


def gammas_of(valuation: PolicyValuation, whole: bool, report: Report) -> Gammas:
    """An American, or a contract that jumps, takes two more passes, whose wider bumps show bias."""
    valuation = valuation._replace(problem=valuation.problem._replace(elapsed=None))
    american = valuation.plan.american
    multiples = np.array([1, 1 / _NARROW][: 1 + (american or valuation.jumps)])
    if valuation.fused and not whole:
        moments, bumps = _fused_moments(valuation, multiples, report)
    else:
        sizes = central_bumps(valuation)
        bumps = jnp.outer(multiples.astype(sizes.dtype), sizes)
        moments = valuation.draw(_gamma_sample, 2 * len(bumps), report, bumps, whole)
    return _with_bias(moments, bumps * valuation.problem.market.spot, american)


@compiled
def _with_bias(moments: Moments[tuple[Array, Array]], bumps: Array, american: bool) -> Gammas:
    (gammas, deltas), stderr = moments.mean, moments.stderr()[0][0]
    whole, nearness = stderr.ndim == 2, jnp.zeros(1)
    diagonal = jnp.diagonal if whole else jnp.asarray
    if american:
        near, far = bumps
        # All spots move at once, so each delta feels the bumps of all the assets that count.
        risks = jnp.abs(deltas[0]) * far + 1e-15
        reach = (far - near) * risks.sum() / jnp.linalg.norm(risks)
        # Between the bumps, the gamma on one side less that on the other; and the larger of them.
        skew = 2 * jnp.abs(deltas[1] - deltas[0]) / reach
        larger = jnp.abs(diagonal(gammas[1]) * far - diagonal(gammas[0]) * near) / (far - near)
        # Where gamma is smooth this is of second order. Across the boundary it is most of the jump.
        nearness = skew / (larger + skew / 2 + 3 * diagonal(stderr) + 1e-30)
        bias = 0.7 * skew * nearness
        stderr = jnp.hypot(stderr, jnp.sqrt(jnp.outer(bias, bias)) if whole else bias)
    elif len(bumps) > 1:
        stderr = jnp.hypot(stderr, (gammas[1] - gammas[0]) / (_NARROW**-2 - 1))
    matrix = Estimate(gammas[0], stderr)
    return Gammas(
        jax.tree.map(diagonal, matrix), matrix if whole else None, jnp.minimum(nearness.max(), 1)
    )
