"""The cash flows of tranches on simulated defaults, in NumPy, at a constant rate."""

from typing import Any

import numpy as np
from credit_simulation import default_flags


def simulated_legs(pool: Any, contract: Any, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Each tranche's protection and clean annuity, and their standard errors.

    A default is paid at the middle of its step, of at most 0.02 years.
    """
    steps = np.linspace(0, contract.maturity, round(50 * contract.maturity) + 1)[:-1]
    edges = np.unique([*steps, *contract.dates, *(x for x in pool.knots if x < contract.maturity)])
    attach, detach = np.asarray(contract.attach), np.asarray(contract.detach)
    shares = np.c_[pool.losses, pool.recoveries * contract.terms.amortise]
    legs = np.zeros((2, len(attach), paths))
    before = np.zeros_like(legs) + np.array([0, 1])[:, None, None]
    flags = default_flags(pool, edges, paths, 0)
    for start, end, defaulted in zip(edges, edges[1:], flags, strict=False):
        loss, recovered = (defaulted @ shares).T[:, :, None]
        lost = np.clip(loss, attach, detach) - attach
        left = np.maximum(np.minimum(detach, 1 - recovered) - np.maximum(attach, loss), 0)
        now, middle = (np.array([lost, left]) / (detach - attach)).swapaxes(1, 2), (start + end) / 2
        changes = np.exp(-float(pool.rate) * middle) * (now - before)
        for k, schedule in enumerate(contract.schedules):
            if middle < schedule.maturity:
                legs[0, k] += changes[0, k]
                legs[1, k] -= schedule.accrual(middle)[1] * changes[1, k]
            if end in schedule.dates:
                coupon = schedule.fractions[schedule.dates.index(end)]
                legs[1, k] += coupon * np.exp(-float(pool.rate) * end) * now[1, k]
        before = now
    legs[1] -= [[schedule.accrued] for schedule in contract.schedules]
    return legs.mean(axis=-1), legs.std(axis=-1) / paths**0.5
