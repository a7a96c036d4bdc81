"""A local volatility that reprices quotes, maturity by maturity, and its derivatives. NumPy only.

Each slice's log volatility is a spline, whose coefficients minimise a robust sum of the errors in
implied volatility plus a roughness penalty. Derivatives follow from the vanishing gradient, with
the exact Hessian, so they hold where quotes are missed too.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtensor.runtime.threads import one_blas_thread

from .dupire import LEAST_PRICE, Propagator, black_price
from .surface_layout import Layout
from .surface_penalty import Penalty

_NOISE = 4e-5  # of a quoted volatility beside half its spread, times the root of its slice's count
_OUTLIER = 3e-3  # errors beyond this and the spread count linearly
_WING = 2.0  # quotes count for less from this many deviations out
_MOST_STEPS = 200
_KEPT_FITS = 8


class _Point(NamedTuple):
    """A slice's objective at some coefficients."""

    coefficients: np.ndarray
    table: np.ndarray  # the variance on the nodes
    propagator: Propagator
    prices: np.ndarray  # of the quotes, plus the least one
    errors: np.ndarray  # in noises
    value: float


class _Tangents(NamedTuple):
    """Changes of a slice's coefficients and of its prices on the grid, with a row for each."""

    coefficients: np.ndarray
    prices: np.ndarray


class _Slice:
    """One maturity's problem, solved. `earlier` has the coefficients and prices before it."""

    def __init__(
        self,
        layout: Layout,
        index: int,
        volatility: np.ndarray,
        reading: tuple[np.ndarray, np.ndarray],
        earlier: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        quotes, time = layout.slices[index], layout.times[index]
        self.layout, self.quotes, self.weight = layout, quotes, layout.weight[quotes]
        self.length = time - (layout.times[index - 1] if index else 0)
        self.basis = layout.bases[index, :, : layout.splines[index].pieces + 3]
        self.reading, self.offset = (x[quotes] for x in reading)
        # A complex step gives the derivatives in the quotes as the imaginary parts.
        terms = np.array(_error_terms(layout, quotes, volatility[quotes] + 1e-20j))
        (self.scale, self.target), self.moves = terms.real, terms.imag * 1e20
        self.outlier = np.hypot(_OUTLIER, 2 * layout.half_spread[quotes]) / _noise(layout, quotes)
        level = np.log(np.median(volatility[quotes][self.weight > 0]))
        self.start: np.ndarray
        before, self.start = earlier or (np.full(self.basis.shape[1], level), 0 * layout.grid.logs)
        self.penalty = Penalty(layout, index, before)
        self._minimise(self.penalty.like_earlier() if earlier else before)

    def _at(self, coefficients: np.ndarray) -> _Point:
        table = np.exp(2 * self.basis @ coefficients)
        variance = self.length * (self.layout.from_nodes @ table)
        propagator = Propagator(self.layout.grid, self.start, variance)
        prices = np.maximum(self.reading @ propagator.prices + self.offset, -LEAST_PRICE / 2)
        errors = self.scale * (np.log(prices + LEAST_PRICE) - self.target)
        loss = self.weight @ (errors**2 / (1 + np.hypot(1, errors / self.outlier)))
        value = loss + self.penalty(coefficients)
        return _Point(coefficients, table, propagator, prices + LEAST_PRICE, errors, value)

    def _expand(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """Moves there, with the exact Hessian. Returns the gradient and the Gauss-Newton matrix."""
        self.point, (coefficients, table, propagator, prices, errors, _) = point, point
        damping, slope = 1 / np.hypot(1, errors / self.outlier), self.scale / prices
        first, second = self.weight * damping * errors, self.weight * damping**3
        self.by_price = second * slope**2 - first * slope / prices
        error_move = self.moves[0] * errors / self.scale - self.scale * self.moves[1]
        self.by_quote = second * slope * error_move + first * self.moves[0] / prices

        on_nodes = 2 * self.length * table[:, None] * self.basis
        self.changes = (self.layout.from_nodes @ on_nodes).T
        resolvents = propagator.by_variance(self.changes)
        self.on_grid = propagator.integral(resolvents)
        self.jacobian = jacobian = self.on_grid @ self.reading.T
        self.adjoint = propagator.adjoint((first * slope) @ self.reading)
        mixed = propagator.gradient_change(self.adjoint, resolvents) @ self.changes.T
        pull = propagator.gradient(self.adjoint) @ self.layout.from_nodes
        gradient, penalty, rest = self.penalty.expand(coefficients)
        self.hessian = (jacobian * self.by_price) @ jacobian.T + mixed + mixed.T + penalty + rest
        self.hessian += 2 * (on_nodes.T * pull) @ self.basis
        gradient += jacobian @ (first * slope)
        return gradient, (jacobian * self.weight * damping * slope**2) @ jacobian.T + penalty

    def _minimise(self, start: np.ndarray) -> None:
        """Newton's method, blended with Gauss-Newton for as long as it overshoots."""
        point, blend = self._at(start), 1.0
        for _ in range(_MOST_STEPS):
            gradient, safe = self._expand(point)
            while (
                np.linalg.eigvalsh(matrix := self.hessian + blend * (safe - self.hessian))[0] <= 0
            ):
                blend = min(4 * blend + 0.01, 1)
            step = -np.linalg.solve(matrix, gradient)
            gain, share = -gradient @ step, min(1, 1 / np.abs(step).max(initial=1))
            if gain < 1e-9 * (1 + point.value):
                return
            while (trial := self._at(point.coefficients + share * step)).value > point.value:
                if (share := share / 3) < 1e-6:
                    return  # rounding hides what is left
            point, blend = trial, blend / 8 if share == 1 else min(4 * blend + 0.1, 1)
        raise ValueError(
            f"No local volatility could be fitted to the quotes of the maturity "
            f"{self.layout.maturity[self.quotes[0]]:g}. Look there for arbitrage or wrong units."
        )

    def moved(self, earlier: _Tangents | None, forces: np.ndarray) -> _Tangents:
        """As the slice before it moves by the first rows, and the gradient by the `forces`."""
        prices, forces = np.zeros((len(forces), len(self.start))), forces.copy()
        if earlier is not None:
            propagator, rows = self.point.propagator, slice(len(earlier.prices))
            resolvents = propagator.by_start(earlier.prices)
            prices[rows] = propagator.integral(resolvents)
            forces[rows] += prices[rows] @ (self.reading.T @ (self.jacobian * self.by_price).T)
            forces[rows] += propagator.gradient_change(self.adjoint, resolvents) @ self.changes.T
            forces[rows] += earlier.coefficients @ self.penalty.coupling
        coefficients = -np.linalg.solve(self.hessian, forces.T).T
        return _Tangents(coefficients, prices + coefficients @ self.on_grid)


def _noise(layout: Layout, quotes: np.ndarray) -> np.ndarray:
    """Close quotes share their errors, so a dense slice weighs no more than a sparse one."""
    return np.hypot(
        _NOISE * np.count_nonzero(layout.weight[quotes]) ** 0.5, layout.half_spread[quotes]
    )


def _error_terms(
    layout: Layout, quotes: np.ndarray, volatility: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """scale * (log(price) - target) is nearly a price's error in volatility, over its noise."""
    logs, root = layout.logs[quotes], np.sqrt(layout.maturity[quotes])
    price = black_price(logs, volatility * root) + LEAST_PRICE
    away = logs / (volatility * root) - volatility * root / 2
    vega = root * np.exp(-(away**2) / 2) / np.sqrt(2 * np.pi) + 100 * LEAST_PRICE
    noise = _noise(layout, quotes) * np.sqrt(1 + (away / _WING) ** 4)
    return price / (vega * noise), np.log(price)


class Fit:
    """`variance` is the local one on the nodes; `response` its derivative as all quotes rise."""

    def __init__(self, layout: Layout, volatility: np.ndarray) -> None:
        self.layout, self.volatility = layout, volatility
        tables, prices, responses, tangents = [], [0 * layout.grid.logs], [], None
        with one_blas_thread():
            for each in self._slices():
                tangents = each.moved(tangents, (each.jacobian @ each.by_quote)[None])
                tables.append(each.point.table)
                prices.append(each.point.propagator.prices)
                responses.append(2 * each.point.table * (each.basis @ tangents.coefficients[0]))
        self.variance, self.response, self._prices = np.array(tables), np.array(responses), prices

    def _slices(self) -> Iterator[_Slice]:
        """Solved again for the Jacobian, since keeping them would take a megabyte each."""
        reading, earlier = self.layout.grid.reading(self.layout.logs), None
        for index in range(len(self.layout.times)):
            yield (found := _Slice(self.layout, index, self.volatility, reading, earlier))
            earlier = found.point.coefficients, found.point.propagator.prices

    @cached_property
    def jacobian(self) -> Float[np.ndarray, "slices coefficients quotes"]:
        """Of the coefficients of `layout.bases`. Quotes act through their slice's gradient."""
        found = np.zeros((*self.layout.bases.shape[::2], len(self.volatility)))
        tangents, sources = None, []
        with one_blas_thread():
            for index, each in enumerate(self._slices()):
                size, first = len(each.hessian), len(tangents.prices) if tangents else 0
                sources.append((each.quotes, first, each.jacobian * each.by_quote))
                tangents = each.moved(tangents, np.eye(first + size, size, -first))
                for quotes, row, force in sources:
                    moves = tangents.coefficients[row : row + len(force)]
                    found[index][:size, quotes] = moves.T @ force
        return found

    def implied_volatility(self, logs: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, bool]:
        """At these log moneynesses; and whether all were near enough to be resolved."""
        layout, found, resolved = self.layout, np.zeros(logs.shape), True
        for time in np.unique(times):
            index, at = np.searchsorted(layout.times[:-1], time), times == time
            length = time - np.r_[0, layout.times][index]
            variance = length * (layout.from_nodes @ self.variance[index])
            prices = Propagator(layout.grid, self._prices[index], variance).prices
            deviation, within = layout.grid.implied_deviation(prices, logs[at])
            found[at], resolved = deviation / np.sqrt(time), resolved and within
        return found, resolved

    @cached_property
    def misfit(self) -> Float[np.ndarray, " quotes"]:
        return self.implied_volatility(self.layout.logs, self.layout.maturity)[0] - self.volatility


def fit_of(layout: Layout, volatility: np.ndarray) -> tuple[Fit, bool]:
    """The fit to exactly these volatilities, and whether it is new."""
    key, fits = volatility.tobytes(), layout.fits
    kept = fits.get(key)
    fits[key] = found = kept if isinstance(kept, Fit) else Fit(layout, volatility)
    for old in list(fits)[1:-_KEPT_FITS]:  # the first is that of the quotes themselves
        fits.pop(old, None)
    return found, found is not kept
