"""How the time and memory to read a price history grow with its size. The prices are synthetic."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, least_seconds, row, run

from jaxtensor import solvers as js

_FORMS = {
    "Wide": lambda prices, path: prices.to_csv(path),
    "Decimal commas": lambda prices, path: prices.to_csv(path, sep=";", decimal=","),
    "Long": lambda prices, path: prices.melt(value_name="Close", ignore_index=False).to_csv(path),
}


def _prices(days: int, assets: int) -> pd.DataFrame:
    returns = np.random.default_rng(0).normal(0, 0.01, (days, assets))
    index = pd.bdate_range(end="2025-12-31", periods=days, name="Date")
    names = pd.Index([f"S{k}" for k in range(assets)], name="Ticker")
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), index, names).round(4)


def _cost(path: Path) -> np.ndarray:
    """Seconds, and megabytes at the peak."""
    seconds = least_seconds(js.read_prices, path, repeats=2)
    tracemalloc.start()
    js.read_prices(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def histories() -> None:
    header("Layout", "Days, assets", "Seconds", "Peak, MB", "Times the time", "Times the memory")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        for name, save in _FORMS.items():
            costs = []
            for size in [(504, 50), (5040, 50), (504, 500)]:
                save(_prices(*size), path)
                costs.append(_cost(path))
                ratios = (f"{x:.1f}" for x in costs[-1] / costs[0])
                row(name, f"{size[0]}, {size[1]}", *map("{:.3g}".format, costs[-1]), *ratios)


if __name__ == "__main__":
    run(__doc__, [histories], quick=histories)
