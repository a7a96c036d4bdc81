"""How many defaults a pool of average names reaches, as a first size for a basis."""

import numpy as np
from scipy.linalg import expm

MOST_FIRST_COUNTS = 128


def likely_counts(names: int, hazard: float, strength: float, negligible: float) -> int:
    """The counts that are exceeded with over `negligible` probability.

    `hazard` is the whole pool's to maturity, and `strength` its contagion.
    """
    k = np.arange(min(names + 1, MOST_FIRST_COUNTS))
    rates = np.minimum(hazard * (1 - k / names) * (1 + strength * k), 1e6)
    probabilities = expm(np.diag(rates[:-1], 1) - np.diag(rates))[0]
    return int(np.sum(1 - np.cumsum(probabilities) > negligible))
