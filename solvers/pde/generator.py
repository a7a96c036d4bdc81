"""A model in log prices and volatility factors: its generator, and its terminal spread."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import matmul
from jaxtensor.runtime import if_known, xp

from ..models.black_scholes import BlackScholes
from ..models.heston import mean_decay
from ..models.stochastic_volatility import StochasticVolatility

# In one coordinate: a "derivative"; or a product with its "value", or with the "link" of that.
Atom = tuple[int, str]
Terms = dict[tuple[Atom, ...], Array | float]
Market = BlackScholes | StochasticVolatility


def correlation_matrix(market: Market) -> Float[Array, "assets assets"]:
    matrix = xp.broadcast_to(market.correlation, (market.assets, market.assets))
    return xp.where(np.eye(market.assets, dtype=bool), 1, (matrix + matrix.T) / 2)


def generator(market: Market) -> Terms:
    """Half the covariance times the second derivatives, plus the drift times the first."""
    market = jax.tree.map(xp.asarray, market)
    assets, correlation = market.assets, correlation_matrix(market)
    terms: Terms = collections.defaultdict(float)

    def add(weight: Array | float, *atoms: Atom) -> None:
        terms[tuple(sorted(atoms))] += weight

    # Each coordinate's volatility as a sum of (weight, atoms), and its share of its asset's noise.
    volatilities = [_volatility(market, i) for i in range(assets)]
    shares: list[Array | float] = [1.0] * assets
    for i, own in enumerate(volatilities):
        add(market.rate - market.dividend[i], (i, "derivative"))
        for (a, first), (b, second) in itertools.product(own, repeat=2):
            add(-a * b / 2, (i, "derivative"), *first, *second)
    if isinstance(market, StochasticVolatility):
        for i in range(assets):
            add(market.reversion[i] * market.mean[i], (assets + i, "derivative"))
            add(-market.reversion[i], (assets + i, "derivative"), (assets + i, "value"))
            volatilities.append([(market.factor_volatility[i], ())])
            shares.append(market.leverage[i])
    for i, j in itertools.product(range(len(shares)), repeat=2):
        rho = 1 if i == j else shares[i] * shares[j] * correlation[i % assets, j % assets]
        for (a, first), (b, second) in itertools.product(volatilities[i], volatilities[j]):
            add(rho * a * b / 2, (i, "derivative"), (j, "derivative"), *first, *second)
    return dict(terms)


def without_zeros(terms: Terms) -> Terms:
    return {atoms: x for atoms, x in terms.items() if if_known(bool, x, otherwise=True)} or terms


def _volatility(market: Market, asset: int) -> list[tuple[Array | float, tuple[Atom, ...]]]:
    if isinstance(market, BlackScholes):
        return [(market.volatility[asset], ())]
    if market.loadings is None:
        return [(1.0, ((market.assets + asset, "link"),))]
    return [(x, ((market.assets + j, "link"),)) for j, x in enumerate(market.loadings[asset])]


@jax.jit
def terminal_deviations(
    market: Market, maturity: Array, tail: float | None = None
) -> tuple[Array, Array]:
    """Of each coordinate at maturity, roughly; and the same with a share of its drift.

    With a `tail`, each factor is that many of its deviations to the more volatile side.
    """
    if isinstance(market, BlackScholes):
        variances, factors = market.volatility**2 * maturity, (jnp.zeros(0),) * 2
    else:
        times = maturity * (np.c_[:8] + 0.5) / 8
        means = market.mean + (market.factor - market.mean) * jnp.exp(-market.reversion * times)
        durations = times * mean_decay(2 * market.reversion * times)
        spreads = market.factor_volatility * jnp.sqrt(durations)
        sides = np.array([-1, 1])[:, None, None] * (1 if tail is None else tail)
        links = market.link(means + spreads * sides)
        volatilities = links if market.loadings is None else matmul(links, market.loadings.T)
        variances = maturity * jnp.mean(volatilities**2, axis=1)
        variances = variances.mean(axis=0) if tail is None else variances.max(axis=0)
        factors = spreads[-1], means[-1] - market.factor
    drifts = jnp.append((market.rate - market.dividend) * maturity - variances / 2, factors[1])
    deviations = jnp.append(jnp.sqrt(variances), factors[0])
    return deviations, deviations + jnp.abs(drifts) / 2 + 1e-4
