"""A quasi-Monte Carlo pilot run, which shows what a grid may not have seen of a user's payoff."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.extend import from_fields
from jaxtensor.runtime import known, xp

from ..contracts.function_payoff import FunctionPayoff, jumps
from ..models.black_scholes import BlackScholes
from ..refinement import refine
from .generator import Market
from .preintegration import most_lines
from .principal_components import factor_model, principal_components
from .problem import PDEProblem, PilotPrice
from .quasi_monte_carlo import FIRST_POINTS, qmc_mean, sobol_normals
from .sizes import piece_counts
from .subdivision import Diagnostics, Piecewise

_LEAST_SCALE = 0.01  # of the likeliest payout
_USUAL_PIECES = 8  # of a line; one with more counts as that many more lines


def with_pilot_run(
    market: Market,
    function: FunctionPayoff,
    maturity: Array,
    rtol: float,
    deviations: Array,
    pieces: int | None,
) -> PDEProblem[Market]:
    """The problem of a user's payoff, with its scale and an independent price to check against."""
    proxy, life = known((market, maturity))
    if not isinstance(proxy, BlackScholes):
        terms = {name: getattr(proxy, name) for name in ("spot", "rate", "dividend", "correlation")}
        volatility = deviations / jnp.sqrt(jnp.where(life > 0, life, 1))
        proxy = from_fields(BlackScholes, volatility=volatility, **terms)
    pieces, scale, jumping, pilot = _pilot_run(proxy, known(function), life, rtol, pieces)
    pilot = pilot if isinstance(market, BlackScholes) else pilot._replace(value=None)
    return PDEProblem(market, Piecewise(function, pieces), maturity, rtol, scale, jumping, pilot)


def _pilot_run(
    market: BlackScholes, function: FunctionPayoff, maturity: Array, rtol: float, kept: int | None
) -> tuple[int, Array, Array, PilotPrice]:
    """The pieces that a line needs, the payoff's scale, whether it jumps, and its price."""
    others, discount = market.assets - 1, jnp.exp(-market.rate * maturity)
    model = factor_model(market, maturity, principal_components(market, function, maturity))

    def integrate(pieces: int, points: np.ndarray) -> tuple[Array, Array, Diagnostics]:
        moments, means, diagnostics = model.integrals(Piecewise(function, pieces), points)
        assert means is not None and diagnostics is not None
        return moments, means, diagnostics

    points = sobol_normals(others)(FIRST_POINTS // 4) if others else np.zeros((1, 0))
    counts = iter((kept,) if kept else piece_counts(market.assets, (model, function)))
    pieces, first = refine(
        next(counts),
        lambda pieces, _: integrate(pieces, points),
        lambda found: found[2].needs_pieces.any(),
        lambda *_: next(counts, None),
    )
    moments, means, lines = first
    normals = np.random.default_rng(0).normal(size=(1024, market.assets))
    prices = market.spot * jnp.exp(market.volatility * jnp.sqrt(maturity) * normals)
    least_scale = _LEAST_SCALE * lines.payout[lines.peak.argmax()]
    scale = xp.maximum(jnp.mean(jnp.abs(function(prices))), least_scale)
    mean, stderr, count = means[0], xp.zeros(()), 1
    if others:
        problem = PDEProblem(market, Piecewise(function, pieces), maturity, rtol, scale)
        mean, stderr, count = qmc_mean(
            lambda points: integrate(pieces, points)[1],
            others,
            lambda mean: problem.undiscounted_tolerance(mean) / 8,
            most_lines(others) * _USUAL_PIECES // pieces,
        )
    # A forward's rounding moves the whole line, and the first moment is the price's derivative.
    eps, reach = jnp.finfo(float).eps, xp.abs(model.loadings[:, 0]).max()
    shift = 2 * eps * xp.abs(model.log_forwards).max() / (reach + eps**0.5)
    error = 2 * lines.error.mean() + shift * xp.abs(moments[:, 1]).mean()
    is_zero = (scale == 0) & (mean == 0)
    scale = xp.where(is_zero, _LEAST_SCALE * market.spot.mean(), scale)
    if others:
        # It has edges, and pays neither on a line nor far away: it may pay in a small corner.
        hides = is_zero & lines.has_edges.any() & ~function(market.spot * np.exp(normals)).any()
        error += hides * market.spot.mean() * 3 / count
    pilot = jax.tree.map(lambda x: xp.asarray(discount * x), PilotPrice(mean, stderr, error))
    return pieces, scale, jumps(function, prices) | lines.jumps.any(), pilot
