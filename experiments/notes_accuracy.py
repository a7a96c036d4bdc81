"""Random autocallables, and their Greeks, against a plain simulation that shares no code."""

import tempfile
from pathlib import Path

import jax
import numpy as np
from common import KEY
from note_cases import Sheet, bumped, random_sheet, simulate, with_stderr, write_spec
from parts import note, row, run, table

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
    for seed in (1, 2, 7):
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


if __name__ == "__main__":
    run(twenty)
