"""Smoothing by preintegration (Griewank, Kuo, Leövey and Sloan 2018): a payoff's polynomial
moments along straight lines in the log prices, exact at its kinks.

Keeping a few moments smooths it along the lines too: the others would have diffused away by today.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor import Hermite, Legendre
from jaxtensor.extend import Basis, Family, power_sums, vandermonde
from jaxtensor.runtime import cached_per_precision, is_eager, xp

from .kinks import Lines, Payoff, find_kinks
from .subdivision import Diagnostics

_BLOCK = 128
_MOST_WORK = 10**6  # lines times directions


class MomentRule(NamedTuple):
    """Moments in the family's density if that is normal, and else in the uniform one."""

    family: Family

    @property
    def is_normal(self) -> bool:
        return self.family.density == "normal"

    @property
    def polynomials(self) -> Hermite | Legendre:
        return Hermite(19) if self.is_normal else Legendre(63)

    @property
    def unit(self) -> float:
        return self.family.spread if self.is_normal else self.family.end

    def density(self, t: Array) -> Array:
        if self.is_normal:
            return jnp.exp(-((t / self.unit) ** 2) / 2) / (self.unit * (2 * np.pi) ** 0.5)
        return jnp.full_like(t, 0.5 / self.unit)

    def importance(self, t: Array) -> Array:
        """Roughly the terminal density."""
        if self.family.density == "logistic":
            return jax.scipy.stats.logistic.pdf(t, scale=self.family.spread * 3**0.5 / np.pi)
        return self.density(t)

    def to_wavelets(self, basis: Basis) -> Float[np.ndarray, "moments size"]:
        return basis.projected(vandermonde(self.polynomials, basis.points / self.unit))


class LineIntegrals(NamedTuple):
    """A user's payoff also has each line's mean over a standard normal, and `diagnostics`."""

    moments: Float[Array, "lines moments"]
    means: Float[Array, " lines"] | None
    diagnostics: Diagnostics | None


def most_lines(directions: int) -> int:
    return _MOST_WORK // max(directions, 10)


def line_integrals(
    payoff: Payoff, starts: Array, direction: Array, rule: MomentRule
) -> LineIntegrals:
    """Of t -> payoff(exp(start + t direction)). The moments have three derivatives."""
    count, assets = starts.shape
    blocks = xp.pad(starts, ((0, -count % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, assets)
    if is_eager(payoff, starts, direction):  # one program then serves every count of lines
        found = [_block(payoff, each, direction, rule) for each in blocks]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
    found = lax.map(jax.checkpoint(lambda each: _block(payoff, each, direction, rule)), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


@eqx.filter_jit
def _block(payoff: Payoff, starts: Array, direction: Array, rule: MomentRule) -> LineIntegrals:
    lines, end = Lines(payoff, starts, direction), rule.family.end
    kinks, diagnostics = find_kinks(lines, end, rule.importance)
    ends = jnp.pad(jnp.sort(kinks), ((0, 0), (1, 1)), constant_values=((0, 0), (-end, end)))
    nodes, weights = np.polynomial.legendre.leggauss(32 if rule.is_normal else 48)
    halves = jnp.diff(ends)[..., None] / 2
    t = (ends[:, :-1, None] + halves * (1 + nodes)).reshape(len(starts), -1)
    shares = (halves * weights).reshape(t.shape) * lines(t)
    moments = power_sums(rule.polynomials, t / rule.unit, shares * rule.density(t))
    means = None if diagnostics is None else jnp.sum(shares * jax.scipy.stats.norm.pdf(t), axis=1)
    return LineIntegrals(moments, means, diagnostics)


@cached_per_precision(32)
def mean_weights(rule: MomentRule, shifts: tuple[float, ...] = (0,)) -> np.ndarray:
    """What each moment adds to the mean of the payoff over a standard normal plus each shift."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(rule.polynomials.size)
    values = vandermonde(rule.polynomials, np.add.outer(shifts, nodes) / rule.unit)
    return values @ (weights / weights.sum())
