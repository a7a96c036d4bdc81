"""Where a completion starts, and how far its rank grows, by its error on held-out samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from ..formats.passes import Net
from ..runtime import while_loop, xp
from .fixed_rank import FixedRankCompletion, Misfit
from .holdout import RankFit, RankSearch, raise_rank
from .host_completion import HostMisfit
from .spectral_start import spectral_start

_PATIENCE = 3  # ranks that bring no gain
_GAIN = 0.95  # a rank must bring the held-out error below this share of the best
_LEAST_GAIN = 0.02  # of the squared error, in ten steps

Fit = tuple[RankFit[Net], Array]  # and its held-out error


class Found(NamedTuple):
    x: Net
    ranks: Array
    error: Array
    last: RankFit[Net]  # which holds the errors by rank, and all the steps


class RankSearcher(NamedTuple):
    fitter: FixedRankCompletion
    training: Misfit | HostMisfit
    held: Misfit | HostMisfit
    samples: tuple[Array, Array, Array]  # the indices, the values and the weights in training
    poor: Array  # a held-out error above this is worth another start
    key: PRNGKeyArray

    def best(self, goal: float, count: int) -> Found:
        """The rank grows while the error falls, and while `count` samples can determine it."""
        fitter = self.fitter

        def can_grow(search: RankSearch[RankFit[Net], Array]) -> Array:
            rank, higher = search.last.rank, fitter.ranks(search.last.rank + 1)
            possible = (higher.max() > rank) & (fitter.dimension(higher) <= count)
            return (rank == 0) | (possible & (search.last.errors.min() > goal))

        first = self._before(0)
        search = raise_rank(
            self._raised, can_grow, first, first.errors[0], _GAIN, patience=_PATIENCE
        )
        rank = xp.maximum(search.best.rank, 1)  # it is 0 if no fit was finite
        tolerance = jnp.maximum(0.1 * search.error, 0.01 * goal)
        return Found(*fitter.truncate(search.best.x, rank, tolerance), search.error, search.last)

    def at_max_rank(self, initial: Net | None) -> Found:
        fitter, rank = self.fitter, int(self.fitter.ranks(self.fitter.max_rank).max())
        ranks, start = fitter.ranks(rank), (self._before(0), self.poor)
        if initial is not None:
            own = max(initial.ranks)
            fit = self._fitted(fitter.pad(initial, own), np.asarray(initial.ranks, np.int32))
            start = self._before(own - 1).followed_by(*fit)
            ranks = ranks if own < rank else xp.asarray(initial.ranks, np.int32)
        elif fitter.eager and rank > 1:
            spectral = self._before(rank - 1).followed_by(*self._spectral(rank))
            start = spectral if spectral[1] <= self.poor else start
        last, error = while_loop(lambda x: x[0].rank < rank, lambda x: self._raised(x[0]), start)
        return Found(last.x, ranks, error, last)

    def _before(self, rank: int) -> RankFit[Net]:
        """As if the ranks up to this one had been tried."""
        errors = jnp.full(self.fitter.max_rank, jnp.inf, self.poor.dtype)
        constant = self.fitter.constant(self.training.dtype)
        return RankFit(constant, jnp.int32(rank), errors, jnp.int32(0))

    def _raised(self, fit: RankFit[Net]) -> Fit:
        """The fit of the next rank."""
        rank, key = fit.rank + 1, jax.random.fold_in(self.key, fit.rank + 1)
        start = self.fitter.enrich(fit.x, rank, self.training.rms(fit.x), key)
        x, error, steps = self._fitted(start, self.fitter.ranks(rank))
        if self.fitter.eager and rank > 1 and error > self.poor:
            other, found, more = self._spectral(int(rank))
            x, error, steps = *((other, found) if found < error else (x, error)), steps + more
        return fit.followed_by(x, error, steps)

    def _spectral(self, rank: int) -> tuple[Net, Array, Array]:
        (index, values, weights), fitter = map(np.asarray, self.samples), self.fitter
        kept, ranks = weights > 0, fitter.ranks(rank)
        start = spectral_start(fitter.tree, fitter.shape, ranks.tolist(), index[kept], values[kept])
        return self._fitted(fitter.pad(start, rank), ranks)

    def _fitted(self, start: Net, ranks: Array | np.ndarray) -> tuple[Net, Array, Array]:
        x, steps = self.fitter.fit(start, xp.asarray(ranks), self.training, _LEAST_GAIN)
        return x, self.held.rms(x), steps
