"""From a book's file to its market, trades and scenarios."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from ..book.markets import columns_of, submarket, tickers_of
from ..book.methods import quickest
from ..book.results import TradeValue
from ..book.scenarios import Grid, moves_of
from ..book.scheduling import attempt
from ..book.trades import Trade, check_ids
from ..messages import naming, suggestion
from .contract_schema import ContractSection
from .contract_spec import contract_of
from .market_spec import MarketData, market_of
from .schema import MethodSection, SpecFile, validate
from .sections import PerAsset, Section
from .spec import method_of, read_document, typed_spec

_AS_IN_A_SPEC = ("market", "method", "files")
_FILE_KEYS = ("history", "surfaces", "calibrations")


class TradeSection(ContractSection):
    id: str | int = Field(description="a name in quotes")
    quantity: float = 1.0
    tickers: list[str] | None = Field(None, description="a list of names in quotes")


class ScenariosSection(Section):
    spot: PerAsset = None
    volatility: PerAsset = None


class _TradeFile(Section):
    trade: TradeSection


class _ScenariosFile(Section):
    scenarios: ScenariosSection


class BookSpec(NamedTuple):
    """What a book's file describes. In place of a trade that cannot be read stands its failure."""

    market: MarketData
    trades: list[Trade | TradeValue]
    scenarios: Grid
    sources: list[Path]  # the files that the market reads


def read_book(path: Path) -> BookSpec:
    """A fault outside the trades is a ValueError that names the file and the key."""
    with naming(path):
        document = read_document(path)
        tables = _trade_tables(document)
        ids = [_id_of(table, number) for number, table in enumerate(tables, 1)]
        check_ids(ids)
        scenarios = {"scenarios": document.get("scenarios", {})}
        grid = validate(scenarios, _ScenariosFile, path.parent).scenarios.given()
        moves_of(grid)
        file = typed_spec({k: x for k, x in document.items() if k in _AS_IN_A_SPEC}, path.parent)
        if not isinstance(file, SpecFile):
            raise ValueError("a book holds options and notes. Price a credit pool with `price`.")
        with naming("[market]"):
            market = market_of(file.market, file.files.form)
            tickers_of(market.model, market.assets)
    trades: list[Trade | TradeValue] = []
    for name, table in zip(ids, tables, strict=True):
        trade, failure, seen = attempt(partial(_trade, table, market, file.method, path.parent))
        trades.append(trade or TradeValue(name, failure=failure))
        for message in seen:
            warnings.warn(f"trade {name}: {message}", stacklevel=2)
    named = (getattr(file.market, key, None) or [] for key in _FILE_KEYS)
    listed = (x for names in named for x in (names if isinstance(names, list) else [names]))
    sources = [Path(getattr(x, "file", x)) for x in listed]
    return BookSpec(market, trades, grid, sources)


def _trade_tables(document: dict[str, Any]) -> list[dict[str, object]]:
    keys = (*_AS_IN_A_SPEC, "trades", "scenarios")
    for key in document:
        if key == "contract":
            raise ValueError("a book has [[trades]] in place of [contract]. Is this for `price`?")
        if key not in keys:
            raise ValueError(f"unknown key {key}.{suggestion(key, keys)}")
    tables = document.get("trades", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ValueError("each trade must be a table under [[trades]], with double brackets.")
    return tables


def _id_of(table: dict[str, object], number: int) -> str:
    """A trade without a usable id fails, and is reported by its place."""
    name = str(table.get("id", ""))
    return name if name.strip() and name.isprintable() else f"number {number}"


def _trade(
    table: dict[str, object], market: MarketData, settings: MethodSection, folder: Path
) -> Trade:
    section = validate({"trade": table}, _TradeFile, folder).trade
    columns = columns_of(section.tickers, market.assets)
    own, names = submarket(market.model, columns), [market.assets[k] for k in columns]
    contract = contract_of(section, names, own.spot, market.calendar, market.history)
    method = method_of(settings, own, contract, quickest)
    return Trade(str(section.id), contract, section.quantity, names, method=method)
