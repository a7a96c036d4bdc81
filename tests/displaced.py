"""A displaced diffusion: price / forward + shift is lognormal. Its smile has a closed form."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from jaxtensor import solvers as js

RATE = 0.04


def black_call(forward, strike, deviation):
    first = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(first) - strike * norm.cdf(first - deviation)


class Displaced(NamedTuple):
    spot: float = 100.0
    dividend: float = 0.01
    volatility: float = 0.1
    shift: float = 1.5

    def forward(self, time):
        return self.spot * np.exp((RATE - self.dividend) * time)

    def call(self, strike, time, start=1.0):
        """Undiscounted, from `start` times the spot, under the same local volatility."""
        forward, deviation = self.forward(time), self.volatility * np.sqrt(time)
        return forward * black_call(start + self.shift, strike / forward + self.shift, deviation)

    def implied(self, strike, time):
        def one(strike, time):
            forward, wanted = self.forward(time), self.call(strike, time)
            return brentq(lambda x: black_call(forward, strike, x * time**0.5) - wanted, 0.01, 2)

        return np.vectorize(one)(strike, time)

    def local(self, price, time):
        return self.volatility * (1 + self.shift * self.forward(time) / price)

    def final(self, time, normals):
        deviation = self.volatility * np.sqrt(time)
        moved = (1 + self.shift) * np.exp(deviation * normals - deviation**2 / 2)
        return self.forward(time) * (moved - self.shift)

    def surface(self, maturities=(0.1, 0.5, 1.0), count=9, noise=0.0, **terms):
        time, away = (x.ravel() for x in np.meshgrid(maturities, np.linspace(-0.7, 0.5, count)))
        strike = self.spot * np.exp(away * np.sqrt(time))
        quoted = self.implied(strike, time) + noise * np.random.default_rng(0).normal(
            size=time.size
        )
        carry = {"spot": self.spot, "rate": RATE, "dividend": self.dividend}
        return js.VolatilitySurface(strike, time, quoted, **carry, **terms)
