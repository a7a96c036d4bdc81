"""Random autocallables, and their Greeks, against a plain simulation that shares no code."""

import tempfile
from pathlib import Path

import jax
import numpy as np
from common import KEY
from note_cases import (
    Sheet,
    bumped,
    issuer_callable,
    random_sheet,
    simulate,
    with_stderr,
    write_spec,
)
from parts import note, row, run, table
from scipy.optimize import brentq

from jaxtensor import solvers as js
from jaxtensor.solvers.files.spec import Spec, read_spec

PATHS = 200_000


def _spec(sheet: Sheet) -> Spec:
    with tempfile.TemporaryDirectory() as folder:
        return read_spec(write_spec(Path(folder), sheet))


def _described(sheet: Sheet, contract: js.Autocallable) -> str:
    market, terms, past = sheet.market, sheet.contract, contract.past
    features = {
        "memory": terms["memory"],
        "daily": terms["knock_in_observed"] == "daily",
        "no call": terms["call"] == "none",
        "lag": any(contract.delays),
        "curve": "curves" in market,
        "quanto": "fx_volatility" in market,
        f"{past.passed} past": past.passed,
        f"{past.coupons_owed} owed": past.coupons_owed,
        "knocked in": past.knocked_in,
        "unpaid": past.unpaid,
    }
    listed = [name for name, has in features.items() if has]
    return ", ".join([f"{len(market['spot'])} x {len(terms['dates'])}", *listed])


def _apart(found: tuple[float, float], plain: tuple[float, float]) -> float:
    return float((found[0] - plain[0]) / (np.hypot(found[1], plain[1]) + 1e-12))


def _shown(estimate: tuple[float, float]) -> str:
    return f"{estimate[0]:.5g} \u00b1 {estimate[1]:.2g}"


@table("Seed", "Assets x dates, terms", "Price", "Plain", "Errors apart", "Knock-in", "Life")
def twenty() -> None:
    """Each goes through a spec and a history file. The last columns are errors apart too."""
    scores = []
    for seed in range(20):
        sheet = random_sheet(seed)
        market, contract, method, *_ = _spec(sheet)
        solution = js.price(market, contract, method, key=jax.random.key(seed))
        stats, plain = solution.stats, simulate(sheet, PATHS, seed)
        found = (
            (solution.value, stats.error / 1.96),
            stats.knock_in_probability,
            stats.expected_life,
        )
        truths = [with_stderr(x) for x in (plain.value, plain.knocked_in, plain.life)]
        scores.append([_apart(*pair) for pair in zip(found, truths, strict=True)])
        cells = _described(sheet, contract), _shown(found[0]), _shown(truths[0])
        row(seed, *cells, *(f"{x:+.1f}" for x in scores[-1]))
    prices = np.array(scores)[:, 0]
    note(
        f"Errors are standard errors. The prices lie {np.sqrt(np.mean(prices**2)):.2f} of them "
        f"apart in root mean square, and at most {np.abs(prices).max():.1f}."
    )


@table("Seed", "Greek", "Value", "Plain, bumped", "Errors apart")
def greeks() -> None:
    for seed in (1, 2):
        sheet = random_sheet(seed)
        market, contract, method, *_ = _spec(sheet)
        _, found = js.greeks(market, contract, method, key=KEY)
        first = sheet.market["spot"][0]
        for name, key, size in [
            ("delta", "spot", 0.01 * first),
            ("vega", "volatility", 0.01),
            ("rho", "rate", 0.005),
            ("theta", "time", 0.001),
        ]:
            own = tuple(float(np.ravel(x)[0]) for x in getattr(found, name))
            plain = bumped(sheet, key, size, PATHS)
            row(seed, name, _shown(own), _shown(plain), f"{_apart(own, plain):+.1f}")


@table("Quantity", "Value", "Quadrature", "Errors apart")
def issuer() -> None:
    """One asset, so that backward quadrature is exact enough; with memory and a payment lag."""
    dates, market = np.arange(1, 5) / 4, js.BlackScholes(1.0, 0.3, 0.05)
    terms = {"coupon_barrier": 0.9, "memory": True, "first_call": 2, "knock_in": 0.75}
    contract = js.Autocallable(dates, 3.0, payment_dates=dates + 0.1, call="issuer", **terms)
    solution, found = js.greeks(market, contract, key=KEY)
    down, centre, up = (issuer_callable(3.0, spot=1 + x) for x in (-0.005, 0, 0.005))
    fair = js.fair_coupon(market, contract, key=KEY)
    for name, estimate, truth in [
        ("price", (solution.value, solution.stats.error / 1.96), centre),
        ("delta", found.delta, (up - down) / 0.01),
        ("gamma", found.gamma, (up - 2 * centre + down) / 0.005**2),
        ("vega", found.vega, (issuer_callable(3.0, 0.305) - issuer_callable(3.0, 0.295)) / 0.01),
        (
            "fair coupon",
            (fair.value, fair.stats.error / 1.96),
            brentq(lambda coupon: issuer_callable(coupon) - 100, 0, 20, xtol=1e-5),
        ),
    ]:
        own = tuple(float(np.ravel(x)[0]) for x in estimate)
        row(name, _shown(own), f"{truth:.5g}", f"{_apart(own, (truth, 0)):+.1f}")


if __name__ == "__main__":
    run(twenty)
