"""Each real file, saved again as people do, gives the clean file's result."""

import csv
import datetime
import gzip
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxtensor import solvers as js

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NUMBER, DAY = re.compile(r"-?\d+\.?\d*(e-?\d+)?"), re.compile(r"\d{4}-\d\d-\d\d")
MOST_ROWS = 150  # of a file; the slow tier takes them all


def prices(source):
    table = js.read_prices(source)
    return {f"{day:%F} {name.upper()}": x for (day, name), x in table.stack().dropna().items()}


def by_row(table):
    """Numbers by place, with the rows in a fixed order."""
    values = np.nan_to_num(np.asarray(table, float), nan=-1)
    return dict(enumerate(values[np.lexsort(values.round(9).T)].ravel()))


def chain(source):
    file = js.read_chain(source)
    table = file.table.assign(years=(file.table.expiry - pd.Timestamp(file.date)).dt.days)
    found = by_row(table[["years", "strike", "call", "bid", "ask", "used"]])
    return found | {"american": file.chain.american, "spot": np.sum(file.chain.spot) or 0}


def surface(source):
    file = js.read_quotes(source)
    names = ("strike", "maturity", "rate", "volatility")
    return by_row(np.column_stack([getattr(file.quotes, x) for x in names])) | {"spot": file.spot}


def spreads(source):
    file = js.read_spreads(source, 10)
    return by_row(file.spreads) | {x.upper(): file.terms["recovery"] for x in file.tickers}


def tranches(source):
    file = js.read_tranche_quotes(source)
    return by_row(np.column_stack(file[:3])) | file.terms


FILES = {  # each with its reader and the rows down to its header
    "prices_long_dow_2017.csv": (prices, 1),
    "prices_wide_20_pypfopt.csv": (prices, 1),
    "prices_yf_price_first.csv": (prices, 3),
    "prices_wide_sp500_2023q4.csv": (prices, 1),
    "chain_cboe_spx_2023-09-14.csv": (chain, 4),
    "chain_cboe_spy_2023-09-14.csv": (chain, 4),
    "chain_yfinance_aapl_puts_2024-03-13.csv": (chain, 1),
    "dax_2002-07-05_surface.csv": (surface, 1),
    "CDX_NA_IG_S7_SPREADS.csv": (spreads, 1),
    "itraxx_europe_2007-01-31.csv": (tranches, 1),
}


def saved(rows, cell=str, delimiter=",", encoding="utf-8"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([map(cell, row) for row in rows])
    return text.getvalue().encode(encoding)


def decimal_comma(cell):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", cell)


def grouped(cell):
    return re.sub(r"^\d{4,}(?=\.\d+$|$)", lambda whole: f"{int(whole[0]):,}", cell)


def dated(spelling):
    return lambda x: f"{datetime.date.fromisoformat(x):{spelling}}" if DAY.fullmatch(x) else x


def workbook(rows):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    for row in rows:
        typed = (float(x) if NUMBER.fullmatch(x) else x or None for x in row)
        sheet.append(
            [datetime.date.fromisoformat(x) if DAY.fullmatch(str(x)) else x for x in typed]
        )
    book.save(file)
    return file.getvalue()


def forms(rows, head):
    titled = [["R\u00e9sum\u00e9 of the desk's data"], [], *rows, [], [""] * len(rows[-1])]
    return {
        "byte-order mark": saved(rows, encoding="utf-8-sig"),
        "UTF-16 and tabs": saved(rows, delimiter="\t", encoding="utf-16"),
        "code page, title and empty rows": saved(titled, encoding="cp1252"),
        "decimal commas": saved(rows, decimal_comma, ";"),
        "upper case": saved(rows, str.upper),
        "lower case": saved(rows, str.lower),
        "day first": saved(rows, dated("%d.%m.%Y")),
        "month first": saved(rows, dated("%m/%d/%Y")),
        "month names": saved(rows, dated("%d-%b-%y")),
        "newest first": saved(rows[:head] + rows[: head - 1 : -1]),
        "thousands": saved(rows, grouped),
        "gzip": gzip.compress(saved(rows), 1),
        "xlsx": workbook(rows),
    }


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FILES)
def test_a_resaved_file_gives_the_same_result(name, whole, shared_data, tmp_path):
    (read, head), path = FILES[name], tmp_path / "resaved"
    with (shared_data / "market" / name).open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    rows = rows if whole else [row[:30] for row in rows[:head] + rows[head:][-MOST_ROWS:]]
    path.write_bytes(saved(rows))
    clean = read(shared_data / "market" / name if whole else path)
    for form, data in forms(rows, head).items():
        path.write_bytes(data)
        found = read(path)
        assert found.keys() == clean.keys(), form
        np.testing.assert_allclose(
            [found[k] for k in clean], list(clean.values()), 1e-14, 0, True, form
        )
