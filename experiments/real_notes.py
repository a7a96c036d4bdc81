"""The worst-of notes of JAXTENSOR_DATA as specs, and a plain simulation of them in NumPy.

The simulation shares no code with the package. It takes Dupire's formula straight from the SVI
slices, in daily log-Euler steps.
"""

import datetime
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_file

from jaxtensor.solvers.files.spec import Spec, read_spec

NAMES = ("N1", "N3", "N4", "N5")
SVI = "market/svi_spx_ndx_rut_2026-10-09.csv"
TODAY = datetime.date(2026, 10, 9)
NOMINAL = 1000.0

_LOGS = np.linspace(-0.9, 0.45, 271)  # beyond these, the source holds local volatility flat


class Terms(NamedTuple):
    row: pd.Series
    schedule: pd.DataFrame
    correlation: np.ndarray

    @property
    def tickers(self) -> list[str]:
        return self.row.underlyings.split()

    @property
    def start(self) -> datetime.date:
        return datetime.date.fromisoformat(self.row.pricing_date)

    @property
    def coupon(self) -> float:
        return NOMINAL * self.row.coupon_rate / self.row.coupons_per_year

    def years(self, column: str) -> np.ndarray:
        """From the pricing date."""
        return np.array([(day - self.start).days / 365 for day in self.schedule[column]])


def terms_of(name: str) -> Terms:
    notes = pd.read_csv(data_file("market/worst_of_notes_2026-10.csv"), index_col="note")
    dates = pd.read_csv(data_file("market/worst_of_notes_2026-10_schedules.csv"))
    dates = dates[dates.note == name].copy()
    for column in ("observation", "payment"):
        dates[column] = pd.to_datetime(dates[column]).dt.date
    pairs = notes.correlations.fillna(notes.correlations["N4"])[name]
    upper = np.zeros((3, 3))
    upper[np.triu_indices(3, 1)] = [*map(float, pairs.split())]
    return Terms(notes.loc[name], dates, upper + upper.T + np.eye(3))


def spec_of(terms: Terms, *, as_struck: bool = False) -> Spec:
    """On the day of the quotes; or `as_struck`, at its initial levels with its whole life ahead."""
    row, dates = terms.row, terms.schedule
    market = {
        "model": "local-volatility",
        "surfaces": str(data_file(SVI).resolve()),
        "tickers": terms.tickers,
        "correlation": terms.correlation.tolist(),
        "date": TODAY,
    }
    contract = {
        "payoff": "autocallable",
        "nominal": NOMINAL,
        "coupon": terms.coupon,
        "coupon_barrier": row.coupon_barrier,
        "call": row.call,
        "first_call": int(np.argmax(dates.callable)) + 1,
        "knock_in": row.loss_trigger,
        "knock_in_observed": row.trigger_observed,
    }
    if row.call == "automatic":
        contract["call_level"] = row.autocall_level
    columns = {"dates": "observation", "payment_dates": "payment"}
    if as_struck:
        contract |= {key: terms.years(column).tolist() for key, column in columns.items()}
    else:
        contract |= {key: list(dates[column]) for key, column in columns.items()}
        levels = [*map(float, row.initial_levels.split())]
        contract |= {"initial_levels": levels, "calendar": "NYSE"}
        if row.trigger_observed == "daily":
            contract["knocked_in"] = False
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "note.toml"
        path.write_text(_section("market", market) + _section("contract", contract))
        spec = read_spec(path)
    assert isinstance(spec, Spec)
    return spec


def _section(name: str, keys: dict[str, object]) -> str:
    def text(value: object) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return str(value) if isinstance(value, datetime.date) else json.dumps(value)

    return f"[{name}]\n" + "".join(f"{key} = {text(value)}\n" for key, value in keys.items())


class Slices:
    """One index's SVI slices, linear in total variance between them.

    Beyond the last, the implied volatility at each log moneyness stays the same.
    """

    def __init__(self, ticker: str) -> None:
        table = pd.read_csv(data_file(SVI))
        own = table[table["index"] == ticker]
        a, b, rho, m, sigma = (own[x].to_numpy()[:, None] for x in ("a", "b", "rho", "m", "sigma"))
        root = np.hypot(_LOGS - m, sigma)
        variance = a + b * (rho * (_LOGS - m) + root)
        slices = np.stack([variance, b * (rho + (_LOGS - m) / root), b * sigma**2 / root**3], 1)
        self.times = np.r_[0, own.maturity, 10 * own.maturity.iloc[-1]]
        self.slices = np.concatenate([0 * slices[:1], slices, 10 * slices[-1:]])
        growth = np.log(own.forward / own.spot).to_numpy()
        self.growth = np.r_[0, growth, 10 * growth[-1]]

    def log_forward(self, time: float) -> float:
        return np.interp(time, self.times, self.growth)

    def local_volatility(self, logs: np.ndarray, time: float) -> np.ndarray:
        k = np.searchsorted(self.times, time)
        rate = (self.slices[k] - self.slices[k - 1]) / (self.times[k] - self.times[k - 1])
        w, slope, curvature = self.slices[k - 1] + rate * (time - self.times[k - 1])
        density = (1 - _LOGS * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4)
        density += curvature / 2
        valid = (rate[0] > 0) & (density > 0) & (w > 0)
        volatility = np.sqrt(rate[0][valid] / density[valid]).clip(0.01, 2)
        return np.interp(logs, _LOGS[valid], volatility)


def worst_performances(terms: Terms, paths: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As struck: the worst and the best on each date, and the least on any day."""
    rng, root = np.random.default_rng(0), np.linalg.cholesky(terms.correlation)
    surfaces, logs = [*map(Slices, terms.tickers)], np.zeros((3, paths))
    now, least, found = 0.0, np.zeros(paths), []
    for date in terms.years("observation"):
        days, step = np.linspace(now, date, round(252 * (date - now)) + 1, retstep=True)
        for day in days[1:]:
            pairs = zip(surfaces, logs, strict=True)
            volatility = np.array([x.local_volatility(own, day - step / 2) for x, own in pairs])
            noise = root @ rng.standard_normal((3, paths), np.float32)
            logs += volatility * (noise * step**0.5 - volatility * step / 2)
            returns = logs + np.array([[x.log_forward(day)] for x in surfaces])
            least = np.minimum(least, returns.min(axis=0))
        found.append([returns.min(axis=0), returns.max(axis=0)])
        now = date
    worst, best = np.exp(np.swapaxes(found, 0, 1))
    return worst, best, np.exp(least)


def plain_values(terms: Terms, discounts: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Each path's value with the call and without. The issuer follows the source's regression: on
    the worst performance, its square and its distance to the best."""
    row, (worst, best, least) = terms.row, worst_performances(terms, paths)
    coupons = terms.coupon * (worst >= row.coupon_barrier) * discounts[:, None]
    seen = least if row.trigger_observed == "daily" else worst[-1]
    repaid = NOMINAL * discounts[-1] * np.where(seen < row.loss_trigger, worst[-1].clip(0, 1), 1)
    value = repaid + coupons[-1]
    for n in reversed(range(len(discounts) - 1)):
        if terms.schedule.callable.iloc[n]:
            called = worst[n] >= row.autocall_level
            if row.call == "issuer":
                basis = np.stack([worst[n] ** 0, worst[n], worst[n] ** 2, best[n] - worst[n]], 1)
                called = basis @ np.linalg.lstsq(basis, value)[0] > NOMINAL * discounts[n]
            value = np.where(called, NOMINAL * discounts[n], value)
        value = value + coupons[n]
    return value, repaid + coupons.sum(axis=0)
