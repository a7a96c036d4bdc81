"""Greeks by simulation: against independent answers over many seeds, and their cost in prices.

JAXTENSOR_SEEDS sets the seeds, by default 50.
"""

import jax
import numpy as np
from common import KEY, timed
from greeks_cases import cases, market, true_greeks
from parts import digits, is_quick, row, run, setting, table

from jaxtensor import solvers as js

GREEKS = ("delta", "vega", "theta", "gamma", "cross_gamma", "vanna", "volga")
COSTLY = 5  # vanna and volga take one seed in so many


@table(
    "Contract",
    "Paths",
    "Delta",
    "Vega",
    "Theta",
    "Gamma",
    "Cross-gamma",
    "Vanna",
    "Volga",
    "Covered",
)
def seeds() -> None:
    count = 1 if is_quick() else setting("SEEDS", 50)
    runs = [(name, None, count) for name in cases()] + [
        (name, 2**22, 2) for name in list(cases())[-2:]
    ]
    for name, paths, seeds in runs:
        truth, contract = true_greeks(name), cases()[name].contract
        misses, covered = {x: [] for x in GREEKS}, []
        for seed in range(seeds):
            extra = {"cross_gamma": True, "vanna_volga": seed % COSTLY == 0 and not paths}
            method = js.LongstaffSchwartz(pricing_paths=paths)
            found = js.greeks(market(), contract, method, key=jax.random.key(seed), **extra)[1]
            for greek in (x for x in GREEKS if getattr(found, x) is not None):
                pick = (0, 1) if greek == "cross_gamma" else ...
                value, exact = getattr(found, greek), truth[greek][pick]
                miss = np.abs(value.value[pick] - exact)
                misses[greek].append(np.max(miss) / np.max(np.abs(exact)))
                covered += np.ravel(miss <= value.error[pick]).tolist()
        worst = (f"{max(x):.2%}" if x else "" for x in misses.values())
        row(name, f"{paths:,}" if paths else "Default", *worst, f"{np.mean(covered):.0%}")


@table("Call", "First, s", "Warm, s", "In prices")
def five_heston_assets() -> None:
    terms = {"v0": 0.04, "kappa": 2.0, "theta": 0.05, "sigma": 0.4, "rho": -0.6, "rate": 0.04}
    assets = js.MultiHeston(np.linspace(96, 104, 5), **terms, correlation=0.6 * np.eye(5) + 0.4)
    method = js.LongstaffSchwartz(training_paths=25_000, pricing_paths=25_000)
    problem, price = (assets, js.Option(js.MinPut(100.0), 1.0, 252), method), None
    for call, options in [(js.price, {}), (js.greeks, {"cross_gamma": True})]:
        first, warm = (timed(call, *problem, key=KEY, **options)[1] for _ in range(2))
        price = price or warm
        row(f"`{call.__name__}`", digits(first), digits(warm), f"{warm / price:.2f}")


if __name__ == "__main__":
    run(quick=seeds)
