"""The maturities in a file of tranche quotes, as tenors or as dates."""

import datetime

import numpy as np
import pandas as pd

from ..contracts.day_counts import as_date
from ..contracts.schedules import Conventions, Maturities, is_listed
from .credit_columns import CreditColumns
from .dates import looks_like_date


def keep_maturities(
    table: CreditColumns, wanted: Maturities | None, conventions: Conventions
) -> pd.Series:
    """Drop the other rows, and return the maturity of each line: years, a date or None.

    A file of one maturity serves any single one that is wanted.
    """
    columns = _columns(table, conventions)
    if not columns:
        return pd.Series([None] * len(table.body), table.body.index, object)
    ends = columns[0]
    if isinstance(wanted, str) and wanted == "all":
        return ends
    if ends.nunique() == 1 and not is_listed(wanted):
        return ends
    listed = ", ".join(_shown(x) for x in np.unique(ends)[:8])
    if wanted is None:
        cause = f'the maturity changes. Give the maturity, one of {listed}; or "all"'
        table.refuse(ends != ends.iloc[0], cause)
    kept = np.zeros(len(ends), bool)
    for each in np.atleast_1d(np.asarray(wanted, object)):
        # A tenor is looked for among the tenors first, since an older series matures sooner.
        found = (column.map(lambda x: _is_same(x, each, conventions)) for column in columns[::-1])  # noqa: B023
        if (rows := next((x for x in found if x.any()), None)) is None:
            raise ValueError(f"has no maturity of {_shown(each)}, only {listed}.")
        kept |= rows.to_numpy()
    table.body = table.body[kept]
    return ends[kept]


def _columns(table: CreditColumns, conventions: Conventions) -> list[pd.Series]:
    """The dates, where they can be used or alone tell the rows apart; and then the tenors."""
    dated = [
        place
        for place, match in enumerate(table.matches)
        if match and match.role == "maturity" and looks_like_date(table.body[place].iloc[0])
    ]
    for place in dated:
        table.matches[place] = None
    columns = []
    if (tenor := table.one("maturity")) is not None:
        years = table.numbers(tenor, "maturity", "years").tolist()
        columns.append(pd.Series(years, table.body.index, object))
    for place in dated[:1]:
        if conventions.trade_date or (not columns and table.body[place].nunique() > 1):
            columns.insert(0, table.table.dates(table.cells(place, "maturity")).dt.date)
    return columns


def _is_same(own: float | datetime.date, wanted: object, conventions: Conventions) -> bool:
    is_date = isinstance(wanted, datetime.date | np.datetime64 | str)
    if is_date == isinstance(own, datetime.date):
        return own == as_date(wanted) if is_date else bool(np.isclose(own, wanted))  # type: ignore[call-overload]
    return bool(conventions.trade_date) and len(set(conventions.ends([own, wanted]))) == 1  # type: ignore[list-item]


def _shown(maturity: object) -> str:
    return f"{maturity:g}" if isinstance(maturity, float) else str(maturity)
