"""Backward induction with TT regression at each date.

After Longstaff and Schwartz (2001), doi:10.1093/rfs/14.1.113, with the targets of `targets.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxtensor as jt
from jaxtensor.extend import Progress, Samples, fit_share, starting_point
from jaxtensor.runtime import compiled, devices, in_numpy, is_eager, xp
from jaxtensor.runtime.sharding import Split, highest, sharded, share_of, shares
from jaxtensor.runtime.threads import in_background, one_blas_thread

from ..montecarlo.inner import BLOCK, SAMPLE
from ..montecarlo.paths import Paths, join_blocks
from .feature_selection import padded
from .features import AbstractFeatures, Regressors
from .network import FeatureNetwork, init_network, train_network
from .policy import ExerciseRule, FeatureContinuation, FeatureScaling
from .settings import Training
from .targets import WIDE_EVERY, blocks_for, first_block, training_targets

_HOLDOUT = 8  # one sample in so many chooses the rank
_FIRST_RUNS = 3  # of Adam, for a network that starts from nothing

Carry = TypeVar("Carry")
RankedRule = tuple[ExerciseRule, Array]
_Start = tuple[FeatureContinuation, Array, Array | None]  # with the target, and a learned feature


def regress_on_features(
    paths: Paths,
    features: AbstractFeatures,
    sizes: Training,
    progress: Progress,
    precompile: Callable[[ExerciseRule], None],
) -> tuple[ExerciseRule, Array, int]:
    """The rules and TT ranks at each date but the last, and the paths that they were fitted on.

    Meanwhile `precompile` is given blank rules of the same shapes, to compile what will use them.
    """
    blocks, eager, wide = blocks_for(sizes), is_eager(paths, features), padded(paths, features)
    # Devices must meet their exchanges in one order, which a second thread would upset.
    alone = eager and shares() == 1
    fit = _fit_on_host if alone and devices.on_cpu() and paths.rights == 1 else _fit_on_devices
    inputs = shapes_of(*wide)
    last = blank_rule(paths, inputs, sizes)

    def step(rule: ExerciseRule, date: Array) -> tuple[ExerciseRule, RankedRule]:
        targets = targets_at(rule, date)
        if inputs.context is not None:
            runs = xp.where(date == paths.dates - 2, _FIRST_RUNS, 1)
            rule, targets = _learn(rule, targets, blocks, runs)
        rule, rank = fit(rule, targets, sizes, date, _elapsed(paths, date))
        return rule, (rule, rank)

    with in_background(lambda: precompile(on_every_date(last, paths)) if alone else None):
        report = partial(progress, "training paths") if eager else None
        targets_at = training_targets(*wide, sizes, last, paths.dates, report)
        return *backward_induction(step, last, paths, features, progress), blocks * BLOCK


def shapes_of(paths: Paths, features: AbstractFeatures) -> Regressors:
    """Those of a block's regressors."""
    return first_block.eval_shape(paths, features)[1]


def blank_rule(paths: Paths, like: Regressors, sizes: Training) -> ExerciseRule:
    """Where a regression starts, for regressors of these shapes."""
    others = len(like.features) - (like.context is None)
    bases = (jt.CubicSpline(sizes.pieces), *[jt.Legendre(sizes.degree)] * others)
    network = None
    if like.context is not None:
        network = init_network(len(like.context), paths.dtype)
    ones = np.ones(len(bases), paths.dtype)
    scaling = FeatureScaling._make([ones[0], ones, ones])
    start = FeatureContinuation(network, scaling, starting_point(bases, sizes.rank, paths.dtype))
    start = jax.tree.map(lambda x: xp.broadcast_to(x, paths.rights_axis + x.shape), start)
    return ExerciseRule(start, xp.zeros((), paths.dtype))


def on_every_date(rule: ExerciseRule, paths: Paths) -> ExerciseRule:
    stacked = in_numpy(jax.tree.map)(lambda x: xp.stack([x] * (paths.dates - 1)), rule)
    return jax.device_put(stacked)


def backward_induction(
    step: Callable[..., tuple[Carry, RankedRule]],
    state: Carry,
    paths: Paths,
    features: AbstractFeatures,
    progress: Progress,
) -> RankedRule:
    """Stack what `step(state, date)` fits at each date, from the last but one to the first."""
    dates = range(paths.dates - 1)
    if not is_eager(paths, features, state):
        return lax.scan(step, state, jnp.asarray(dates, jnp.int32), reverse=True)[1]
    fitted: list[RankedRule] = []
    for date in reversed(dates):
        progress("regression", len(fitted), len(dates))
        state, rule_and_rank = jax.block_until_ready(step(state, np.int32(date)))
        fitted.append(rule_and_rank)
    progress("regression", len(dates), len(dates))
    return jax.tree.map(lambda *x: jax.device_put(np.stack(x)), *jax.device_get(fitted[::-1]))


@in_numpy
def _elapsed(paths: Paths, date: Array) -> Array:
    """The time so far, as a share of it and the time ahead that bears on the value."""
    past = paths.fractions[date]
    if paths.dispersion is None:
        return past
    return past / (past + xp.minimum(1 - past, paths.dispersion.horizon))


@compiled
@sharded
def _learn(rule: ExerciseRule, own: Split, blocks: int, runs: Array) -> tuple[ExerciseRule, Split]:
    """The next date's rule with this date's network, and the targets with its feature."""
    inputs, values, _ = join_blocks(own.rows)
    counted = jnp.repeat(share_of(blocks)[1], BLOCK)

    def train(start: tuple[FeatureNetwork, Array]) -> tuple[FeatureNetwork, Array]:
        network = train_network(start[0], inputs.context, start[1], counted, blocks * BLOCK, runs)
        return network, network(inputs.context, runs)

    fits = rule.continuation
    assert isinstance(fits, FeatureContinuation) and fits.network is not None
    start = fits.network, values
    network, learned = train(start) if values.ndim == 1 else lax.map(train, start)
    rule = rule._replace(continuation=fits._replace(network=network))
    inputs = own.rows.inputs._replace(context=_in_blocks(learned))
    return rule, Split(own.rows._replace(inputs=inputs))


def _in_blocks(x: Array) -> Array:
    return xp.moveaxis(x.reshape(*x.shape[:-1], -1, BLOCK), -2, 0)


def _fit(
    later: ExerciseRule, own: Split, sizes: Training, date: Array, elapsed: Array
) -> RankedRule:
    """The rule at `date`, from that of the next. A learned feature has replaced the `context`."""
    here, values, negative = join_blocks(own.rows)
    numbers, real = share_of(blocks_for(sizes))
    counted = xp.repeat(real, BLOCK)
    samples = (numbers[:, None] * BLOCK + np.arange(BLOCK)).ravel() // SAMPLE
    # If only the wide paths see any value, a fit of it would only add noise where the others go.
    usual = np.arange(values.shape[-1]) % WIDE_EVERY > 0
    values = values * (highest(abs(values) * usual) != 0)
    held = samples % _HOLDOUT == date % _HOLDOUT

    def regress(start: _Start) -> tuple[FeatureContinuation, Array]:
        (network, _, train), target, learned = start
        features = here.features if learned is None else xp.vstack([learned, here.features])
        fraction = elapsed if learned is None else xp.asarray(0.2, target.dtype)
        scaling = FeatureScaling.of(features, counted, fraction)
        samples = Samples(scaling(features).T, target, counted & ~held, counted & held)
        fit = fit_share(train, samples, regularization=1e-8, rtol=1e-2, max_sweeps=sizes.sweeps)
        return FeatureContinuation(network, scaling, fit.value), fit.stats.rank

    assert isinstance(later.continuation, FeatureContinuation)
    start = later.continuation, values, here.context
    fits, ranks = regress(start) if values.ndim == 1 else lax.map(regress, start)
    least = xp.where(highest(negative.astype(values.dtype)) > 0, -np.inf, later.least_payoff)
    return ExerciseRule(fits, least.astype(values.dtype)), ranks.max()


_fit_on_devices = compiled(sharded(_fit))


def _fit_on_host(*arguments: Any) -> RankedRule:
    """In NumPy, which on so few samples is as fast as compiled code, and starts at once."""
    with one_blas_thread(numpy_only=True):
        return in_numpy(_fit)(*arguments)
