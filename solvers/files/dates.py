"""Columns of dates, read in one spelling throughout and never by guessing day from month."""

import re

import numpy as np
import pandas as pd

_TIME_OF_DAY = r"[T ]+\d{1,2}:\d{2}.*$"
_TIME_AND_OFFSET = r"[T ](\d{1,2}):(\d\d)[\d:.]* ?([-+])(\d\d):?(\d\d)$"
_WEEKDAY = r"(?i)^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*\.?,? +"
_FORMATS = [
    *["%Y %m %d", "%Y%m%d", "%Y %b %d", "%d%b%Y", "%d%b%y"],
    *[
        f"{day_and_month} {year}"
        for day_and_month in ["%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d"]
        for year in ["%Y", "%y"]
    ],
    "%y %m %d",
]


def looks_like_date(text: str) -> bool:
    """Whether the text is a date in some known spelling."""
    return bool(re.search(r"\d", text)) and any(
        reading.notna().all() for reading in _readings(pd.Series([text]))
    )


def parse_dates(cells: pd.Series, day_first: bool | None, daily: bool) -> pd.Series:
    """The calendar days of cells that are indexed by line number. Times of day are ignored.

    `daily` says that they should be consecutive days, which usually tells day from month.
    """
    readings = _readings(cells, day_first)
    complete = [reading for reading in readings if reading.notna().all()]
    if not complete:
        line = max(readings, key=pd.Series.count).isna().idxmax()
        cause = "is not a date like the others."
        if not cells[line]:
            raise ValueError(f"line {line} has no date. Fill any merged cells.")
        if re.fullmatch(r"[2-6]\d{4}(\.\d*)?", cells[line]):
            cause = "looks like a spreadsheet's count of days. Format that column as dates."
        raise ValueError(f"line {line}: {cells[line]!r:.60} {cause}")
    if daily and len(complete) > 1:
        # Read the wrong way round, consecutive days would lie months apart.
        close = [r for r in complete if r.drop_duplicates().sort_values().diff().max().days <= 10]
        complete = close or complete
    for other in complete[1:]:
        if (differs := other != complete[0]).any():
            line = differs.idxmax()
            raise ValueError(
                f"line {line}: {cells[line]!r} may be {complete[0][line]:%Y-%m-%d} or "
                f"{other[line]:%Y-%m-%d}. Set the option day_first, or write year-month-day."
            )
    return complete[0]


def shift_to_utc(cells: pd.Series) -> pd.Series:
    """The days to add to each cell's date, if it ends in a time and an offset such as +05:30."""
    hour, minute, sign, hours, minutes = cells.str.extract(_TIME_AND_OFFSET).T.to_numpy(object)
    local, offset = (
        60 * a.astype(float) + b.astype(float) for a, b in [(hour, minute), (hours, minutes)]
    )
    days = (local - np.where(sign == "-", -offset, offset)) // (24 * 60)
    return pd.Series(pd.to_timedelta(np.nan_to_num(days), "D"), cells.index)


def _readings(cells: pd.Series, day_first: bool | None = None) -> list[pd.Series]:
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct, dtype=str).str.replace("\xa0", " ")
    for unneeded in (_TIME_OF_DAY, _WEEKDAY, r"(?i)(?<=\d)(?:st|nd|rd|th)\b|(?<=\bSep)t\b"):
        text = text.str.replace(unneeded, "", regex=True)
    text = text.str.replace(r"[-/., ]+", " ", regex=True).str.strip()
    text = text.where(text.str.contains(r"\d"))  # pandas would read "now" and "today"
    ruled_out = () if day_first is None else ("%m %d" if day_first else "%d %m", "%y")
    readings = []
    for spelling in (x for x in _FORMATS if not x.startswith(ruled_out)):
        candidates = text.where(text.str.len() == 8) if spelling == "%Y%m%d" else text
        days = pd.to_datetime(candidates, format=spelling, errors="coerce")
        readings.append(days.iloc[codes].set_axis(cells.index))
    return readings
