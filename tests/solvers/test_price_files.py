"""Price histories. The small files here are synthetic."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxtensor import solvers as js

PRICES = pd.DataFrame(
    {"NA": [1200.5, 1210.25, 1190.0, 1195.5], "Caf\u00e9": [np.nan, 20.125, 20.5, 21.0]},
    index=pd.to_datetime(["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02"]),
)
WIDE = PRICES.to_csv(index_label="Date")
LONG = PRICES.rename_axis("Date").melt(var_name="Name", value_name="Close", ignore_index=False)
FIELDS = pd.concat({"Close": PRICES, "Volume": 7 * PRICES}, axis=1, names=["Price", "Ticker"])
FIELDS = FIELDS.rename_axis("Date")


def read(tmp_path, content, **options):
    path = tmp_path / "prices.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return js.read_prices(path, **options)


def workbook(frame):
    file = io.BytesIO()
    frame.to_excel(file)
    return file.getvalue()


def joined(spelling):
    return FIELDS.set_axis([spelling.format(*pair) for pair in FIELDS], axis=1)


SAME = {
    "wide": WIDE,
    "unnamed dates": PRICES.to_csv(),
    "long": LONG.dropna().assign(Open=1.0).to_csv(),
    "long, upper case": LONG.rename(columns=str.upper).to_csv(),
    "yfinance": FIELDS.to_csv(),
    "yfinance by ticker": FIELDS.swaplevel(axis=1).to_csv(),
    "adjusted": LONG.assign(
        **{"Adj Close": LONG.Close / 2, "Close": LONG.Close * [9, 9, 1, 1, 9, 9, 1, 1]}
    ).to_csv(),
    "newest first": PRICES[::-1].to_csv(),
    "byte-order mark": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.encode("utf-16"),
    "windows line ends": WIDE.replace("\n", "\r\n"),
    "gzip": gzip.compress(WIDE.encode()),
    "decimal commas": PRICES.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "tabs": PRICES.to_csv(sep="\t", date_format="%m/%d/%Y", na_rep="#N/A"),
    "thousands": PRICES.to_csv(float_format="${:,}".format, date_format="%b %d, %Y"),
    "time zones": PRICES.tz_localize("Asia/Tokyo").to_csv(),
    "trailing separators": WIDE.replace("\n", ",\n").replace(",\n", "\n", 1),
    "weekdays": PRICES.to_csv(sep=";", date_format="%A, %d %B %Y"),
    "title and empty rows": "Daily closes,,\n\n" + WIDE + ",,\n",
    "titles with commas": "Closes, 2024\nExported,2024-02-05,\nIn EUR, USD, GBP, JPY\n" + WIDE,
    "titles above yfinance": "Source,made up,,,\n" + FIELDS.to_csv(),
    "yfinance, merged cells": workbook(FIELDS),
    "yfinance by ticker, merged cells": workbook(
        FIELDS.swaplevel(axis=1).sort_index(axis=1, ascending=False)
    ),
    "field, then ticker": joined("{0}_{1}").to_csv(),
    "ticker, then field": joined("{1}.{0}").to_csv(),
    "pairs": joined("('{0}', '{1}')").to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_prices(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, SAME[form]), PRICES, check_index_type=False)


@pytest.mark.parametrize("frame", [PRICES, LONG.reset_index(), FIELDS])
def test_a_dataframe_is_read_like_a_file(frame):
    pd.testing.assert_frame_equal(js.read_prices(frame), PRICES, check_index_type=False)


def test_options_settle_what_is_ambiguous(tmp_path):
    text = "Date;A\n01/02/24;1,234\n02/02/24;1,235\n01/03/24;1,236\n03/02/24;1,237\n"
    with pytest.raises(ValueError, match="option day_first"):
        read(tmp_path, text)
    with pytest.raises(ValueError, match="option decimal"):
        read(tmp_path, text, day_first=True)
    with pytest.warns(UserWarning, match="27 days before 2024-03-01"):
        prices = read(tmp_path, text, day_first=True, decimal=",")
    assert list(prices.A) == [1.234, 1.235, 1.237, 1.236]
    with pytest.raises(TypeError, match="Did you mean 'day_first'"):
        read(tmp_path, text, dayfirst=True)


def test_a_workbook_with_several_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        (2 * PRICES).to_excel(book, sheet_name="Old")
        PRICES.to_excel(book, sheet_name="New", startrow=2, startcol=1)
    with pytest.raises(ValueError, match=r"sheets 'Old', 'New'\. .* option sheet"):
        js.read_prices(tmp_path / "book.xlsx")
    found = js.read_prices(tmp_path / "book.xlsx", sheet="new")
    pd.testing.assert_frame_equal(found, PRICES, check_index_type=False)


def test_a_footnote_is_reported_and_passed_over(tmp_path):
    with pytest.warns(UserWarning, match="line 6 is taken for a note"):
        assert len(read(tmp_path, WIDE + "Source: made up")) == 4


def test_a_table_beyond_the_limit_is_refused_before_it_is_parsed(tmp_path):
    with pytest.raises(ValueError, match="more cells than the limit of 30,000,000"):
        read(tmp_path, gzip.compress(b"1,2,3\n" * 10_000_001, 1))


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert list(read(tmp_path, WIDE.encode("cp1252"))) == list(PRICES)


@pytest.mark.parametrize(
    "header",
    ["Close,Open,High,Volume", "Close,High", "Close Price,Open Price", "Last,Day High,Volume"],
)
def test_one_stock_with_many_fields_is_one_asset(tmp_path, header):
    close, *others = header.split(",")
    text = pd.DataFrame({**dict.fromkeys(others, 1), close: PRICES["NA"]}).to_csv()
    assert read(tmp_path, text).to_dict("list") == {"prices": list(PRICES["NA"])}


@pytest.mark.parametrize("names", [["LOW", "OPEN"], ["A Close", "B Close"]])
def test_assets_may_have_names_like_fields(names):
    assert list(js.read_prices(PRICES.set_axis(names, axis=1))) == names


def test_joined_names_tell_a_field_from_a_ticker_that_is_spelled_like_one():
    columns = {"LOW Open": 1, "LOW Adj Close": [5, 6, 7, 8], "OPEN Adj Close": [2, 3, 4, 5]}
    found = js.read_prices(pd.DataFrame(columns, PRICES.index))
    assert found.iloc[-1].to_dict() == {"LOW": 8, "OPEN": 5}


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_that_counts_rows_is_no_asset(order):
    frame = pd.DataFrame({"No": range(1, 13), "A": 2.5}, pd.bdate_range("2024-01-15", periods=12))
    with pytest.raises(ValueError, match="column 'No' only counts the rows"):
        js.read_prices(frame[::order])
    assert list(js.read_prices(frame[::order], ["A"])) == ["A"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FIELDS, "several fields.*read_prices"),
        (FIELDS.xs("NA", axis=1, level=1), "several fields"),
        (PRICES.reset_index(), "more than a table of numbers.*read_prices"),
        (PRICES.iloc[[0, 1, 2, 2, 3]], "each once"),
        (PRICES.set_axis(pd.date_range("2024-01-05", periods=4, freq="W")), "7 days apart"),
        (PRICES.set_axis(pd.date_range("2024-01-05", periods=4, freq="6h")), "0.25 days apart"),
    ],
)
def test_a_market_refuses_a_dataframe_that_is_not_one_price_a_day(frame, message):
    with pytest.raises(ValueError, match=message):
        js.BlackScholes.from_history(frame, 0.04)


def test_a_three_for_two_split_is_reported_with_its_day():
    prices = PRICES[["NA"]].div([1, 1, 1.5, 1.5], axis=0).tz_localize("Asia/Tokyo")
    with pytest.warns(UserWarning, match="stock split.* -34%, in NA on 2024-02-01"):
        js.BlackScholes.from_history(prices, 0.04)


@pytest.mark.parametrize("form", ["wide", "long", "yfinance"])
def test_tickers_pick_and_order_assets(tmp_path, form):
    assert list(read(tmp_path, SAME[form], tickers=["caf\u00e9", "NA"])) == ["Caf\u00e9", "NA"]
    with pytest.raises(ValueError, match=r"no ticker 'NAA'\. Did you mean 'NA'"):
        read(tmp_path, SAME[form], tickers=["NAA"])


def test_an_exact_copy_of_a_line_counts_once_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="the first is line 6"):
        assert len(read(tmp_path, WIDE + WIDE.splitlines()[-1])) == 4


def test_a_long_hole_in_the_dates_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="30 days before 2024-03-02"):
        read(tmp_path, WIDE.replace("02-02", "03-02"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04", "workbook"),
        (b"PK\x03\x04xl/workbook.xml", "damaged workbook"),
        ("Date,A\n45321,1\n45322,2\n", "count of days"),
        (WIDE.replace("20.5", "1e999"), "is not a number"),
        ("Date,A\n", "no rows"),
        (WIDE.split("\n", 1)[1], "no header"),
        ("A,B\n1.5,2\n2.5,3\n", "no column of dates"),
        (WIDE.replace("20.5", "twenty"), "line 4, column Caf\u00e9: 'twenty' is not a number"),
        (WIDE.replace("20.5", "-20.5"), "line 4, column Caf\u00e9: price -20.5 is not positive"),
        (WIDE.replace("20.5", "20,5"), "line 4 has 4 fields"),
        (WIDE.replace("02-01", "02-31"), "line 4: '2024-02-31' is not a date"),
        (WIDE.replace("02-01", "01-31"), "line 4 gives a second, different price"),
        (WIDE.replace("Caf\u00e9", "NA"), "two columns named 'NA'"),
        ("Date,A\n01/02/2024,1\n01/03/2024,2\n02/03/2024,3\n", "may be 2024-02-01 or 2024-01-02"),
        ("Date;A\n2024-01-02;1,234\n2024-01-03;1,235\n", "decimal mark or a thousands separator"),
        ("Date,A\n2024-01-05,1\n2024-01-12,2\n2024-01-19,3\n", "7 days apart"),
        (LONG.rename(columns={"Close": "Open"}).to_csv(), "none named Close"),
        (FIELDS.droplevel(1, axis=1).to_csv(), "two columns named 'Close'"),
        (joined("{0}_{1}").assign(B=1).to_csv(), "column 'B' does not name a field"),
        (FIELDS.rename(columns={"Volume": "Adj Close"}).iloc[:, :3].to_csv(), "no adj"),
        (workbook(LONG.set_index("Name", append=True).sort_index()), "line 3 has no date"),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,  # it holds the time
)
def test_a_bad_file_names_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"prices\.csv: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "shape", "last_apple"),
    [
        ("prices_long_dow_2017.csv", (251, 31), 169.23),
        ("prices_wide_20_pypfopt.csv", (7126, 20), 172.440002),
        ("prices_wide_sp500_2023q4.csv", (61, 501), 190.91365),
        ("prices_yf_price_first.csv", (1677, 5), 121.80748),
    ],
)
def test_real_files(shared_data, name, shape, last_apple):
    prices = js.read_prices(shared_data / "market" / name)
    assert prices.shape == shape
    assert prices["AAPL"].iloc[-1] == pytest.approx(last_apple)
