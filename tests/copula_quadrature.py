"""Tranches with market conventions under the Gaussian copula, by NumPy and SciPy alone."""

import datetime
import itertools

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import binom

DAY, RATE = datetime.timedelta(1), 0.04


def coupon_days(trade, maturity):
    """The start of each accrual period, and the day after the last. By walking the calendar."""
    days, day = [], trade - 120 * DAY
    while day < maturity:
        if day.day == 20 and day.month % 3 == 0:
            days.append(day + {5: 2, 6: 1}.get(day.weekday(), 0) * DAY)
        day += DAY
    past = [x for x in days if x <= trade + DAY]
    return [past[-1], *days[len(past) :], maturity + DAY]


def quadrature(groups, correlation, pairs, trade, maturity):
    """Protection, the clean annuity and the accrued fraction, from each cash flow as it is paid.

    `groups` are two of (names, intensity, recovery). Nothing here is shared with the package.
    """
    z, weights = np.polynomial.legendre.leggauss(300)
    z, weights = 8 * z, 8 * weights * np.exp(-32 * z**2) / np.sqrt(2 * np.pi)
    names = sum(size for size, *_ in groups)
    counts = np.meshgrid(*(np.arange(size + 1) for size, *_ in groups), indexing="ij")
    recovered = (
        sum(k * group[2] for k, group in zip(counts, groups, strict=True))[..., None] / names
    )
    loss, (attach, detach) = sum(counts)[..., None] / names - recovered, np.transpose(pairs)
    lost = np.clip(loss, attach, detach) - attach
    left = np.maximum(np.minimum(detach, 1 - recovered) - np.maximum(attach, loss), 0)

    def expected(time):
        given_z = []
        for size, intensity, _ in groups:
            gap = ndtri(-np.expm1(-intensity * time)) - np.sqrt(correlation) * z
            p = ndtr(gap / np.sqrt(1 - correlation))
            given_z.append(binom.pmf(np.arange(size + 1), size, p[:, None] * (p[:, None] > 1e-200)))
        joint = given_z[0].T @ (weights[:, None] * given_z[1])
        return np.tensordot(joint, np.stack([lost, left], 2), 2) / (detach - attach)

    days = np.array([(x - trade - DAY).days for x in coupon_days(trade, maturity)])
    protection = annuity = 0
    for start, end in itertools.pairwise(days):
        steps = np.linspace(max(start, 0), end, 9)
        means = np.array([expected(x / 365) for x in steps])
        annuity += (end - start) / 360 * np.exp(-RATE * end / 365) * means[-1, 1]
        for weight, stride in [(4 / 3, 1), (-1 / 3, 2)]:  # the midpoint rule, extrapolated
            middles = (steps[stride::stride] + steps[:-1:stride]) / 2
            discounts = weight * np.exp(-RATE * middles / 365)
            changes = np.diff(means[::stride], axis=0)
            protection += discounts @ changes[:, 0]
            annuity -= (discounts * (middles - start) / 360) @ changes[:, 1]
    return protection, annuity + days[0] / 360, -days[0] / 360
