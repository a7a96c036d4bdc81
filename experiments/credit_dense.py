"""All 2**n backward equations of a small credit pool, solved without tensors.

The factor is discretised either by the solver's wavelets, to isolate the tensors' error, or by
finite differences, which share nothing with it.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtensor.bases.multiwavelets import Multiwavelets
from jaxtensor.solvers.contracts.tranches import CashCDO
from jaxtensor.solvers.credit.backward.space import PRECISION


class Line(NamedTuple):
    """One variable. `test` turns values at the nodes into unknowns, and `trial` turns them back."""

    nodes: np.ndarray
    test: np.ndarray
    trial: np.ndarray
    derivative: np.ndarray  # unknowns to derivatives at the nodes
    backward: np.ndarray  # values at the nodes to the unknowns of their derivative
    second_derivative: np.ndarray
    at: Callable[[float], np.ndarray]


def wavelets(lower: float, upper: float, knock_out: bool, level: int) -> Line:
    """Galerkin's method, without a knock-out in the solver's Gaussian weight."""
    basis, width = Multiwavelets(level, knock_out), upper - lower
    x, weights = Multiwavelets(max(level, 4)).quadrature(7)
    values, derivatives = basis(x), basis(x, derivative=True) / width
    slope = -PRECISION * (x - 0.5) * (not knock_out)  # of the weight's logarithm
    weights = weights * np.exp(slope * (x - 0.5) / 2)
    mass = values * weights @ values.T
    backward = np.linalg.solve(mass, -(derivatives + slope / width * values) * weights)
    return Line(
        lower + width * x,
        np.linalg.solve(mass, values * weights),
        values.T,
        derivatives.T,
        backward,
        backward @ derivatives.T,
        lambda y: basis((y - lower) / width),
    )


def differences(lower: float, upper: float, knock_out: bool, cells: int) -> Line:
    """Central ones, with ends that absorb or else reflect."""
    nodes, step = np.linspace(lower, upper, cells + 1, retstep=True)
    up, down = np.eye(cells + 1, k=1), np.eye(cells + 1, k=-1)
    up[-1, -2] = down[0, 1] = 1
    kept = slice(1, -1) if knock_out else slice(None)
    nodes, derivative = nodes[kept], (up - down)[kept, kept] / (2 * step)
    same = np.eye(len(nodes))

    def at(y: float) -> np.ndarray:
        near = np.argsort(np.abs(nodes - y))[:4]
        return np.linalg.inv(np.vander(nodes[near] - y))[-1] @ same[near]

    second_derivative = ((up + down)[kept, kept] - 2 * same) / step**2
    return Line(nodes, same, same, derivative, derivative, second_derivative, at)


class Grid:
    """The product of the lines, of which there may be none."""

    def __init__(self, lines: list[Line]) -> None:
        self.lines = lines
        self.points = np.array(list(itertools.product(*(line.nodes for line in lines))))
        self.test = self.kron({k: line.test for k, line in enumerate(lines)})
        self.trial = self.kron({k: line.trial for k, line in enumerate(lines)})

    def kron(self, parts: dict[int, np.ndarray]) -> np.ndarray:
        whole = np.ones((1, 1))
        for k, line in enumerate(self.lines):
            whole = np.kron(whole, parts.get(k, np.eye(len(line.test))))
        return whole

    def sample(self, function: Any, *time: float) -> np.ndarray:
        if not callable(function):
            return np.full(len(self.points), float(function))
        return np.asarray(jax.vmap(lambda y: function(*time, y))(self.points)).ravel()

    def generator(self, factor: Any, time: float) -> np.ndarray:
        total = 0 * self.kron({})
        for k, line in enumerate(self.lines):
            reversion = np.broadcast_to(factor.reversion, len(self.lines))[k]
            drift = float(factor.drift_at(time)[k]) - reversion * line.nodes
            covariance = np.asarray(factor.covariance_at(time))[k]
            own = line.test * drift @ line.derivative + covariance[k] / 2 * line.second_derivative
            total += self.kron({k: own})
            for j, other in enumerate(self.lines):
                mixed = {k: line.backward @ line.trial, j: other.test @ other.derivative}
                total += 0 if j == k else covariance[j] / 2 * self.kron(mixed)
        return total


def dense_values(
    pool: Any, contract: Any, times: np.ndarray, lines: list[Line], theta: float = 0.5
) -> np.ndarray:
    """Today's values in each state, as (states, legs, tranches). Bit i of a state is name i.

    A swap has the legs protection, annuity and expected loss; a cash CDO has one.
    """
    grid, n, cash = Grid(lines), pool.names, isinstance(contract, CashCDO)
    states = np.arange(2**n)
    defaulted = states[:, None] >> np.arange(n) & 1
    after = states[:, None] ^ 1 << np.arange(n)
    cures = defaulted * np.asarray(0 if pool.cure is None else pool.cure)
    level = defaulted @ np.asarray(contract.jumps(pool))
    lost = np.asarray(contract.written_off(level))
    loading = grid.sample(pool.factor.multiplier if lines else 1.0)
    reaction, same = grid.test * loading @ grid.trial, grid.kron({})

    def paid(amounts: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return amounts[:, None] * (grid.test @ scale)[:, None]

    u = np.zeros((1 if cash else 3, 2**n, len(same), lost.shape[1]))
    if cash:
        notional = np.broadcast_to(pool.notional, n)
        sizes, alive = notional.sum() * np.asarray(contract.detach - contract.attach), 1 - defaulted
        share = (1 - lost) * sizes / np.maximum(alive @ notional, 1e-300)[:, None]
        final = alive @ (notional * np.asarray(contract.final))
        u[0] = paid(final[:, None] * share, grid.sample(contract.final_scale, contract.maturity))
    for start, end in list(itertools.pairwise(times))[::-1]:
        step, time = end - start, theta * start + (1 - theta) * end
        period = np.searchsorted(pool.knots, (start + end) / 2)
        rates = (1 - defaulted) * np.asarray(pool.intensities)[:, period]
        rates = rates * _contagion(pool, defaulted)
        rate, hits = grid.sample(pool.rate, time), lost[after] - lost[:, None]
        if cash:
            coupon = alive @ (notional * np.asarray(contract.coupon))
            recovery = grid.sample(contract.recovery_scale, time)
            each = hits * np.broadcast_to(pool.recovery, n)[:, None] * sizes
            sources = [
                paid(coupon[:, None] * share, grid.sample(contract.coupon_scale, time))
                + paid(np.einsum("si,sit->st", rates, each), loading * recovery)
                + paid(np.einsum("si,sit->st", cures, each), recovery)
            ]
        else:
            previous = max([0, *contract.dates[contract.dates < (start + end) / 2]])
            loss_rate = paid(np.einsum("si,sit->st", rates, hits), loading)
            loss_rate += paid(np.einsum("si,sit->st", cures, hits), 1 + 0 * loading)
            premium = paid(1 - lost, 1 - rate * (time - previous))
            sources = [loss_rate * float(contract.severity(pool)), premium, loss_rate]
        motion, discount = grid.generator(pool.factor, time), grid.test * rate @ grid.trial
        for leg, source in enumerate(sources):
            # Defaults only add bits, so one pass from the last state solves them. Cures take more.
            mean = np.zeros_like(source)
            for s in np.tile(states[::-1], 40 if cures.any() else 1):
                own = motion - (leg < 2) * discount - rates[s].sum() * reaction
                inflow = source[s] + reaction @ np.tensordot(rates[s], mean[after[s]], 1)
                own = own - cures[s].sum() * same
                inflow += np.tensordot(cures[s], mean[after[s]], 1)
                implicit = same - theta * step * own
                mean[s] = np.linalg.solve(implicit, u[leg, s] + theta * step * inflow)
            u[leg] += (mean - u[leg]) / theta
    origin = np.asarray(pool.factor.origin) if lines else ()
    reading = grid.kron({k: line.at(origin[k])[None] for k, line in enumerate(lines)})[0]
    return np.einsum("i,lsit->slt", reading, u)


def dense_legs(
    pool: Any, contract: Any, details: Any, level: int = 0, theta: float = 0.5
) -> np.ndarray:
    """`dense_values` on the steps, the domain and the wavelets of a solve with these `details`."""
    knock_out = pool.factor is not None and pool.factor.knock_out is not None
    lines = [wavelets(*ends, knock_out, level) for ends in details.domain]
    return dense_values(pool, contract, details.times, lines, theta)


def legs_of(solution: Any) -> np.ndarray:
    """A price, laid out as one state of `dense_values`."""
    stats = solution.stats
    if not hasattr(stats, "annuity"):
        return np.asarray(solution.value)[None]
    return np.array([stats.protection, stats.annuity, stats.expected_loss])


def _contagion(pool: Any, defaulted: np.ndarray) -> np.ndarray:
    if callable(pool.contagion):
        return np.asarray(pool.contagion(defaulted.astype(float)))[:, None]
    if np.ndim(pool.contagion) == 0:
        return 1 + float(pool.contagion) * defaulted.sum(axis=1, keepdims=True)
    return 1 + defaulted @ np.asarray(pool.contagion)[np.ix_(pool.sectors, pool.sectors)].T
