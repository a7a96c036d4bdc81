"""Parquet, zip, xls, folders and lists of files. The prices are synthetic."""

import datetime
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from pyarrow import parquet

from jaxtensor import solvers as js
from jaxtensor.solvers.files.spec import read_spec

DAYS = pd.bdate_range("2024-01-15", periods=4)
PRICES = pd.DataFrame({"BRK.A": [10.5, 11, 12.25, 12], "BRK.B": [np.nan, 20, 21, 20.5]}, DAYS)


def assert_same(found, expected=PRICES):
    pd.testing.assert_frame_equal(
        found, expected, check_index_type=False, check_freq=False, check_column_type=False
    )


def one_each():
    for name, prices in PRICES.items():
        yield (
            f"{name}.csv",
            pd.DataFrame({"Close": prices, "Volume": 5}).dropna().to_csv(index_label="Date"),
        )


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in members:
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize(
    "frame",
    [
        PRICES,
        pd.concat({"Close": PRICES, "Volume": PRICES * 7}, axis=1),
        PRICES.rename_axis("date")
        .melt(var_name="ticker", value_name="close", ignore_index=False)
        .reset_index(),
    ],
    ids=["wide", "yfinance", "long"],
)
def test_parquet(tmp_path, frame):
    frame.to_parquet(tmp_path / "prices")
    assert_same(js.read_prices(tmp_path / "prices"))


def test_a_folder_a_list_and_a_zip_of_one_file_for_each_ticker(tmp_path):
    (folder := tmp_path / "prices").mkdir()
    for name, text in [*one_each(), (".DS_Store", "")]:
        (folder / name).write_text(text)
    assert_same(js.read_prices(folder))
    assert_same(js.read_prices(sorted(folder.glob("*.csv"))[::-1]), PRICES.iloc[:, ::-1])
    assert_same(
        js.read_prices(zipped(tmp_path / "a.zip", [*one_each(), ("__MACOSX/._a.csv", "x")]))
    )
    terms = "\nrate=0.0\n[contract]\npayoff='max-put'\nstrike=10\nmaturity=1"
    for history in ("'prices'", "['prices/BRK.A.csv', 'prices/BRK.B.csv']"):
        (tmp_path / "s.toml").write_text(f"[market]\nhistory={history}{terms}")
        with pytest.warns(UserWarning, match="Gaps"):
            assert read_spec(tmp_path / "s.toml").assets == list(PRICES)
    (folder / "BRK.B.csv").write_text("Date,Close\n2024-01-15,x\n")
    with pytest.raises(ValueError, match=r"BRK\.B\.csv: line 2"):
        js.read_prices(folder)


def test_a_zip_of_several_chains_needs_a_choice(tmp_path):
    chains = [(f"in/{k}.csv", f"strike,T,type,bid,ask\n{k},1,call,1,2\n") for k in (90, 95)]
    assert js.read_chain(zipped(tmp_path / "a.zip", chains[:1])).chain.strike == 90
    with pytest.raises(ValueError, match=r"'90\.csv', '95\.csv'.*option sheet"):
        js.read_chain(zipped(tmp_path / "a.zip", chains))
    assert js.read_chain(tmp_path / "a.zip", sheet="95.csv").chain.strike == 95


def test_xls_keeps_its_dates_and_percentages(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    cells = [
        ("Strike", 90, "0"),
        ("Expiry", datetime.date(2025, 1, 14), "D-MMM-YY"),
        ("Vol (%)", 0.2, "0%"),
    ]
    for k, (header, value, shown) in enumerate(cells):
        sheet.write(0, k, header)
        sheet.write(1, k, value, xlwt.easyxf(num_format_str=shown))
    book.save(tmp_path / "q.xls")
    quotes = js.read_quotes(tmp_path / "q.xls", spot=100, rate=0, date=DAYS[0]).quotes
    np.testing.assert_allclose(
        [quotes.strike, quotes.maturity, quotes.volatility], [[90], [1], [0.2]]
    )


def test_a_zip_that_would_unpack_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.csv", "w") as file,
    ):
        for _ in range(513):
            file.write(bytes(2**20))
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match="more than the limit of 512 MB"):
        js.read_prices(tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda: pa.array(np.zeros(30_000_001, bool)), "more cells than the limit"),
        (
            lambda: pa.DictionaryArray.from_arrays(np.zeros(2**16, np.int32), ["x" * 2**16]),
            "limit of 512 MB",
        ),
    ],
    ids=["rows", "a repeated text"],
)
def test_a_small_parquet_file_that_would_unpack_past_the_limit(tmp_path, column, message):
    parquet.write_table(pa.table({"a": column()}), tmp_path / "a", store_schema=False)
    assert (tmp_path / "a").stat().st_size < 1e6
    with pytest.raises(ValueError, match=message):
        js.read_prices(tmp_path / "a")


def test_what_is_no_table_says_what_it_is(tmp_path):
    with zipfile.ZipFile(binary := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.bin", "")
    for data, message in [
        (b"<html><table>", "HTML"),
        (b"PAR1 x PAR1", "damaged Parquet"),
        (binary.getvalue(), "xlsb"),
    ]:
        (tmp_path / "a.xls").write_bytes(data)
        with pytest.raises(ValueError, match=message):
            js.read_prices(tmp_path / "a.xls")
