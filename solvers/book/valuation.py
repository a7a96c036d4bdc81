"""The valuation of a book."""

import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxtensor.extend import Progress, silent
from jaxtensor.runtime import ensure_concrete

from ..method import Method, method_name
from ..pricing import Model
from .markets import submarket, tickers_of
from .results import BookValue, Exposure, Scenario, TradeValue, netted
from .scenarios import Grid, Move, moved_markets, moves_of
from .scheduling import Outcome, attempt, run_jobs
from .trades import Trade, Unit, check_ids, unit_of
from .units import UnitValue, shape_of, value_unit


class IncompleteBookWarning(UserWarning):
    """Some trades failed."""


def price_book(
    market: Model,
    trades: Iterable[Trade],
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    tickers: Sequence[str] | None = None,
    greeks: bool = False,
    scenarios: Grid | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> BookValue:
    """The value of up to 10,000 `trades` on one market, as `.value`, `.error` and `.trades`.

    Each trade is priced on its own assets with the same `key`, so its price does not depend on the
    others. One that fails has a `.failure`, is listed in `.failed` and is left out of the totals,
    with a warning. This does not run under `jit` or `grad`.

    Args:
        method: For trades without their own. By default one without noise where that is quick.
        tickers: The names of the market's assets, by default "S1", "S2" and so on.
        greeks: Whether to add each trade's, and their net as `.greeks`, by ticker.
        scenarios: Such as `{"spot": [-0.1, 0.1], "volatility": [0, 0.05]}`. For every pair of a
            relative move of all spots and an absolute one of all volatilities, `.scenarios` has
            the book's value.
        executor: Processes or a Dask client's `get_executor()`, in place of this one's threads.
    """
    trades, names, moves = list(trades), tickers_of(market, tickers), moves_of(scenarios)
    for trade in trades:
        if not isinstance(trade, Trade):
            raise TypeError(f"trades must each be a Trade, got {trade!r:.60}.")
    check_ids(trade.id for trade in trades)
    given = market, key, [trade.contract for trade in trades]
    ensure_concrete("price_book does not run under jit or grad. Pass greeks=True.", given)

    posed = [attempt(partial(unit_of, trade, market, names, method)) for trade in trades]
    identities = [x.result and x.result.identity() for x in posed]
    units = {name: x.result for name, x in zip(identities, posed, strict=True) if x.result}
    jobs = [
        partial(value_unit, unit, markets, key, greeks)
        for unit, markets in zip(
            units.values(), _markets(market, names, moves, [*units.values()]), strict=True
        )
    ]
    outcomes: dict[Hashable, Outcome[UnitValue]] = {}
    report, order = partial(progress or silent, "trades"), list(units)
    report(0, len(jobs))
    for number, outcome in run_jobs(jobs, [*map(shape_of, units.values())], executor):
        outcomes[order[number]] = outcome
        report(len(outcomes), len(jobs))

    rows, quantities = [], dict[Hashable, list[float]]()
    for trade, identity, first in zip(trades, identities, posed, strict=True):
        outcome = outcomes.get(identity) or Outcome(None, first.failure)
        for message in dict.fromkeys(first.warnings + outcome.warnings):
            warnings.warn(f"trade {trade.id}: {message}", stacklevel=2)
        if outcome.result is None:
            rows.append(TradeValue(trade.id, failure=outcome.failure))
            continue
        rows.append(_trade_value(trade, units[identity], outcome.result, names, moves))
        quantities.setdefault(identity, []).append(trade.quantity)
    # Equal units have the same noise, so their quantities net before their errors add.
    held = [(units[k], outcomes[k].result, math.fsum(x)) for k, x in quantities.items()]
    book = _totals(rows, held, market, names, moves, greeks)  # type: ignore[arg-type]
    if book.failed:
        first_row = next(row for row in rows if row.failure is not None)
        warnings.warn(
            f"The totals lack {len(book.failed)} of {len(rows)} trades, which failed. The first "
            f"is {first_row.id}: {first_row.failure}",
            IncompleteBookWarning,
            stacklevel=2,
        )
    return book


def _markets(
    market: Model, tickers: list[str], moves: list[Move], units: list[Unit]
) -> list[dict[Move, Model]]:
    """Each unit's market in every scenario. Assets that no trade is on are not moved."""
    traded = sorted({column for unit in units for column in unit.columns})
    if not (moves and traded):
        return [{} for _ in units]
    moved = moved_markets(submarket(market, traded), [tickers[k] for k in traded], moves)
    found = {}
    for columns in {unit.columns for unit in units}:
        places = np.searchsorted(traded, columns).tolist()
        found[columns] = {move: submarket(x, places) for move, x in zip(moves, moved, strict=True)}
    return [found[unit.columns] for unit in units]


def _scenario(move: Move, held: Sequence[tuple[UnitValue, float]]) -> Scenario:
    value = math.fsum(quantity * found.prices[move][0] for found, quantity in held)
    error = math.fsum(abs(quantity) * found.prices[move][1] for found, quantity in held)
    return Scenario(*move, value, error)


def _trade_value(
    trade: Trade, unit: Unit, found: UnitValue, tickers: list[str], moves: list[Move]
) -> TradeValue:
    (price, error), quantity = found.prices[Move()], float(trade.quantity)
    return TradeValue(
        trade.id,
        quantity,
        tickers=tuple(tickers[k] for k in unit.columns),
        price=price,
        error=error,
        value=quantity * price,
        method=method_name(type(unit.method)),
        greeks=found.greeks,
        scenarios=tuple(_scenario(move, [(found, quantity)]) for move in moves),
    )


def _totals(
    rows: list[TradeValue],
    held: list[tuple[Unit, UnitValue, float]],
    market: Model,
    tickers: list[str],
    moves: list[Move],
    greeks: bool,
) -> BookValue:
    today, *scenarios = (_scenario(move, [x[1:] for x in held]) for move in [Move(), *moves])
    net = None
    if greeks:
        exposures = [Exposure(x.greeks, unit.columns, n) for unit, x, n in held if x.greeks]
        net = netted(exposures, len(tickers), np.ndim(getattr(market, "correlation", 0)) == 2)
    return BookValue(tuple(rows), today.value, today.error, tuple(tickers), net, tuple(scenarios))
