"""The names that vendors give to columns and units, for every reader.

A header is matched by its words, in any order. Words that belong to another role rule a match out,
so "bid size" is no bid. Unknown words, such as a vendor's prefix, only make it loose.
"""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

BASIS_POINT = 1e-4
# What a number in each unit is divided by.
FRACTIONS = {"fraction": 1, "percent": 100, "bp": 10_000}
TIMES = {"years": 1, "months": 12, "weeks": 365 / 7, "days": 365}
SUFFIXES = {"%": "percent", "bp": "bp", "bps": "bp"}
SUFFIXES |= {"y": "years", "m": "months", "w": "weeks", "d": "days"}
# The choices of the option `units`.
UNITS = {
    **dict.fromkeys(["volatility", "rate", "dividend", "recovery"], (*FRACTIONS,)),
    **dict.fromkeys(["spread", "upfront", "points"], (*FRACTIONS,)),
    "price": ("cash", "underlying", "volatility"),
    "strike": ("cash", "thousandths", "fraction", "percent"),
}

_ABBREVIATIONS = {
    "price": "prices px prc pr pric",
    "expiry": "expiration expirations expiries expire expires expir exp expn xpry maturity mat",
    "date": "dates dt datetime",
    "underlying": "underlyer underlier undl undly und ul undrlyg stk",
    "implied": "imp impl imply",
    "vol": "vols volt",
    "adjusted": "adj",
    "close": "closing cls",
    "ask": "offer asked",
    "mid": "midpoint middle",
    "strike": "strikes strk",
    "option": "options opt optn",
    "type": "typ tp",
    "ticker": "tckr",
    "symbol": "symb sym",
    "forward": "fwd",
    "dividend": "div",
    "settle": "settlement sttlm",
    "call": "calls ce",
    "put": "puts pe",
    "trade": "traded trading trad",
    "spread": "spreads",
    "attach": "attachment",
    "detach": "detachment",
    "percent": "pct",
    "bp": "bps",
    "years": "year yr yrs",
    "months": "month mo",
    "weeks": "week wk",
}
_OTHER_WORDS = """size sizes sz qty quantity amount count change chg chng net distance interest oi
    volume delta gamma vega theta rho prev previous prior yesterday open high low hist historical
    historic realized realised model theo theoretical exchange exch condition intrinsic extrinsic
    unix base compound corr correlation ratio log return returns target avg average min max"""
_CURRENCIES = "usd eur gbp jpy chf cad aud cny inr hkd"
_TIME_ZONES = "utc gmt edt est cdt cst cet cest"


def _folded(text: str) -> str:
    """Without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def alphanumeric(header: str) -> str:
    return re.sub("[^a-z0-9]", "", header.lower())


class Match(NamedTuple):
    """Of several columns for one role, that of least `rank` is used."""

    role: str
    side: str | None = None  # "call" or "put"
    rank: tuple[int, ...] = (0, 0, 0)


class Vocabulary:
    """Each role's phrases, the best first. In a phrase, a|b is either word.

    `neutral` words may come with any phrase, and unknown ones with those of the `loose` roles.
    """

    def __init__(
        self, roles: dict[str, str], neutral: str, loose: str = "", *, sides: bool = False
    ) -> None:
        self.roles, self._loose, self.sides = list(roles), set(loose.split()), sides
        self._neutral = set(f"{neutral} {_CURRENCIES} {_TIME_ZONES} of the in cf".split())
        self._phrases = [
            (role, place, frozenset(words))
            for role, text in roles.items()
            for place, phrase in enumerate(_folded(text).split(","))
            for words in itertools.product(*(part.split("|") for part in phrase.split()))
        ]
        known = self._neutral.union(_OTHER_WORDS.split(), *(words for *_, words in self._phrases))
        self._lexicon = {word: word for word in known | {*_ABBREVIATIONS}}
        self._lexicon |= {x: word for word, text in _ABBREVIATIONS.items() for x in text.split()}
        self.match = functools.lru_cache(4096)(self._match)

    def words(self, header: str) -> list[str]:
        text = re.sub(r"^\d\w?\. +", "", header[:100])  # a number in front, as in "4. close"
        text = _folded(text).replace("%", " percent ").replace("\u0131", "i")
        text = re.sub(r"(?i)basis[ _]?p(oin)?ts?", " bp ", text)
        tokens = re.findall(r"[^\W\d_]+|\d+", text)
        return [word for token in tokens for word in self._split(token)]

    def _split(self, token: str) -> list[str]:
        """Words run together, as in STRIKEPRICE and cBidPx."""
        if words := self._segmented(token.lower()):
            return words
        humps = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", token).lower().split()
        return [word for hump in humps for word in self._segmented(hump) or [hump]]

    def _segmented(self, token: str) -> list[str] | None:
        best: dict[int, list[str]] = {0: []}
        for end in range(1, len(token) + 1):
            for start in [k for k in best if k < end]:
                piece = token[start:end]
                is_side = self.sides and end == 1 and piece in "cp"
                if is_side or (piece in self._lexicon and len(piece) >= min(2, len(token))):
                    words = [*best[start], self._lexicon.get(piece, piece)]
                    best[end] = min(best.get(end, words), words, key=len)
        return best.get(len(token))

    def _match(self, header: str, prefix: frozenset[str] = frozenset()) -> Match | None:
        """The words of `prefix` are ignored."""
        words, side = set(self.words(header)) - prefix, None
        if self.sides:
            words = {{"c": "call", "p": "put"}.get(word, word) for word in words}
            if len(named := words & {"call", "put"}) == 1:
                side, words = min(named), words - named
        found = []
        for role, place, phrase in self._phrases:
            if phrase <= words:
                rest = {word for word in words - phrase if not (self.sides and word.isdigit())}
                unknown = rest - self._neutral
                is_letter = all(len(word) == 1 for word in phrase)
                if is_letter and (words - phrase - {*FRACTIONS, *TIMES} or side):
                    continue
                if not unknown or (role in self._loose and unknown.isdisjoint(self._lexicon)):
                    rank = (bool(unknown), place, len(rest) + ("eod" in rest))
                    found.append((bool(unknown), -len(phrase), rank, role))
        if not found:
            return Match("price", side, (1, 9, 0)) if side and not words - self._neutral else None
        *_, rank, role = min(found)
        return Match(role, side, rank)

    def prefix(self, headers: Iterable[str]) -> frozenset[str]:
        """Unknown words that most headers share, such as a vendor's or a table's name."""
        words = [set(self.words(header)) for header in headers]
        shared = (
            x for x in set[str]().union(*words) if sum(x in each for each in words) > len(words) / 2
        )
        return frozenset(x for x in shared if x not in self._lexicon and len(x) > 1)

    def is_known(self, word: str) -> bool:
        return word in self._lexicon

    def unit(self, header: str, units: Iterable[str]) -> str | None:
        words = self.words(header)
        return next((unit for unit in units if unit in words), None)


CHAIN = Vocabulary(
    {
        "strike": "strike, exercise|striking price, k, basispreis|行权价|执行价",
        "moneyness": "strike over|to spot, k s",
        "expiry": "expiry, expiry|ex date, exercise date, expiry time, time to expiry, t, "
        "years, years|months|weeks to expiry, texp|ttm|tte|yte|tau|tenor|term|months|weeks, "
        "verfall|到期日",
        "days": "days, dte|dtm, days to|until|left expiry, days left|remaining",
        "type": "type, call put, cp|pc, right|kind, call put flag|ind|indicator|type, "
        "cp|pc flag|ind, flag|side|class",
        "symbol": "contract|option symbol",
        "root": "root, root symbol",
        "ticker": "underlying symbol|ticker, ticker|symbol, act|ticker symbol",
        "bid": "bid",
        "ask": "ask",
        "price": "mid, price|premium, mark",
        "last": "settle, close, close price, last price, last, ltp, last sale, last trade price",
        "volatility": "iv|ivol|ivm, implied vol|volatility, mid|mark iv|vol|volatility, "
        "mid|mark implied vol|volatility, volatility|sigma, vol",
        "bid_volatility": "bid iv|ivol|vol|volatility, bid implied vol|volatility",
        "ask_volatility": "ask iv|ivol|vol|volatility, ask implied vol|volatility",
        "rate": "rate, zero|interest|riskfree|rf rate, risk free, risk free rate, r|rf|rfr|irate",
        "dividend": "dividend, dividend yield|rate, q",
        "forward": "forward, implied forward",
        "spot": "spot, underlying price|last|close|mid|value|spot, "
        "stock|index|spot price|close|level, underlying asset price, underlying, s, s 0",
        "spot_bid": "underlying bid",
        "spot_ask": "underlying ask",
        "exercise": "exercise, exercise style|type, style",
        "date": "date, quote|valuation|effective|data|pricing|snapshot|business|value date, "
        "as|asof date, asof, trade date, quote time|timestamp|readtime, timestamp, "
        "creation|snapshot time|timestamp",
        "traded": "last trade date, last trade time, last trade",
    },
    "price option contract best last close active quote eod percent years months weeks days x y",
    loose="strike expiry type bid ask volatility",
    sides=True,
)
SVI = Vocabulary(
    {
        "ticker": "ticker|symbol, underlying ticker|symbol, index|underlying|asset|name|root",
        **{name: f"{name}, svi|param|raw {name}" for name in "abm"},
        "rho": "rho|\u03c1, svi|param|raw rho",
        "sigma": "sigma|\u03c3|sig, svi|param|raw sigma",
        "k_min": "k min, kmin, log moneyness min",
        "k_max": "k max, kmax, log moneyness max",
        "expiry": "expiry, expiry date, time to expiry, t, years|days|months|weeks, "
        "years|days|months|weeks to expiry, texp|ttm|tte|tau|tenor|dte",
        "spot": "spot, underlying|index price|level, s, s 0",
        "forward": "forward, f",
        "discount": "discount, discount factor, df",
        "rate": "rate, zero|interest rate, risk free, risk free rate, r",
        "dividend": "dividend, dividend yield|rate, q",
        "date": "date, quote|valuation|pricing|trade date, as|asof date, asof",
    },
    "price percent bp years months weeks days",
)
HISTORY = Vocabulary(
    {
        "date": "date, timestamp, day, time, trade date, date|open time, "
        "fecha|data|datum|tarih|дата|日期|日付|날짜",
        "ticker": "ticker, symbol, name, asset, stock, tic",
        "adjusted_close": "adjusted close, adjusted close price, adjusted, adjusted price, "
        "cierre ajustado, fechamento ajustado",
        "close": "close, close price, close last, last, last price, price, value, "
        "settle, settle price, "
        "cierre|cerrar|fechamento|schluss|schlusskurs|clôture|chiusura|zamknięcie|slot|kapanis, "
        "закрытие|收盘|收盘价|収盤|終値|종가, cerrar último, último|dernier|zuletzt|ostatnio",
        "open": "open, open price, apertura|abrir|abertura|eröffnung|erster|ouverture|otwarcie, "
        "acilis|открытие|开盘|开盘价|始値|시가",
        "high": "high, high price, máximo|máxima|massimo|najwyższy|最高|最高价|高値|고가",
        "low": "low, low price, mínimo|mínima|najniższy|最低|最低价|安値|저가",
        "volume": "volume, volume price, volumen|wolumen|hacim|объем|成交量|出来高|거래량",
        "other": "dividends, stock splits, capital gains",
    },
    "",
)
SPREADS = Vocabulary(
    {
        "ticker": "ticker, name|entity|issuer|company|symbol|obligor, reference|short entity|name, "
        "entity|issuer|company name",
        "spread": "spread, cds, par spread, mid",
        "tenor": "tenor|term, expiry",
        "recovery": "recovery, recovery rate, assumed recovery",
        "notional": "notional|weight",
        "sector": "sector|industry",
        "date": "date, quote|trade|valuation|effective|as|asof date, asof",
    },
    "cds par mid spread percent bp years",
    loose="recovery sector",
)
TRANCHES = Vocabulary(
    {
        "attach": "attach, lower",
        "detach": "detach, upper",
        "tranche": "tranche",
        "running": "running, running spread|coupon, spread|coupon|premium",
        "upfront": "upfront, up front, uf",
        "maturity": "t|expiry|tenor, index term|tenor",
        "index": "index, index spread|level, ref|reference level|spread, index ref spread",
        "rate": "r|rate, interest|zero|riskfree rate",
        "recovery": "recovery, recovery rate",
        "date": "date, quote|trade|valuation|effective|as|asof date, asof",
    },
    "point mid fee percent bp years equity junior mezz mezzanine senior super tranche",
    loose="attach detach upfront",
)

# Beside a close, these words mark other fields of the same asset.
FIELD_WORDS = {"bid", "ask", "mid", "vol", "volume", "vwap", "turnover", "cap", "dividend", "div"}
FIELD_WORDS |= {"open", "high", "low", "change", "chg", "return", "returns", "ret"}

# In `read_quotes`, columns of just these names prevail over the arguments.
PREVAILING = {"spot", "underlyingprice", "underlyinglast", "underlyingbid", "forward"}
PREVAILING |= {"rate", "zerorate", "r", "dividend", "dividendyield", "q"}

KINDS = dict.fromkeys(["c", "call", "calls", "ce", "认购"], True)
KINDS |= dict.fromkeys(["p", "put", "puts", "pe", "认沽"], False)
STYLES = {"e": "european", "european": "european", "a": "american", "american": "american"}

ON_FUTURES = {"VIX", "VIXW"}  # the index itself cannot be traded
MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX"} | ON_FUTURES  # settled at the open
EUROPEAN_ROOTS = MORNING_ROOTS | {"SPXW", "SPXQ", "SPXPM", "NDXP", "RUTW", "XSP", "XND", "XEO"}
EUROPEAN_ROOTS |= {"MRUT", "NQX", "MXEA", "MXEF", "NANOS", "SX5E", "OESX", "DAX", "ODAX", "NIFTY"}
