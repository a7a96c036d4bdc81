"""Volatility surfaces from files: chains, implied volatilities, or SVI slices."""

import datetime
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from ..messages import naming, suggestion
from ..models.curves import Curve
from ..models.parameters import Numbers
from ..models.surface import VolatilitySurface
from .chains import Request, parse_chain
from .options import Form, day_of, one_day
from .sheets import Sheet, Source, open_sheet
from .smiles import Given, surface_of_quotes, surface_of_slices
from .svi import holds_slices, read_slices, stem_of

_SELECTING = ("exercise", "type", "min_maturity", "max_maturity", "min_delta")
_DISCOUNT_SLACK, _RATE_SLACK = 0.002, 0.0025  # between two files' curves


def read_surfaces(
    source: Source | Sequence[Source],
    tickers: Sequence[str] | None = None,
    *,
    spot: Numbers | None = None,
    rate: Numbers | Curve | None = None,
    dividend: Numbers | Curve | None = None,
    date: datetime.date | None = None,
    exercise: Literal["european", "american"] | None = None,
    type: Literal["out-of-the-money", "put", "call"] | None = None,
    min_maturity: float | None = None,
    max_maturity: float = np.inf,
    min_delta: float = 0.02,
    **form: Unpack[Form],
) -> list[VolatilitySurface]:
    """A fitted surface for each asset, for `LocalVolatility`.

    The source is a table of SVI slices, or for each asset any table that `read_quotes` reads, with
    the same keywords. `tickers` picks and orders the assets. American prices are converted to the
    volatilities that give them, and bids and asks weigh the quotes.

    `spot`, `rate` and `dividend` are a number or one for each asset, and the last two may be a
    `Curve`. They prevail over the files. A warning counts what was left out. See docs/tables.md.
    """
    selecting = dict(
        zip(_SELECTING, (exercise, type, min_maturity, max_maturity, min_delta), strict=True)
    )
    sources = source if isinstance(source, list | tuple) else [source]
    files = SurfaceFiles([(x, selecting | form) for x in sources], tickers, day_of(date))
    return files.surfaces(spot, rate, dividend)[0]


class _Asset(NamedTuple):
    """`slices` is None for a table of quotes, which is parsed once its spot is settled."""

    name: str
    sheet: Sheet
    selecting: dict[str, Any]
    slices: pd.DataFrame | None = None
    date: datetime.date | None = None


class SurfaceFiles:
    """Tables, each with its options, that are opened but not yet fitted."""

    def __init__(
        self,
        sources: Sequence[tuple[Source, dict[str, Any]]],
        tickers: Sequence[str] | None,
        date: datetime.date | None,
    ) -> None:
        if not sources:
            raise ValueError("The list of surfaces is empty.")
        if tickers is not None and (isinstance(tickers, str) or not len(tickers)):
            raise ValueError(f"tickers must be a list of one name or more, got {tickers!r}.")
        assets = [asset for each in sources for asset in _assets_in(*each, date)]
        self._assets, self._date = _chosen(assets, tickers), date
        self.names = [x.name for x in self._assets]

    def date(self) -> datetime.date | None:
        """The valuation date, at the cost of parsing each table once more."""
        return self._date or self._one_day([x.date or _peeked_date(x) for x in self._assets])

    def surfaces(
        self,
        spot: Numbers | None,
        rate: Numbers | Curve | None,
        dividend: Numbers | Curve | None,
        closes: Numbers | None = None,
        one_currency: bool = True,
        date: datetime.date | None = None,
    ) -> tuple[list[VolatilitySurface], datetime.date | None]:
        """And the valuation date. `closes` and `date` serve files without a spot or a day."""
        terms = {"spot": spot, "rate": rate, "dividend": dividend, "closes": closes}
        columns = [_for_each_asset(name, x, len(self.names)) for name, x in terms.items()]
        found = []
        for asset, *own in zip(self._assets, *columns, strict=True):
            given, selecting = Given._make([*own, self._date or date]), asset.selecting
            with naming(asset.sheet.name):
                if asset.slices is None:
                    found.append(surface_of_quotes(asset.sheet, given, **selecting))
                else:
                    surface = surface_of_slices(asset.sheet, asset.slices, given, selecting)
                    found.append((surface, asset.date))
        surfaces, days = map(list, zip(*found, strict=True))
        today = self._date or date or self._one_day(days)
        if rate is None and one_currency:
            _compare_discounts(surfaces, self.names)
        return surfaces, today

    def _one_day(self, days: Sequence[datetime.date | None]) -> datetime.date | None:
        return one_day({x.sheet.name: day for x, day in zip(self._assets, days, strict=True)})


def _assets_in(source: Source, options: dict[str, Any], date: datetime.date | None) -> list[_Asset]:
    selecting = {key: x for key, x in options.items() if key in _SELECTING and x is not None}
    form: Any = {key: x for key, x in options.items() if key not in _SELECTING}
    with open_sheet(source, form) as sheet:
        if not holds_slices(sheet):
            return [_Asset(stem_of(sheet), sheet, selecting)]
        slices, own = read_slices(sheet, date)
    each = slices.groupby("ticker", sort=False)
    return [_Asset(str(name), sheet, selecting, rows, own) for name, rows in each]


def _chosen(assets: list[_Asset], tickers: Sequence[str] | None) -> list[_Asset]:
    """Tickers pick assets by name. Files that hold no names are named by them, in order."""
    names = [x.name.casefold() for x in assets]
    if tickers is None:
        if len(set(names)) == len(names):
            return assets
        return [x._replace(name=f"{x.name}{k + 1}") for k, x in enumerate(assets)]
    wanted = [x.casefold() for x in tickers]
    if len(set(wanted)) < len(wanted):
        raise ValueError(
            f"tickers names {max(tickers, key=lambda x: wanted.count(x.casefold()))!r} twice."
        )
    if all(names.count(x) == 1 for x in wanted):
        return [assets[names.index(x.casefold())]._replace(name=x) for x in tickers]
    # A file that bears one ticker must not stand for another.
    is_free = [x.name == stem_of(x.sheet) and x.name.casefold() not in wanted for x in assets]
    if len(wanted) == len(names) and all(
        map(np.logical_or, is_free, map(str.__eq__, names, wanted))
    ):
        return [x._replace(name=name) for x, name in zip(assets, tickers, strict=True)]
    strange = next(x for x in tickers if names.count(x.casefold()) != 1)
    raise ValueError(
        f"The {len(assets)} surfaces have {'several' if strange.casefold() in names else 'none'} "
        f"called {strange!r}.{suggestion(strange, [x.name for x in assets])}"
    )


def _peeked_date(asset: _Asset) -> datetime.date | None:
    """Any fault is left for the full reading to report."""
    if asset.slices is not None:
        return None
    request = Request(exercise=asset.selecting.get("exercise"), override=False, needs_prices=False)
    with warnings.catch_warnings(action="ignore"):
        try:
            return parse_chain(asset.sheet, request).own_date
        except ValueError:
            return None


def _for_each_asset(name: str, value: Numbers | Curve | None, count: int) -> list[Any]:
    """A number, a function of the maturities, or None."""
    if value is None:
        return [None] * count
    values = np.asarray(value.values if isinstance(value, Curve) else value, float)
    shape = values.shape[isinstance(value, Curve) :]
    if shape not in [(), (count,)]:
        raise ValueError(f"{name} has {shape[0]} entries, but there are {count} surfaces.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {values}.")
    if not isinstance(value, Curve):
        return np.broadcast_to(values, count).tolist()
    knots, rows = np.array(value.times), np.broadcast_to(values.T, (count, len(values)))

    def zero_rates(own: np.ndarray, times: np.ndarray) -> np.ndarray:
        # A contract that outlasts the curve is refused by the model, so later quotes price nothing.
        within = np.minimum(times, knots[-1])
        return np.interp(within, np.r_[0, knots], np.r_[0, own * knots]) / within

    return [partial(zero_rates, own) for own in rows]


def _compare_discounts(surfaces: list[VolatilitySurface], names: list[str]) -> None:
    """`LocalVolatility` discounts at the rates of the longest surface."""
    layouts = [x.layout for x in surfaces]
    main = int(np.argmax([x.times[-1] for x in layouts]))
    for name, own in zip(names, layouts, strict=True):
        used = layouts[main].accumulated(layouts[main].zero_rates, own.times) / own.times
        excess = (np.abs(own.zero_rates - used) - _RATE_SLACK) * own.times
        if excess[worst := excess.argmax()] > _DISCOUNT_SLACK:
            warnings.warn(
                f"To the maturity {own.times[worst]:.3g}, the rate is {own.zero_rates[worst]:.2%} "
                f"for {name} and {used[worst]:.2%} for {names[main]}. Payments are discounted at "
                "the latter, and each asset keeps its forwards. Give the rate to choose another; "
                "assets in several currencies need a quanto.",
                stacklevel=4,
            )
