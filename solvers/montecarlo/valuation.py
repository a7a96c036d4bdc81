"""What the valuation of a policy hands to its Greeks."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtensor.runtime import devices, if_known, xp

from ..contracts.notes import NoteTerms
from .exercise import AbstractPolicy
from .moments import Moments, Report, SampleStream
from .paths import LEAST_CHUNK, Paths
from .plan import PilotRun, SimulationPlan
from .problem import PricingProblem

LEAST_CHUNKS = 32  # each is one sample, and a standard error needs a few dozen
_AFFORDABLE_WORK = 2**29  # normal draws
_MOST_AFFORDABLE_PATHS = 2**21
_EUROPEAN_EVERY = 4
_MOST_GROWTH = 16  # of those, at a tight tolerance
_BOOK_SHARE = 16  # a book's trade takes one in so many of those

Sample = TypeVar("Sample")
Row = TypeVar("Row")
Gradients = tuple[PricingProblem, PricingProblem]  # and their errors, shaped like the problem


def growth_for(rtol: float) -> float:
    """Of the Greeks' paths, over those at the default tolerance."""
    return min((1e-3 / rtol) ** 2, 1e-3 / rtol, _MOST_GROWTH)


class Diagnostics(NamedTuple):
    """What the price tells of its derivatives."""

    exercise_today: Array
    dual_today: Array  # whether today's payoff is the upper bound too
    undecided: Array  # whether that payoff and the continuation value are within their error
    rare: Array  # whether paths beyond the sample carry more than its noise
    unpaid: Array  # whether no path paid anything, however far out
    policy_loss: Array  # the share of the early-exercise premium that the policy may lose
    grid_loss: Array  # and that which lies between an American's dates


class PolicyValuation(NamedTuple):
    problem: PricingProblem
    plan: SimulationPlan
    paths: Paths
    policy: AbstractPolicy
    # For a problem whose parameters have moved, its paths and a policy that is fitted to them.
    refit: Callable[[PricingProblem, SimulationPlan], tuple[Paths, AbstractPolicy]] | None
    chunks: Array
    diagnostics: Diagnostics
    quasi: bool  # whether the Greeks' paths may end on Sobol points, and so differ from the price's
    coarse: "PolicyValuation | None" = None  # the same on an American's coarse grid
    weight: Array | float = 0.0  # of the gain over that grid, in the extrapolation
    # For an upper bound with paths of its own: the dates of the pathwise maxima in a block.
    dual_dates: Callable[[Paths, Array], Array] | None = None
    jumps: bool = False  # whether the contract may, as far as its derivatives have asked
    fused: bool = False  # whether it is padded, and takes its Greeks from `fused.py`

    @property
    def pilot(self) -> PilotRun:
        """Every problem has one, but a built-in payoff on exact paths."""
        assert self.plan.pilot is not None
        return self.plan.pilot

    @property
    def may_end_early(self) -> bool:
        terms = self.problem.payoff
        if isinstance(terms, NoteTerms) and terms.exercise is None and terms.call is None:
            return False
        return self.paths.dates > 1 or self.plan.today

    @property
    def has_antithetic_theta(self) -> bool:
        return self.plan.crowded and self.problem.elapsed is not None

    @property
    def bare(self) -> "PolicyValuation":
        """Without what no sample needs, so that more of them share compiled code."""
        return self._replace(refit=None, coarse=None, weight=0.0)

    @property
    def european_every(self) -> int:
        """One chunk in so many gives the European price's gradient, which costs as much as the
        price's own where a reverse pass goes through a model's steps."""
        costly = self.jumps and not self.plan.exact and self.dual_dates is None
        return _EUROPEAN_EVERY if costly and devices.on_cpu() else 1

    def by_rows(self, gradient: Callable[[Row], Sample], rows: Row, chunk: Array) -> Sample:
        """`gradient` of the policy's row, and then of the European price's and any other."""
        every = self.european_every
        if every == 1:
            return lax.map(gradient, rows)
        found = jax.jit(gradient)  # so that its shape takes no second trace

        def weighted(item: tuple[Array, Row]) -> Sample:
            weight, row = item
            zeros = partial(jax.tree.map, jnp.zeros_like, found.eval_shape(row))
            own = lax.cond(weight > 0, lambda: found(row), zeros)
            return jax.tree.map(lambda x: x * weight.astype(x.dtype), own)

        weights = jnp.stack([1, every * (chunk % every == 0)])
        return lax.map(weighted, (weights[: len(jax.tree.leaves(rows)[0])], rows))

    def alike(self, paths: Paths) -> Paths:
        """In the same blocks, and so with the same random numbers."""
        return dataclasses.replace(paths, largest_block=self.paths.largest_block)

    def on_both_grids(self, **fields: PricingProblem | Array | bool | None) -> "PolicyValuation":
        """With these fields replaced, in `coarse` too."""
        coarse = self.coarse and self.coarse.on_both_grids(**fields)
        return self._replace(coarse=coarse, **fields)  # type: ignore[arg-type]

    def draw(
        self, sample: Callable[..., Sample], runs: int, report: Report, *more: object
    ) -> Moments[Sample]:
        """Of `sample(self, *more, chunk)`, which simulates the chunk so many times."""
        # However few its paths, a chunk holds several matrices for the correlation's gradient.
        in_use = if_known(lambda last: int(last) + 1, self.paths.last, otherwise=self.paths.dates)
        work = runs * self.paths.chunk_work * in_use // self.paths.dates
        work += 4 * self.problem.market.correlation.size
        stream = SampleStream(sample, (self.bare, *more), work * (1 + 3 * self.jumps))
        chunks = -(-self.chunks // self.european_every) * self.european_every
        return jax.tree.map(jnp.asarray, stream.draw(chunks, report))

    def for_greeks(
        self, rtol: float | None, jumps: bool, in_book: bool = False
    ) -> "PolicyValuation":
        """With the price's paths. Greeks are noisier, so for an `rtol`, more where they are cheap.

        Jumps cost several paths each. So a note that has them takes half, in smaller chunks; and a
        third if its model takes steps, so that its gradient costs about three prices.
        """
        paths, count = self.paths, self.chunks * (self.paths.chunk // LEAST_CHUNK)
        if rtol is not None and jumps and isinstance(self.problem.payoff, NoteTerms):
            count //= 2 if self.plan.exact else 3
        elif rtol is not None:
            cheap = min(_AFFORDABLE_WORK * paths.chunk // paths.chunk_work, _MOST_AFFORDABLE_PATHS)
            cheap *= growth_for(rtol)  # type: ignore[assignment]
            if jumps or (self.plan.pilot is not None and paths.dates > 1 and paths.assets > 1):
                cheap //= 8  # jumps and general features cost far more than the paths
            if in_book:
                count, cheap = count // (2 if jumps else 8), cheap // _BOOK_SHARE
            count = xp.maximum(count, int(cheap) // LEAST_CHUNK)

        def on_grid(own: PolicyValuation) -> PolicyValuation:
            paths = own.paths
            if jumps or in_book:
                paths = dataclasses.replace(paths, largest_block=LEAST_CHUNK)
            chunks = xp.maximum(count // (paths.chunk // LEAST_CHUNK), LEAST_CHUNKS)
            coarse = own.coarse and on_grid(own.coarse)
            return own._replace(paths=paths, chunks=chunks, coarse=coarse, jumps=jumps)

        return on_grid(self)
