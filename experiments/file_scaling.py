"""Time and memory of the readers as a file grows tenfold. The files are synthetic."""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import exact
import numpy as np
import pandas as pd
from common import header, least_seconds, row, run

from jaxtensor import solvers as js

ROWS = 20_000


def history(rows: int) -> pd.DataFrame:
    """The long layout, with 1000 days for each asset."""
    days, names = pd.bdate_range("2020-01-01", periods=1000), range(rows // 1000)
    table = pd.MultiIndex.from_product([[f"S{k}" for k in names], days]).to_frame(False)
    moves = np.random.default_rng(0).normal(0, 0.01, (len(names), len(days)))
    close = (100 * np.exp(moves.cumsum(axis=1))).round(2).ravel()
    return table.set_axis(["Ticker", "Date"], axis=1).assign(Close=close, Volume=1000)


def chain(rows: int) -> pd.DataFrame:
    """A call and a put at 500 strikes for each expiry."""
    terms = [7 * np.arange(1, rows // 1000 + 1), np.linspace(50, 150, 500).round(2), [1, -1]]
    days, strike, sign = pd.MultiIndex.from_product(terms).to_frame().to_numpy().T
    mid = exact.black_scholes(sign, 100, strike, 0.04, 0, 0.3, days / 365).round(2)
    columns = {"dte": days, "strike": strike, "type": np.where(sign > 0, "C", "P")}
    return pd.DataFrame(columns | {"bid": mid, "ask": (mid + 0.05).round(2), "spot": 100})


def cost(read: Callable[[Path], object], table: pd.DataFrame, path: Path) -> tuple[float, float]:
    """Seconds, and the peak of Python's and NumPy's memory in MB."""
    (table.to_parquet if path.suffix == ".parquet" else table.to_csv)(path, index=False)
    seconds = least_seconds(read, path, repeats=3)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def scaling() -> None:
    warnings.simplefilter("ignore", UserWarning)
    header(
        "File", f"Seconds, {ROWS:,} rows", "At ten times", "Ratio", "MB", "At ten times", "Ratio"
    )
    with tempfile.TemporaryDirectory() as folder:
        for make, read in [(history, js.read_prices), (chain, js.read_chain)]:
            for suffix in ("csv", "zip", "parquet"):
                path = Path(folder, f"{make.__name__}.{suffix}")
                costs = np.array([cost(read, make(rows), path) for rows in (ROWS, 10 * ROWS)])
                row(path.name, *(f"{x:.3g}" for a, b in costs.T for x in (a, b, b / a)))


if __name__ == "__main__":
    run(__doc__, [scaling], scaling)
