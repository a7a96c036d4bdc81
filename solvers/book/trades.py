"""A trade, and the pricing problem that it poses in a book's market."""

import collections
import dataclasses
import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..contracts.autocallable import Autocallable
from ..contracts.notes import AbstractNote
from ..contracts.option import Option
from ..method import Method
from ..pricing import Contract, Model, choose_method
from .markets import columns_of, submarket
from .methods import NOISELESS, quickest

MOST_TRADES = 10_000


@dataclasses.dataclass(frozen=True)
class Trade:
    """A position in a book: so many units of a contract, negative if short.

    `tickers` are the market's assets that the contract is on, in its own order; by default all.
    `method` takes the place of the book's.
    """

    id: str
    contract: Contract
    quantity: float = 1.0
    tickers: Sequence[str] | None = None
    method: Method | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.id, str) or not self.id.strip() or not self.id.isprintable():
            raise ValueError(f"id must be a name without control characters, got {self.id!r}.")
        if not isinstance(self.contract, Option | AbstractNote):
            raise TypeError(f"contract must be an Option or a note, got {self.contract!r:.60}.")
        is_number = isinstance(self.quantity, numbers.Real) and not isinstance(self.quantity, bool)
        if not (is_number and math.isfinite(self.quantity)):
            raise ValueError(f"quantity must be a finite number, got {self.quantity!r}.")
        if isinstance(self.tickers, str):
            raise ValueError(f"tickers must be a list of names, such as [{self.tickers!r}].")


class Unit(NamedTuple):
    """One unit of a trade. `columns` are the places of its assets in the book's market."""

    columns: tuple[int, ...]
    market: Model
    contract: Contract
    method: Method

    def identity(self) -> Hashable:
        """Equal for units of one book that have the same price."""
        leaves, structure = jax.tree.flatten((self.contract, self.method))
        numbers = ((x.shape, np.asarray(x).tobytes()) if eqx.is_array(x) else id(x) for x in leaves)
        return self.columns, structure, tuple(numbers)


def unit_of(trade: Trade, market: Model, tickers: Sequence[str], method: Method | None) -> Unit:
    columns = columns_of(trade.tickers, tickers)
    own, contract = submarket(market, columns), trade.contract
    contract.check(own.assets)
    if isinstance(contract, Autocallable):  # or its levels would follow a scenario's spots
        contract = contract.struck_at(own.spot.reshape(-1))
    chosen = choose_method(own, contract, trade.method or method, candidates=quickest)
    payoff: Any = getattr(contract, "payoff", None)
    if isinstance(chosen, NOISELESS) and payoff.initial_levels is None:
        # A level of 100 changes nothing, but shares the code of a `performance` option.
        levelled = type(payoff)(payoff.strike, initial_levels=np.full(1, 100, payoff.strike.dtype))
        contract = eqx.tree_at(lambda x: x.payoff, contract, levelled)
    return Unit(columns, own, contract, chosen)


def check_ids(ids: Iterable[str]) -> None:
    counts = collections.Counter(ids)
    if not counts:
        raise ValueError("the book has no trades.")
    if counts.total() > MOST_TRADES:
        raise ValueError(
            f"the book has {counts.total():,} trades, above the limit of {MOST_TRADES:,}. "
            "Split it: a trade's price does not depend on the others."
        )
    for name, count in counts.items():
        if count > 1:
            raise ValueError(f"{count} trades have the id {name!r}. Give each its own.")
