"""Completion that chooses how many entries to sample: algorithm 2.2 of Glau, Kressner and
Statti (2020), DOI 10.1137/19M1244172."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, final

import equinox as eqx
import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..checks import check_count
from ..fit.bondwise_completion import adapt_ranks
from ..fit.numpy_als import Entries, fit_by_als
from ..fit.numpy_cg import fit_by_cg
from ..formats.networks import TT
from ..solution import RESULTS
from .box import unit_nodes

Round = tuple[int, float, int]  # training samples, test error, largest rank

_DECAY = 1e-3  # of a variable's last coefficient against its first
_PATIENCE = 3  # rounds
_OVERSAMPLING = 2  # samples for each unknown, below which a lack of progress says nothing


@final
class Completion(eqx.Module):
    """Riemannian completion with adaptive ranks and samples (Glau, Kressner and Statti 2020).

    Each round fits the training set, with ranks chosen on a test set, which then joins it.

    Attributes:
        initial: Training samples of the first round; by default as many as `batch`.
        batch: Samples in each test set; by default eight for each node of each variable.
        fixed_test: If given, the error is measured on one set of this size, as in the paper's
            second strategy. Otherwise it is measured on each round's test set.
        acceptance: A higher rank must lower the relative test error by more than this.
        stagnation: The rounds end when the error changes by less than this. With 0 they end only
            at the tolerance or the limit on samples.
        optimizer: "cg" is the paper's Riemannian conjugate gradients, and "als" alternating least
            squares. Both have a ridge that favours smooth functions.
    """

    initial: int | None = eqx.field(default=None, static=True, kw_only=True)
    batch: int | None = eqx.field(default=None, static=True, kw_only=True)
    fixed_test: int | None = eqx.field(default=None, static=True, kw_only=True)
    acceptance: float = eqx.field(default=0.0, static=True, kw_only=True)
    stagnation: float = eqx.field(default=1e-12, static=True, kw_only=True)
    optimizer: Literal["cg", "als"] = eqx.field(default="als", static=True, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("initial", "batch", "fixed_test"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 2)
        for name in ("acceptance", "stagnation"):
            if not 0 <= getattr(self, name) < 1:
                raise ValueError(f"{name} must be from 0 to below 1, got {getattr(self, name)}.")
        if self.optimizer not in ("cg", "als"):
            raise ValueError(f'optimizer must be "cg" or "als", got {self.optimizer!r}.')


def complete_adaptively(
    entries: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    pieces: Sequence[int],
    method: Completion,
    rtol: float,
    max_rank: int,
    max_samples: int | None,
    rng: np.random.Generator,
) -> tuple[TT, RESULTS, list[Round]]:
    """The tensor, how the rounds ended, and what each reached.

    A mode holds a function's values at the Chebyshev nodes of its `pieces`, if it has any.
    """
    size, limit = math.prod(shape), max_samples or math.inf
    batch = method.batch or min(8 * sum(shape), max_samples or size)
    initial = method.initial or batch
    if initial > limit:
        raise ValueError(f"max_samples is {limit}, below the first round's {initial}.")
    taken: set[bytes] = set()
    optimizer = fit_by_als if method.optimizer == "als" else fit_by_cg
    fit = partial(optimizer, list(map(_prior_basis, shape, pieces)))

    def draw(count: int) -> Entries:
        index = _draw_new_indices(shape, count, taken, rng)
        return Entries(index, entries(index))

    def nearly_all(count: int) -> bool:
        return len(shape) == 1 or len(taken) + count > 0.8 * size

    def dense(rounds: list[Round]) -> tuple[TT, RESULTS, list[Round]]:
        values = entries(np.indices(shape).reshape(len(shape), -1).T).reshape(shape)
        x = TT.from_dense(values, rtol=rtol / 2)
        return x, RESULTS.successful, [*rounds, (size, rtol / 2, max(x.ranks))]

    if nearly_all(initial + batch + (method.fixed_test or 0)):
        return dense([])
    fixed = draw(method.fixed_test) if method.fixed_test else None
    training, cores = draw(initial), None
    rounds: list[Round] = []
    while True:
        test = draw(batch)
        cores = adapt_ranks(fit, cores, shape, training, test, max_rank, method.acceptance, rtol)
        error = (fixed or test).relative_error(cores)
        rounds.append((len(training.indices), error, max(len(core) for core in cores)))
        if error <= rtol:
            return TT(cores), RESULTS.successful, rounds
        unknowns = sum((a + 1) * n * (b + 1) for a, n, b in map(np.shape, cores))  # one rank up
        ample = len(training.indices) > _OVERSAMPLING * unknowns
        if _has_stagnated(rounds, method.stagnation, max_rank, ample):
            return TT(cores), RESULTS.stalled, rounds
        if len(training.indices) + batch > limit or (nearly_all(batch) and size > limit):
            return TT(cores), RESULTS.sample_limit, rounds
        if nearly_all(batch):
            return dense(rounds)
        training = Entries(*map(np.concatenate, zip(training, test, strict=True)))


def _prior_basis(size: int, pieces: int) -> np.ndarray:
    """Chebyshev polynomials at their nodes, which shrink with the degree."""
    if not pieces:
        return np.eye(size)
    count = size // pieces
    basis = chebvander(unit_nodes(count - 1), count - 1) * np.geomspace(1, _DECAY, count)
    return np.kron(np.eye(pieces), basis / count**0.5)


def _has_stagnated(rounds: list[Round], stagnation: float, max_rank: int, ample: bool) -> bool:
    _, errors, ranks = zip(*rounds, strict=True)
    if len(rounds) < 2 or not stagnation:
        return False
    capped = ranks[-1] >= max_rank and errors[-1] > 0.9 * errors[-2]
    # Early rounds are erratic, so the wait for a gain is as long as the way to the last one.
    waited = len(rounds) > 2 * int(np.argmax(np.array(errors) <= 1.1 * min(errors))) + 2 * _PATIENCE
    return abs(errors[-1] - errors[-2]) < stagnation or (ample and (capped or waited))


def _draw_new_indices(
    shape: tuple[int, ...], count: int, taken: set[bytes], rng: np.random.Generator
) -> np.ndarray:
    """New random indices, which visit the slices of each mode equally often."""
    rows: list[np.ndarray] = []
    while len(rows) < count:
        columns = [rng.permutation(np.resize(rng.permutation(n), count)) for n in shape]
        for row in np.column_stack(columns):
            if len(rows) < count and row.tobytes() not in taken:
                taken.add(row.tobytes())
                rows.append(row)
    return np.array(rows)
