"""Columns of dates, read in one spelling throughout and never by guessing day from month."""

import re

import pandas as pd

_TIME_OF_DAY = r"[T ]+\d{1,2}:\d{2}.*$"
_FORMATS = [
    *["%Y %m %d", "%Y%m%d", "%Y %b %d"],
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


def parse_dates(cells: pd.Series) -> pd.Series:
    """The calendar days of cells that are indexed by line number. Times of day are ignored."""
    readings = _readings(cells)
    complete = [reading for reading in readings if reading.notna().all()]
    if not complete:
        line = max(readings, key=pd.Series.count).isna().idxmax()
        raise ValueError(f"line {line}: {cells[line]!r} is not a date like the others.")
    if len(complete) > 1:
        # Read the wrong way round, consecutive days would lie months apart.
        daily = [r for r in complete if r.drop_duplicates().sort_values().diff().max().days <= 10]
        complete = daily or complete
    for other in complete[1:]:
        if (differs := other != complete[0]).any():
            line = differs.idxmax()
            raise ValueError(
                f"line {line}: {cells[line]!r} may be {complete[0][line]:%Y-%m-%d} or "
                f"{other[line]:%Y-%m-%d}. Write the dates as year-month-day."
            )
    return complete[0]


def _readings(cells: pd.Series) -> list[pd.Series]:
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct, dtype=str).str.replace(_TIME_OF_DAY, "", regex=True)
    text = text.str.replace(r"[-/., ]+", " ", regex=True).str.strip()
    readings = []
    for spelling in _FORMATS:
        candidates = text.where(text.str.len() == 8) if spelling == "%Y%m%d" else text
        days = pd.to_datetime(candidates, format=spelling, errors="coerce")
        readings.append(days.iloc[codes].set_axis(cells.index))
    return readings
