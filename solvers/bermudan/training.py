"""The backward induction of Longstaff and Schwartz (2001), with TT regression at each date."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxtensor as jt
from jaxtensor.fit.regression import starting_point
from jaxtensor.threads import in_parallel
from jaxtensor.tracing import is_eager

from ..market.estimates import Progress
from .features import AbstractFeatures, Observation
from .method import LongstaffSchwartz
from .paths import Paths, Purpose, halves
from .policy import Chart, Policy, Rule

_MOST_BYTES = 4e9


def train(
    paths: Paths, features: AbstractFeatures, method: LongstaffSchwartz, progress: Progress
) -> tuple[Policy, Array, int]:
    """The fitted policy, its TT rank at each date but the last, and the paths it was fitted on."""
    if paths.dates == 1:
        return Policy(features, None), jnp.zeros(0, jnp.int32), 0
    chunks = -(-method.training_paths_for(paths.dates) // paths.chunk)
    count = len(jax.eval_shape(features, paths.today(1), 0).features)
    _check_memory(chunks * paths.chunk, paths, count)
    seen = _simulate(paths, features, chunks, partial(progress, "training paths"))

    bases = (jt.CubicSpline(method.pieces), *[jt.Legendre(method.degree)] * (count - 1))
    state = (starting_point(bases, method.rank, paths.dtype), *_last_date(paths, seen))
    step = partial(_step_back, paths, seen, method.rank)
    dates = range(paths.dates - 1)
    if not is_eager(paths, seen):
        _, (rules, ranks) = lax.scan(step, state, jnp.asarray(dates, jnp.int32), reverse=True)
        return Policy(features, rules), ranks, chunks * paths.chunk
    fitted: list[tuple[Rule, Array]] = []
    for date in reversed(dates):
        progress("regression", len(fitted), len(dates))
        state, rule_and_rank = jax.block_until_ready(step(state, jnp.int32(date)))
        fitted.append(rule_and_rank)
    progress("regression", len(dates), len(dates))
    rules, ranks = jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *reversed(fitted))
    return Policy(features, rules), ranks, chunks * paths.chunk


def _check_memory(size: int, paths: Paths, features: int) -> None:
    needed = 4 * size * paths.dates * (features + 3) * paths.dtype.itemsize
    if needed > _MOST_BYTES:
        raise ValueError(
            f"{size} training paths on {paths.dates} dates need {needed / 1e9:.1f} GB, above the "
            f"limit of {_MOST_BYTES / 1e9:g} GB. Lower training_paths."
        )


def _simulate(
    paths: Paths, features: AbstractFeatures, chunks: int, report: Callable[[int, int], None]
) -> Observation:
    """Observations with axes (blocks, dates, ..., paths and their mirrors), but no states."""
    observe = partial(_observe_chunk, paths, features)
    if not is_eager(paths, features):
        parts = lax.map(observe, jnp.arange(chunks, dtype=jnp.int32))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), parts)
    parts = []
    report(0, chunks)
    for part in in_parallel([partial(observe, np.int32(i)) for i in range(chunks)]):
        parts.append(part)
        report(len(parts), chunks)
    return jax.tree.map(lambda *x: jax.device_put(np.concatenate(x)), *parts)


@jax.jit
def _observe_chunk(paths: Paths, features: AbstractFeatures, chunk: Array) -> Observation:
    def observe_block(block: Array) -> Observation:
        def step(state: Array, date: Array) -> tuple[Array, Observation]:
            noise = paths.noise(Purpose.TRAINING, block, date, paths.block)
            both = paths.advance_both_ways(state, date, noise)
            return both[:, : paths.block], features(both, date)

        return lax.scan(step, paths.today(paths.block), jnp.arange(paths.dates))[1]

    return lax.map(observe_block, paths.blocks_of(chunk))


def _on(seen: Observation, date: Array | int) -> Observation:
    """The observations at one date: all paths, followed by all mirror images."""

    def gather(leaf: Array) -> Array:
        blocks = leaf[:, date].reshape(len(leaf), *leaf.shape[2:-1], 2, -1)
        return jnp.moveaxis(blocks, 0, -2).reshape(*leaf.shape[2:-1], -1)

    return jax.tree.map(gather, seen)


@jax.jit
def _last_date(paths: Paths, seen: Observation) -> tuple[Array, Array]:
    here, mirror = halves(_on(seen, -1))
    least_payoff = jnp.where(jnp.min(seen.payoff) >= 0, 0, -jnp.inf).astype(paths.dtype)
    return paths.discounts[-1] * (here.payoff + mirror.payoff) / 2, least_payoff


@partial(jax.jit, static_argnames="rank")
def _step_back(
    paths: Paths,
    seen: Observation,
    rank: int,
    state: tuple[jt.FunctionalTT, Array, Array],
    date: Array,
) -> tuple[tuple[jt.FunctionalTT, Array, Array], tuple[Rule, Array]]:
    """Fit the value of waiting at `date` to each path's hedged cash flow from the later dates."""
    later, cash, least_payoff = state
    both = _on(seen, date)
    here, _ = halves(both)
    chart = Chart.of(here.features, paths.fractions[date])
    fit = jt.regress(
        chart(here.features),
        cash / (paths.discounts[date] * here.scale),
        later.bases,
        key=paths.key_for(Purpose.HOLDOUT, date),
        max_rank=rank,
        regularization=1e-6,
        holdout=0.125,
        max_sweeps=4,
        initial=later,
        throw=False,
    )
    rule = Rule(chart, fit.value, least_payoff)
    verdict, opposite = halves(rule.judge(both, paths, date))
    # A path's own cash flow is unbiased but noisy, and the fitted value the reverse. Their mean
    # fits better than either, and the bounds hold whatever the policy was fitted to.
    cash = jnp.where(verdict.exercise, verdict.payoff, (cash + verdict.value) / 2)
    # The part of the value that is odd in the last step has mean zero: it is only noise.
    cash -= (verdict.value - opposite.value) / 2
    return (fit.value, cash, least_payoff), (rule, fit.stats.rank)
