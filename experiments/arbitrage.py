"""State prices on 10^13 states, and the real chains in the folder JAXTENSOR_DATA."""

import subprocess
import warnings

import numpy as np
from arbitrage_cases import correlated_market
from common import data_file, header, row, run, timed
from loopback import COMMAND

from jaxtensor import solvers as js

_CHAINS = {
    "cboe_spx_2023-09-14": None,
    "cboe_spy_2023-09-14": None,
    "yfinance_aapl_puts_2024-03-13": 171.13,
}


def states() -> None:
    """Ten assets of twenty levels. The misses are measured again, by marginals."""
    header("Seed", "Quotes", "Rank", "Arbitrage", "Largest relative miss", "Sweeps", "Seconds")
    for seed, rank in [(0, 16), (1, 16), (2, 16), (0, 1)]:
        payoffs, prices = correlated_market(10, 20, seed)
        found, seconds = timed(js.state_prices, payoffs, prices, rank=rank, throw=False)
        factors = list(map(np.asarray, found.value.state_prices.factors))
        model = [_price(factors, payoff) for payoff in payoffs]
        miss = f"{np.max(np.abs(model / prices - 1)):.1e}"
        row(
            seed,
            len(prices),
            rank,
            found.value.arbitrage,
            miss,
            found.stats.sweeps,
            f"{seconds:.0f}",
        )


def _price(factors: list[np.ndarray], payoff: np.ndarray) -> float:
    marginal = np.ones(factors[0].shape[1])
    for factor, size in zip(factors, payoff.shape, strict=True):
        marginal = marginal[..., None, :] * (factor if size > 1 else factor.sum(axis=0))
    return float(np.sum(marginal.sum(axis=-1) * payoff))


def chains() -> None:
    header("Chain", "Quotes", "Crossed", "Trades", "Repaired", "Then passes", "Command, s")
    warnings.simplefilter("ignore", UserWarning)
    command = [*COMMAND, "arbitrage"]
    for name, spot in _CHAINS.items():
        if path := data_file(f"market/chain_{name}.csv"):
            flags = [f"--spot={spot}"] * bool(spot)
            _, seconds = timed(
                subprocess.run, [*command, path, *flags], capture_output=True, check=True
            )
            file = js.read_chain(path, spot=spot)
            found = js.find_arbitrage(file.chain)
            passes = not js.find_arbitrage(found.value.repaired).value.arbitrage
            counts = (len(file.lines), len(file.crossed), len(found.value.trades))
            row(name, *counts, np.count_nonzero(found.stats.changes), passes, f"{seconds:.0f}")


if __name__ == "__main__":
    run(__doc__, [states, chains], quick=states)
