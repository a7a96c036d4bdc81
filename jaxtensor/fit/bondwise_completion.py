"""Completion with a rank for each bond: algorithm 2.1 of Glau, Kressner and Statti (2020).

The paper's DOI is 10.1137/19M1244172.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..formats.networks import TT
from .enrichment import enrich_all_bonds, enrich_bond
from .holdout import RankSearch, raise_rank
from .numpy_als import Cores, Entries

_CLEAR_GAIN = 0.9  # a smaller fall in the test error may be chance
_PATIENCE = 2  # joint steps, since one may pay only with the next


def adapt_ranks(
    fit: Callable[[Cores, Entries], Cores],
    start: Cores | None,
    shape: tuple[int, ...],
    training: Entries,
    test: Entries,
    max_rank: int,
    acceptance: float,
    rtol: float,
) -> Cores:
    """Grow the rank-one part of `start` while the test error falls: all bonds, then one by one."""
    scale = float(np.sqrt(np.mean(training.values**2))) or 1.0
    training, test = (Entries(index, values / scale) for index, values in (training, test))
    enough = rtol / 10  # the margin leaves room for other samples to find a larger error

    def refit(cores: Cores, bond: int | None = None) -> tuple[Cores, float]:
        enrich = enrich_all_bonds if bond is None else partial(enrich_bond, bond)
        cores = fit(enrich(cores, training), training)
        return cores, test.relative_error(cores)

    def can_grow(search: RankSearch[Cores, float]) -> bool:
        return search.error > enough and max(map(len, search.last)) < max_rank

    cores = [np.ones((1, size, 1)) for size in shape]
    if start is not None and start[-1].any():
        leading = TT([*start[:-1], start[-1] / scale]).to_tt(max_rank=1)
        cores = [np.asarray(core, float) for core in leading.cores]
    cores = fit(cores, training)
    error, before = test.relative_error(cores), np.inf
    while enough < error < _CLEAR_GAIN * before:
        _, cores, error, _ = raise_rank(
            refit, can_grow, cores, error, _CLEAR_GAIN, margin=acceptance, patience=_PATIENCE
        )
        before = error
        for bond in range(len(shape) - 1):
            (a, m, rank), (_, n, b) = cores[bond].shape, cores[bond + 1].shape
            if error > enough and rank < min(max_rank, a * m, n * b):
                trial, found = refit(cores, bond)
                if found < error - acceptance:
                    cores, error = trial, found
    return [*cores[:-1], cores[-1] * scale]
