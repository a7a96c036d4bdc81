"""Exact legs for a pool without a factor, from a chain that counts the defaults of equal names."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp


class Chain:
    """There is a state for every count in every group, so the groups must be few."""

    def __init__(self, pool: Any) -> None:
        self.pool, contagion = pool, np.atleast_2d(pool.contagion)
        sectors = np.array(pool.sectors) if len(contagion) > 1 else np.zeros(pool.names, int)
        traits = np.column_stack([pool.intensities, pool.losses, sectors])
        _, self.first, self.group, self.sizes = np.unique(traits, True, True, True, axis=0)
        self.counts = np.argwhere(np.ones(self.sizes + 1))
        multipliers = 1 + self.counts @ contagion[np.ix_(*[sectors[self.first]] * 2)].T
        self._weights = (self.sizes - self.counts) * multipliers

    def _generator(self, piece: int) -> Any:
        rates = self._weights * np.asarray(self.pool.intensities)[self.first, piece]
        strides = np.cumprod([1, *self.sizes[:0:-1] + 1])[::-1]
        arrivals = [own[:-stride] for own, stride in zip(rates.T, strides, strict=True)]
        return sparse.diags([-rates.sum(axis=1), *arrivals], [0, *-strides], format="csr")

    def legs(
        self,
        lost: np.ndarray,
        dates: Any,
        amortised: Any = 0,
        fractions: Any = None,
        accrued: float = 0,
    ) -> np.ndarray:
        """The protection, annuity and expected loss of each column of `lost`, a row a state.

        The coupons pay `fractions`, of which `accrued` is paid back today.
        """
        rate, columns, gone = float(self.pool.rate), lost.shape[1], lost + amortised
        dates = np.array(dates)
        fractions = np.diff(dates, prepend=0) if fractions is None else fractions
        state = np.eye(1, len(lost) + 2 * columns)[0]
        edges = np.union1d([0, *dates], np.minimum(self.pool.knots, dates[-1]))
        for start, end in itertools.pairwise(edges):
            generator = self._generator(np.searchsorted(self.pool.knots, (start + end) / 2))
            k = np.searchsorted(dates, end)
            owed = [dates[k - 1] if k else 0, dates[k]], [0 if k else accrued, fractions[k]]

            def right_side(t: float, x: np.ndarray, a: Any = generator, owed: Any = owed) -> Any:
                change = a @ x[: len(lost)]
                present = np.exp(-rate * t) * change
                return np.concatenate(
                    [change, present @ lost, np.interp(t, *owed) * present @ gone]
                )

            path = solve_ivp(right_side, (start, end), state, "DOP853", rtol=1e-11, atol=1e-14)
            state = path.y[:, -1]
            if end in dates:
                outstanding = 1 - state[: len(lost)] @ gone
                state[-columns:] += fractions[k] * np.exp(-rate * end) * outstanding
        state[-columns:] -= accrued
        return np.vstack([state[len(lost) :].reshape(2, -1), state[: len(lost)] @ lost])

    def swap_legs(self, contract: Any) -> np.ndarray:
        lost, *amortised = (
            np.clip((self.counts @ jumps[self.first, None] - attach) / (detach - attach), 0, 1)
            for attach, detach, jumps in (
                map(np.asarray, x) for x in contract.write_downs(self.pool)
            )
        )
        each = {
            x: self.legs(lost, x.dates, sum(amortised), x.fractions, x.accrued)
            for x in set(contract.schedules)
        }
        legs = np.array([each[x][:, k] for k, x in enumerate(contract.schedules)]).T
        return legs * [[float(contract.severity(self.pool))], [1], [1]]

    def name_spreads(self, tenor: float) -> np.ndarray:
        """With quarterly premiums."""
        protection, annuity, _ = self.legs(
            self.counts / self.sizes, np.arange(1, 4 * tenor + 1) / 4
        )
        return (protection / annuity)[self.group] * (1 - np.asarray(self.pool.recovery))
