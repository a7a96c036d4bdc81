"""A known history and a known chain, written in seeded random ways, are read right or refused."""

import datetime
import re

import exact
import numpy as np
import pandas as pd
import pytest

from jaxtensor import solvers as js

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TODAY = datetime.date(2025, 3, 17)
SPELLINGS = {
    "date": "date|trade date|quote date|data date|as of date",
    "expiry": "expiry|expiration|exp date|expiration date|maturity|expire date|expiry dt",
    "strike": "strike|strike price|strike px|exercise price|strike prc",
    "type": "type|option type|call put|put call|cp flag|right|gattung",
    "symbol": "symbol|contract|instrument|option id|description",
    "bid": "bid|bid price|best bid|bid px|last bid",
    "ask": "ask|ask price|best offer|ask px|offer",
    "spot": "spot|underlying price|underlying last|stock price|undl px",
    "volatility": "iv|implied volatility|imp vol|mid iv|impl volatility",
}
CLUTTER = [
    "bid size",
    "ask size",
    "volume",
    "open interest",
    "strike distance",
    "delta",
    "hist vol",
]
FIELDS = [  # open, high, low, close and volume; the vocabulary lacks the last three languages
    ["Open", "High", "Low", "Close", "Volume"],
    ["px open", "px high", "px low", "px last", "px volume"],
    ["Apertura", "Máximo", "Mínimo", "Cierre", "Volumen"],
    ["开盘", "最高", "最低", "收盘", "成交量"],
    ["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"],
    ["Nyitó", "Legmagasabb", "Legalacsonyabb", "Záró", "Forgalom"],
    ["Pembukaan", "Tertinggi", "Terendah", "Terakhir", "Jumlah"],
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def style_of(rng):
    """One way to write the words of a header."""
    joint, case = pick(rng, [" ", "_", "", ".", "-"]), pick(rng, [str.lower, str.upper, str.title])
    frame = pick(rng, ["{}", "{}", "[{}]", "<{}>", "CF_{}", "acme.{}", " {}:"])
    return lambda words: frame.format(joint.join(map(case, words.split())))


def saved(rng, table, path, **options):
    form = pick(rng, ["commas", "commas", "semicolons", "tabs", "parquet"])
    if form == "parquet" and table.columns.is_unique and not options:
        table.to_parquet(path, index=False)
        return path
    marks = {"semicolons": {"sep": ";", "decimal": ","}, "tabs": {"sep": "\t"}}.get(form, {})
    dates = pick(rng, ["%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"])
    table.to_csv(path, index=False, date_format=dates, **marks, **options)
    return path


def share_read(cases, tmp_path):
    read = []
    for seed in range(100):
        (folder := tmp_path / str(seed)).mkdir()
        try:
            cases(np.random.default_rng(seed), folder)
            read.append(True)
        except ValueError as error:
            assert re.search("Set the option|with the option|Give the", str(error)), (seed, error)
            read.append(False)
        except AssertionError as error:
            raise AssertionError(f"Seed {seed} was misread.") from error
    return np.mean(read)


def bars(rng, days):
    gaps, moves = rng.uniform(0.005, 0.03) * rng.normal(size=(2, len(days))) * [[0.3], [1]]
    close = rng.uniform(20, 900) * np.exp(np.cumsum(gaps + moves))
    ends, wicks = [close / np.exp(moves), close], 1 + moves.std() * rng.random((2, len(days)))
    prices = [ends[0], np.max(ends, 0) * wicks[0], np.min(ends, 0) / wicks[1], close]
    return pd.DataFrame(
        dict(enumerate([*np.round(prices, 2), rng.lognormal(13, 0.4, len(days)).astype(int)])), days
    )


def history_case(rng, folder):
    days, style = pd.bdate_range(end=TODAY, periods=rng.integers(30, 90)), style_of(rng)
    layout = pick(rng, ["one", "long", "wide", "pairs", "folder"])
    stocks = {
        name: bars(rng, days)
        for name in ["QZX", "WVB", "YYK", "JJU"][: 1 if layout == "one" else rng.integers(2, 5)]
    }
    truth = pd.DataFrame({name: table[3] for name, table in stocks.items()})
    names, step = dict(enumerate(map(style, pick(rng, FIELDS)))), pick(rng, [1, -1])
    kept = [k for k in rng.permutation(5) if k in (1, 2, 3) or rng.random() < 0.7]
    date = style(pick(rng, ["date", "trade date", "fecha", "päivä"]))
    tables = {
        name: x[kept].rename(columns=names).rename_axis(date).reset_index()[::step]
        for name, x in stocks.items()
    }
    source = folder / "QZX.csv"
    if layout == "long":
        ticker = style(pick(rng, ["ticker", "symbol", "kode"]))
        table = pd.concat([x.assign(**{ticker: name}) for name, x in tables.items()])
        saved(rng, table[rng.permutation(table.columns)], source)
    elif layout == "wide":
        saved(rng, truth.rename_axis(date).reset_index()[::step], source)
    elif layout == "pairs":
        truth.iloc[: rng.integers(5), 1] = np.nan
        pairs = [
            x.dropna().reset_index().set_axis([f"{name} US Equity", ""], axis=1)
            for name, x in truth.items()
        ]
        saved(rng, pd.concat(pairs, axis=1), source, header=True)
    else:
        for name, table in tables.items():
            saved(rng, table, folder / f"{name}.csv")
        source = source if layout == "one" else folder
    found = js.read_prices(source)
    found = found.rename(columns={"acme": "QZX"})  # as in IBM.Close
    assert set(found) == set(truth) and list(found.index) == list(days)
    np.testing.assert_allclose(found[truth.columns], truth)


def chain_case(rng, folder):
    spot, vol, style = pick(rng, [40.0, 100.0, 4500.0]), rng.uniform(0.12, 0.7), style_of(rng)
    lives = np.sort(rng.choice(np.arange(8, pick(rng, [50, 700])), 2, replace=False))
    terms = [lives, spot * np.linspace(0.8, 1.2, 9).round(2), [1, -1]]
    days, strike, sign = pd.MultiIndex.from_product(terms).to_frame().to_numpy().T
    vols = (vol * (strike / spot) ** -0.3).round(4)
    mid = exact.black_scholes(sign, spot, strike, 0.04, 0, vols, days / 365)
    truth = {"bid": np.maximum(mid - spot / 2000, 0).round(2), "ask": (mid + spot / 2000).round(2)}
    expiry = pd.Timestamp(TODAY) + pd.to_timedelta(days, "D")

    layout, unit = (
        pick(rng, ["long", "sides", "twice", "symbols"]),
        pick(rng, ["cash"] * 3 + ["coins", "vols", "iv"]),
    )
    quotes = {
        "cash": truth,
        "coins": {side: x / spot for side, x in truth.items()},
        "vols": {"bid": vols - 0.002, "ask": vols + 0.002},
        "iv": {"volatility": vols * pick(rng, [1, 100])},
    }[unit]
    name = {role: pick(rng, words.split("|")) for role, words in SPELLINGS.items()}
    shared = {name["date"]: pd.Timestamp(TODAY), name["spot"]: spot}
    if layout == "symbols":
        form = pick(
            rng,
            [
                "XSP{0:%y%m%d}{1}{3:08.0f}",
                "XSP|{0:%Y%m%d}|{2:.2f}{1}",
                "XSP {0:%m/%d/%y} {1}{2:g} Index",
            ],
        )
        rows = zip(expiry, np.where(sign > 0, "C", "P"), strike, 1000 * strike, strict=True)
        shared[name["symbol"]] = [form.format(*row) for row in rows]
    else:
        times = pick(
            rng,
            [(name["expiry"], expiry)] * 2
            + [(name["expiry"], days), ("dte", days), (name["expiry"], days / 365)],
        )
        shared |= {name["strike"]: strike * pick(rng, [1] * 5 + [1000]), times[0]: times[1]}
    if layout == "long":
        shared[name["type"]] = np.where(
            sign > 0, *pick(rng, [("C", "P"), ("call", "put"), ("CE", "PE")])
        )
    own = {name[role]: x for role, x in quotes.items()}
    own |= {words: rng.integers(1, 900, len(mid)) for words in CLUTTER if rng.random() < 0.3}
    shared, own = pd.DataFrame(shared, range(len(mid))), pd.DataFrame(own)
    if layout in ("sides", "twice"):
        labels = (
            pick(rng, [("call {}", "put {}"), ("c {}", "p {}"), ("{} call", "{} put")])
            if layout == "sides"
            else ["{}"] * 2
        )
        parts = [own[k::2].rename(columns=labels[k].format) for k in (0, 1)]
        parts = [parts[0], shared[::2], parts[1]][:: pick(rng, [1, -1])]
        table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    else:
        table = pd.concat([shared, own], axis=1).sample(frac=1, random_state=rng)
    if layout != "twice":
        table = table.iloc[:, rng.permutation(table.shape[1])]
    path = saved(rng, table.rename(columns=style), folder / "chain.csv")

    if unit in ("vols", "iv"):
        file = js.read_quotes(path, rate=0.04)
        found = np.array([file.quotes.maturity, file.quotes.strike, file.quotes.volatility])
        assert file.spot == spot
        expected = [days / 365, strike, vols]
    else:
        chain = js.read_chain(path).chain
        found = np.array(
            [
                chain.maturity,
                chain.strike,
                np.where(chain.kind == "call", 1, -1),
                chain.bid,
                chain.ask,
            ]
        )
        assert not chain.american and np.allclose(chain.spot, spot)
        expected = [days / 365, strike, sign, truth["bid"], truth["ask"]]
    in_order = (np.array(x)[:, np.lexsort(np.round(x, 6)[:3])] for x in (found, expected))
    np.testing.assert_allclose(*in_order, 1e-6)


@pytest.mark.parametrize("cases", [history_case, chain_case])
def test_nine_in_ten_are_read_and_none_is_misread(cases, tmp_path):
    assert share_read(cases, tmp_path) >= 0.9
