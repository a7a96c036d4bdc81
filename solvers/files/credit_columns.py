"""What the files of spreads and of tranche quotes share: units, days and refusals by line."""

import datetime
import re
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from .columns import Columns, header_row
from .dates import holds_dates
from .options import day_of
from .sheets import Sheet
from .tables import ENOUGH, on_one_day, sample
from .vocabulary import FRACTIONS, TIMES, Vocabulary

_LABELS = ("ticker", "sector", "date", "tranche")


class CreditColumns(Columns):
    """The `body` shrinks to the rows that are used."""

    @classmethod
    def of_day(
        cls, sheet: Sheet, vocabulary: Vocabulary, is_quote: Callable[[str], Any], date: Any
    ) -> Self:
        """One day's rows. `is_quote` knows the headers that the vocabulary does not."""
        header = header_row(sheet, lambda cell: is_quote(cell) or vocabulary.match(cell))
        table = cls.below(sheet, header, vocabulary)
        if table.body.empty:
            raise ValueError("has no rows below its header.")
        table._keep_day(day_of(date))
        return table

    def _keep_day(self, date: datetime.date | None) -> None:
        dated = [
            k for k, x in enumerate(self.matches) if not x and holds_dates(sample(self.body[k]))
        ]
        if (
            (place := self.one("date")) is None
            and dated[:1] == [0]
            and self.body[0].duplicated().any()
        ):
            place = 0
        if place is not None and self.body[place].nunique() > 1:
            days = self.table.dates(self.cells(place, "date"))
            self.body = self.body[on_one_day(days, days.index, date)]
        elif place is not None:
            self.cells(place, "date")

    def numbers(
        self, place: int, role: str, unit: str, *, blank: float | None = None, most: float = np.inf
    ) -> np.ndarray:
        """As fractions or years. A cell, the option `units` or the header may name the `unit`.

        Without one, numbers that are mostly above `most` are percentages.
        """
        header, sheet = self.headers[place], self.table.sheet
        units = TIMES if unit in TIMES else FRACTIONS
        given = (sheet.form.get("units") or {}).get(role)
        named = sheet.form.get("expiry_unit") if unit in TIMES else given
        named = named or self.vocabulary.unit(header, units)
        if not named and role == "upfront" and re.search(r"(?i)p(oin)?ts", header):
            named = "percent"
        # All the numbers together settle the decimal mark.
        others = [
            k for k, x in enumerate(self.matches) if x and x.role not in _LABELS and k != place
        ]
        cells = self.body[[place, *others]]
        values, divisors = self.table.amounts(
            cells, dict.fromkeys(cells, FRACTIONS | TIMES), strict=False
        )
        bare, divisors = values[place], divisors[place]
        if bare.isna().any():  # name the cell, if it is not blank
            self.table.amounts(
                self.cells(place, role)[bare.isna()].to_frame(header), {header: units}
            )
        if blank is None:
            self.refuse(bare.isna(), f"{header} is blank")
        if unit == "bp" and not named and (divisors == 100).any() and divisors.isna().any():
            cause = f"{header} is in percent here alone. If it is an upfront, give it a column"
            self.refuse(divisors == 100, f"{cause}; if not, set --unit {role}=bp")
        if (
            not named
            and divisors.isna().all()
            and len(bare) >= ENOUGH
            and bare.abs().median() > most
        ):
            named = "percent"
            sheet.warn(f"{header} is taken to be in percent, since it is above {most:g}.")
        self.cells(place, role)
        sheet.units[role] = "as in each cell" if divisors.notna().all() else named or unit
        return (bare / divisors.fillna(units[named or unit])).fillna(blank or 0).to_numpy()

    def refuse(self, faulty: Any, cause: str) -> None:
        if np.any(faulty):
            raise ValueError(f"line {self.body.index[np.argmax(faulty)]}: {cause}.")

    def text(self, role: str) -> pd.Series | None:
        return None if (place := self.one(role)) is None else self.cells(place, role)
