"""Worst-of notes under local volatility: four real ones, and the speed of prices and Greeks."""

import time
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import real_notes
from common import KEY, timed
from parts import digits, log, row, run, setting, table

from jaxtensor import solvers as js

# Parundekar, github.com/soham-parundekar/autocallables-notes-pricing, reports/tables.md at 2f43b7a:
# Table 3's values without the call, and Table 5's Treasury discount factors to each maturity.
WITHOUT_CALL = {"N1": 938.42, "N3": 1003.28, "N4": 1016.72}
TREASURY = {"N5": 0.92050, "N4": 0.91312, "N3": 0.86465, "N1": 0.77877}

PLAIN_PATHS = setting("PLAIN_PATHS", 100_000)

warnings.filterwarnings("ignore", ".*(surface ends at|surface misses)")


def _shown(value: float, error: float, places: int = 2) -> str:
    return f"{value:.{places}f} \u00b1 {error:.{places}f}"


def _off(value: float, other: float) -> str:
    return f"{value / other - 1:+.2%}"


@table("Note", "Dates", "Call", "Price", "Gap", "Without the call", "Source", "Issuer")
def real() -> None:
    for name in real_notes.NAMES[::-1]:
        terms = real_notes.terms_of(name)
        spec = real_notes.spec_of(terms)
        solution = js.price(spec.market, spec.option, spec.method, key=KEY)
        value, stats = float(solution.value), solution.stats
        published = terms.row.local_vol_value, terms.row.issuer_estimated_value
        row(
            *(name, len(stats.dates), terms.row.call, _shown(value, stats.error)),
            f"{stats.gap.value / value:.3%}" if terms.row.call == "issuer" else "",
            _shown(stats.european.value, 1.96 * stats.european.stderr),
            *(f"{x:.2f} ({_off(value, x)})" for x in published),
        )


def _treasury() -> js.Curve:
    times = np.array([real_notes.terms_of(x).years("payment")[-1] for x in TREASURY])
    return js.Curve(times, -np.log([*TREASURY.values()]) / times)


STEPS = ("As struck", "And at Treasury rates", "Source", "Plain")


@table("Note", *STEPS, "Without the call", "Source's", "Plain's")
def reconciled() -> None:
    """Takes on the source's conventions one by one."""
    curve = _treasury()
    for name in real_notes.NAMES[::-1]:
        terms = real_notes.terms_of(name)
        spec = real_notes.spec_of(terms, as_struck=True)
        treasury = js.LocalVolatility(spec.market.surfaces, terms.correlation, rate=curve)
        struck, found = (js.price(x, spec.option, key=KEY) for x in (spec.market, treasury))
        discounts = np.array([treasury.discount(x) for x in terms.years("payment")])
        plain = real_notes.plain_values(terms, discounts, PLAIN_PATHS)
        plain = [_shown(x.mean(), 1.96 * x.std() / len(x) ** 0.5) for x in plain]
        source, european = terms.row.local_vol_value, found.stats.european
        row(
            name,
            *(_shown(x.value, x.stats.error) for x in (struck, found)),
            *(f"{source:.2f} ({_off(float(found.value), source)})", plain[0]),
            _shown(european.value, 1.96 * european.stderr),
            *(WITHOUT_CALL.get(name, ""), plain[1]),
        )


def _synthetic_market() -> js.LocalVolatility:
    """Three index-like SSVI surfaces, with 9 strikes at each of 6 maturities."""
    years, deviations = (
        x.ravel() for x in np.meshgrid([0.1, 0.25, 0.5, 1, 2, 3], np.linspace(-3, 1.5, 9))
    )

    def surface(level: float, rho: float) -> js.VolatilitySurface:
        total = level**2 * years
        logs = deviations * total**0.5
        skew = 0.9 * logs / total**0.5
        variance = total / 2 * (1 + rho * skew + np.sqrt((skew + rho) ** 2 + 1 - rho**2))
        strikes = 100 * np.exp(logs + 0.03 * years)
        volatility = np.sqrt(variance / years)
        return js.VolatilitySurface(strikes, years, volatility, spot=100, rate=0.04, dividend=0.01)

    surfaces = [*map(surface, (0.23, 0.21, 0.17), (-0.6, -0.5, -0.7))]
    return js.LocalVolatility(surfaces, [[1, 0.7, 0.9], [0.7, 1, 0.8], [0.9, 0.8, 1]])


def _two_years(per_year: int, **terms: object) -> js.Autocallable:
    dates = (np.arange(2 * per_year) + 1) / per_year
    levels = {"coupon_barrier": 0.7, "knock_in": 0.65, "initial_levels": [100, 100, 100]}
    return js.Autocallable(dates.tolist(), 9 / per_year, **levels, **terms)


NOTES = {
    "Automatic call, quarterly, memory": lambda: _two_years(4, memory=True),
    "Issuer's call, monthly": lambda: _two_years(12, call="issuer", first_call=3),
    "Automatic call, quarterly, daily knock-in": lambda: _two_years(4, knock_in_observed="daily"),
}
_FIRST_PAIR = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
TIGHT = js.LongstaffSchwartz(rtol=3e-4)


def _gradient(
    market: js.LocalVolatility,
    contract: js.Autocallable,
    key: jax.Array,
    method: js.LongstaffSchwartz = TIGHT,
) -> object:
    return jax.grad(lambda x: js.price(x, contract, method, key=key).value)(market)


def _logged(*call: Any, **options: object) -> tuple[Any, float]:
    start, found = time.process_time(), timed(*call, **options)
    log(f"{call[0].__name__} took {time.process_time() - start:.1f} s of processor time.")
    return found


TIMES = ("First, s", "Warm, s", "Gradient: first, s", "Warm, s", "Prices")


@table("Note", "`rtol`", "Price", "Error", *TIMES)
def speed() -> None:
    market = _synthetic_market()
    for name, make in NOTES.items():
        contract = make()
        # An issuer's call adds the duality gap to the error.
        method = js.LongstaffSchwartz(rtol=2e-4) if contract.call == "issuer" else TIGHT
        (_, first), (found, warm) = (
            _logged(js.price, market, contract, method, key=KEY) for _ in range(2)
        )
        slopes = [_logged(_gradient, market, contract, KEY, method)[1] for _ in range(2)]
        row(
            *(name, f"{method.rtol:g}", f"{found.value:.3f}"),
            f"{found.stats.error / found.value:.3%}",
            *(digits(x, 2) for x in (first, warm, *slopes, slopes[1] / warm)),
        )


def _moves(market: js.LocalVolatility) -> dict[str, js.LocalVolatility]:
    """Bumps that are shaped like the market."""
    first, zero = market.surfaces[0], jax.tree.map(np.zeros_like, market)

    def quotes(change: np.ndarray) -> js.LocalVolatility:
        return eqx.tree_at(lambda x: x.surfaces[0].volatility, zero, change)

    return {
        "First spot + 2": eqx.tree_at(lambda x: x.spot, zero, np.array([2.0, 0, 0])),
        "First surface + 1 point": quotes(np.full(len(first.strike), 0.01)),
        "Its skew: + 1 point for each 20 below 100": quotes((100 - first.strike) / 2000),
        "Its quotes from 2 years + 1 point": quotes(0.01 * (first.maturity > 1.5)),
        "First correlation + 0.04": eqx.tree_at(lambda x: x.correlation, zero, 0.04 * _FIRST_PAIR),
    }


@table("Note", "Move", "By the gradient", "By prices", "Errors apart")
def greeks() -> None:
    """Standard errors: over the keys, and as if the two prices were independent."""
    market, keys = _synthetic_market(), jax.random.split(KEY, setting("KEYS", 3))
    for name, make in list(NOTES.items())[:2]:
        contract = make()
        gradients = [_logged(_gradient, market, contract, key)[0] for key in keys]
        for what, move in _moves(market).items():
            along = [sum(map(np.vdot, *map(jax.tree.leaves, (x, move)))) for x in gradients]
            mean, noise = np.mean(along), np.std(along, ddof=1) / len(along) ** 0.5
            up, down = (
                _logged(js.price, jax.tree.map(step, market, move), contract, TIGHT, key=KEY)[0]
                for step in (jnp.add, jnp.subtract)
            )
            change = (up.value - down.value) / 2
            error = np.hypot(up.stats.lower.stderr, down.stats.lower.stderr) / 2
            row(
                *(name, what, _shown(mean, noise, 4)),
                *(_shown(change, error, 4), f"{(mean - change) / np.hypot(noise, error):+.1f}"),
            )


if __name__ == "__main__":
    run(quick=real)
