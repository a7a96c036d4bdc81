"""Bids and asks of an option chain: from a file, and back to one."""

import datetime
import warnings
from pathlib import Path
from typing import Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxtensor.atomic import write_atomically

from ..arbitrage.chain import OptionChain
from ..messages import naming
from .chains import Sieve, read_listing, with_maturity
from .tables import Form, Source, name_of

_NEEDED = ("strike", "expiry", "maturity", "rate", "dividend")


class ChainFile(NamedTuple):
    """What `read_chain` found.

    Attributes:
        lines: Each option's line in the file.
        dropped: For each reason, the lines of the quotes that it left out.
        crossed: The lines whose bid is above their ask. They stay, but an ask of 0 is no offer.
        date: Of the quotes, if it is known.
        table: Every option in the file, with the chain's marked as `used`.
    """

    chain: OptionChain
    lines: list[int]
    dropped: dict[str, list[int]]
    crossed: list[int]
    date: datetime.date | None
    table: pd.DataFrame


def read_chain(
    source: Source,
    *,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    date: datetime.date | None = None,
    exercise: Literal["european", "american"] | None = None,
    **form: Unpack[Form],
) -> ChainFile:
    """Read bids and asks from Cboe, yfinance or plain columns, for `find_arbitrage`.

    The arguments take precedence over the file. A warning counts the quotes that are left out.
    """
    with naming(path := name_of(source)):
        listing = read_listing(source, form)
        american, table = listing.is_american(exercise), _with_sides(listing.options)
        spots = listing.spot_sides or listing.spot if spot is None else spot
        given = {"rate": rate, "dividend": dividend}
        table = table.assign(**{name: value for name, value in given.items() if value is not None})
        date = date or listing.date
        if "forward" in table:
            warnings.warn(f"{path}: forwards are not used. Give the dividend.", stacklevel=2)
        if date is None and "maturity" not in table and not {*given}.isdisjoint(table):
            date = datetime.date.today()
            warnings.warn(f"{path} has no date, so today's is used. Give the date.", stacklevel=2)
        crossed = table.line[table.bid > table.ask].tolist()
        sieve = Sieve(with_maturity(table, date) if date else table)
        sieve.drop_incomplete(_NEEDED)
        sieve.drop_unquoted()
        sieve.drop_repeats()
        kept = sieve.options
        chain = OptionChain(
            kept.get("maturity", np.nan),
            kept.strike,
            np.where(kept.call, "call", "put"),
            kept.bid,
            kept.ask.where(kept.ask > 0),
            american=american,
            spot=spots,
            rate=kept.get("rate"),
            dividend=kept.get("dividend"),
            expiry=kept.expiry.dt.strftime("%Y-%m-%d").to_numpy(str) if "expiry" in kept else None,
            root=kept.root.to_numpy(str),
        )
    if sieve.dropped:
        used = f"{len(kept)} quotes are used. Left out: {sieve.summary()}"
        warnings.warn(f"{path}: {used}.", stacklevel=2)
    if crossed:
        listed = ", ".join(map(str, crossed[:10])) + " ..." * (len(crossed) > 10)
        warnings.warn(
            f"{path}: crossed quote, with the bid above the ask: line {listed}.", stacklevel=2
        )
    table = table.assign(used=table.index.isin(kept.index))
    return ChainFile(chain, kept.line.tolist(), sieve.dropped, crossed, date, table)


def write_chain(path: Path, file: ChainFile, chain: OptionChain) -> None:
    """Plain columns, with the quotes of `chain`. Those that were left out stay as they were."""
    table = file.table.assign(type=np.where(file.table.call, "call", "put"))
    table.loc[table.used, ["bid", "ask"]] = np.column_stack([chain.bid, chain.ask])
    table = table.assign(expiry=table.get("expiry", table.get("maturity")))
    table = table.filter(["expiry", "strike", "type", "bid", "ask", "rate", "dividend", "symbol"])
    table = table.rename(columns={"symbol": "contract_symbol"})
    table["exercise"] = "american" if chain.american else "european"
    if chain.spot is not None:
        table["underlying_bid"], table["underlying_ask"] = chain.spot
    if file.date:
        table["date"] = file.date.isoformat()
    write_atomically(path, table.to_csv(index=False, lineterminator="\n").encode())


def _with_sides(options: pd.DataFrame) -> pd.DataFrame:
    if "price" in options:
        options = options.assign(bid=options.price, ask=options.price)
    if not {"bid", "call"} <= set(options):
        raise ValueError("needs columns bid and ask, or price; and type, with call or put.")
    for name, wrong in [
        ("strike must be positive", options.strike <= 0),
        ("bid and the ask cannot be negative", (options[["bid", "ask"]] < 0).any(axis=1)),
    ]:
        if wrong.any():
            raise ValueError(f"line {options.line[wrong].iloc[0]}: the {name}.")
    return options
