"""Seeded synthetic books, as TOML. Every ten trades in a row have the same mix."""

import json
from typing import Any

import numpy as np

STOCKS = 30
TICKERS = [f"S{k + 1}" for k in range(STOCKS)]
_RAINBOWS = ("max-call", "min-put", "max-call", "min-put", "max-put", "min-call")
_BASKETS = ("basket-put", "basket-call", "basket-put", "geometric-put")
# The payoffs to choose from, whether on several stocks, and the exercise.
_MIX = (
    (("put", "call"), False, "european"),
    (_RAINBOWS, True, "bermudan"),
    (_BASKETS, True, "european"),
    (("put",), False, "bermudan"),
    (("note",), True, None),
    (("put", "call"), False, "american"),
    (_BASKETS, True, "bermudan"),
    (_RAINBOWS, True, "european"),
    (("basket-put", "min-put", "max-call"), True, "american"),
    (_RAINBOWS + _BASKETS, True, "bermudan"),
)

Table = dict[str, Any]


def market(seed: int = 0) -> Table:
    """Unequal stocks, whose correlations come from a market factor and five sectors."""
    random = np.random.default_rng(seed)
    loadings, sectors = random.uniform(0.45, 0.75, STOCKS), np.arange(STOCKS) % 5
    correlation = np.outer(loadings, loadings) + 0.15 * (sectors[:, None] == sectors)
    np.fill_diagonal(correlation, 1)
    ranges = {"spot": (20, 250), "volatility": (0.15, 0.4), "dividend": (0, 0.04)}
    fields = {name: random.uniform(*x, STOCKS).round(3).tolist() for name, x in ranges.items()}
    return {"tickers": TICKERS, **fields, "correlation": correlation.tolist(), "rate": 0.04}


def trades(count: int, seed: int = 0) -> list[Table]:
    """The first ten need no autocallable, so that the first release can price them."""
    random, found = np.random.default_rng([seed, 1]), []
    for number in range(count):
        payoffs, several, exercise = _MIX[number % len(_MIX)]
        assets = round(2 * 15 ** random.uniform()) if several else 1
        terms: Table = {"payoff": str(random.choice(payoffs)), "performance": True}
        terms |= {"strike": int(random.integers(90, 111))}
        terms |= {"maturity": round(random.uniform(0.25, 3), 2)}
        terms["exercise"] = int(random.integers(2, 25)) if exercise == "bermudan" else exercise
        if exercise is None:
            assets, terms = int(random.integers(2, 5)), _note(random, number // len(_MIX))
        position = {"id": f"trade-{number + 1}", "quantity": int(random.integers(-100, 101)) or 1}
        tickers = random.choice(TICKERS, assets, replace=False).tolist()
        found.append(position | {"tickers": tickers} | terms)
    return found


def _note(random: np.random.Generator, turn: int) -> Table:
    quarters, barrier = int(random.choice([4, 6, 8, 12])), int(random.integers(55, 76))
    coupon = round(random.uniform(1.5, 3), 2)
    if turn % 3 == 0:
        terms = {"strike": 100, "barrier": barrier, "coupon": coupon, "maturity": quarters / 4}
        schedule = {"dates": quarters, "observations": 3 * quarters}
        return {"payoff": "reverse-convertible", "performance": True, **terms, **schedule}
    levels = {"coupon_barrier": 0.7, "knock_in": barrier / 100, "memory": turn % 3 == 1}
    dates = [k / 4 for k in range(1, quarters + 1)]
    return {"payoff": "autocallable", "dates": dates, "coupon": coupon, **levels}


def _toml(header: str, table: Table) -> str:
    return "\n".join([header, *(f"{key} = {json.dumps(x)}" for key, x in table.items()), ""])


def book_text(whole: Table, positions: list[Table]) -> str:
    return "".join([_toml("[market]", whole), *(_toml("[[trades]]", x) for x in positions)])


def spec_text(whole: Table, trade: Table) -> str:
    """One unit of the trade, on a market of its own stocks."""
    columns = [whole["tickers"].index(name) for name in trade["tickers"]]
    own = {k: np.array(x)[columns] if isinstance(x, list) else x for k, x in whole.items()}
    own["correlation"] = own["correlation"][:, columns]
    contract = {k: x for k, x in trade.items() if k not in ("id", "quantity", "tickers")}
    plain = {key: np.asarray(x).tolist() for key, x in own.items()}
    return _toml("[market]", plain) + _toml("[contract]", contract)
