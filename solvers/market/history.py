"""Spots, volatilities and correlations from daily prices."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtensor.checks import check_count

_DAYS_A_YEAR = 252
_SPLIT_LIKE = np.log(1.8)  # a 2-for-1 split, allowing for the day's own move


def estimate(prices: Any, window: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last prices, and the yearly volatilities and correlations of the latest log returns."""
    check_count("window", window, 2)
    table = np.asarray(prices, dtype=float)
    if table.ndim != 2 or len(table) < 3 or table.size == 0:
        raise ValueError(f"A history needs 3 days or more, by assets; got shape {table.shape}.")
    names = [str(name) for name in getattr(prices, "columns", range(table.shape[1]))]
    days = getattr(prices, "index", None)
    if not getattr(days, "is_monotonic_increasing", True):
        raise ValueError("The history must be in order of date, oldest first.")
    table = table[-window - 1 :]
    _refuse(names, (np.isinf(table) | (table <= 0)).any(axis=0), "a price that is not positive")
    _refuse(names, np.isnan(table[-1]), "no price on the last day, so no spot")

    returns = np.diff(np.log(table), axis=0)
    missing = np.isnan(returns)
    _refuse(names, (~missing).sum(axis=0) < 2, "fewer than 2 daily returns")
    if missing.any():
        _warn(
            f"Gaps leave out {missing.sum()} of {missing.size} daily returns, in "
            f"{_listed(names, missing.any(axis=0))}. Each pair uses the days that both have."
        )
    if (jumps := (np.abs(returns) > _SPLIT_LIKE).any(axis=0)).any():
        _warn(f"A daily move in {_listed(names, jumps)} is as large as a stock split; it was kept.")
    volatility = np.nanstd(returns, axis=0, ddof=1) * np.sqrt(_DAYS_A_YEAR)
    return table[-1], volatility, _made_possible(_pairwise_correlation(returns, names))


def _pairwise_correlation(returns: np.ndarray, names: Sequence[str]) -> np.ndarray:
    present = (~np.isnan(returns)).astype(float)
    values = np.nan_to_num(returns - np.nanmean(returns, axis=0))
    days = present.T @ present
    if days.min() < 2:
        first, second = divmod(int(days.argmin()), len(days))
        raise ValueError(
            f"{names[first]} and {names[second]} share fewer than 2 daily returns, "
            "so their correlation is unknown."
        )
    sums = values.T @ present
    squares = np.maximum((values**2).T @ present - sums**2 / days, 0)
    spread = np.sqrt(squares * squares.T)
    covariance = values.T @ values - sums * sums.T / days
    # A price that never moves is correlated with nothing.
    correlation = np.divide(covariance, spread, out=np.zeros_like(spread), where=spread > 0)
    np.fill_diagonal(correlation, 1)
    return np.clip((correlation + correlation.T) / 2, -1, 1)


def _made_possible(correlation: np.ndarray) -> np.ndarray:
    """Drop the negative eigenvalues that pairs measured on different days can cause."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > -1e-10 * len(values):
        return correlation
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    repaired = root @ root.T
    _warn(
        f"Because of gaps, the pairwise correlations cannot all hold (least eigenvalue "
        f"{values[0]:.3g}). They were repaired; the largest change is "
        f"{np.abs(repaired - correlation).max():.3g}."
    )
    return repaired


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    picked = [name for name, wanted in zip(names, chosen, strict=True) if wanted]
    return ", ".join(picked[:8]) + (f" and {len(picked) - 8} more" if len(picked) > 8 else "")


def _refuse(names: Sequence[str], faulty: np.ndarray, fault: str) -> None:
    if faulty.any():
        raise ValueError(f"{_listed(names, faulty)}: {fault}. Mend that, or pick other tickers.")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
