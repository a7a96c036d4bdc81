"""The table's answers that `experiments/exact.py` lacks, by NumPy and SciPy alone."""

import itertools

import exact
import numpy as np
from scipy import stats


def gauss_hermite(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def basket_call(spot, volatility, rate, correlation, strike):
    """A one-year call on the mean: Black's formula in the last asset, integrated over the rest."""
    count, (nodes, weights) = len(spot), gauss_hermite(48)
    root = volatility[:, None] * np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count))
    index = np.indices((len(nodes),) * (count - 1)).reshape(count - 1, -1)
    logs = np.log(spot / count)[:, None] + (rate - volatility**2 / 2)[:, None]
    shares, own = np.exp(logs + root[:, :-1] @ nodes[index]), root[-1, -1]
    forward, rest = shares[-1] * np.exp(own**2 / 2), strike - shares[:-1].sum(axis=0)
    call = exact.black_scholes(1, forward, np.maximum(rest, 1e-9), 0, 0, own, 1)
    return np.exp(-rate) * (call + np.maximum(-rest, 0)) @ weights[index].prod(axis=0)


def copula_spreads(intensities, correlation, rate, recovery, points):
    """One-year tranches with quarterly and accrued premiums, by a sum over all default states."""
    (nodes, weights), times = gauss_hermite(64), np.linspace(0, 1, 2001)
    states = np.array(list(itertools.product([0, 1], repeat=len(intensities))))
    thresholds = stats.norm.ppf(1 - np.exp(-np.outer(times, intensities)))[..., None]
    fails = stats.norm.cdf((thresholds - correlation**0.5 * nodes) / (1 - correlation) ** 0.5)
    chances = [np.where(x[:, None], fails, 1 - fails).prod(axis=1) @ weights for x in states]
    losses = (1 - recovery) * states.mean(axis=1)
    lost = np.transpose(chances) @ ((losses[:, None] - points[:-1]) / np.diff(points)).clip(0, 1)
    middles, dates = (times[1:] + times[:-1]) / 2, slice(500, None, 500)
    paid = np.exp(-rate * middles)[:, None] * np.diff(lost, axis=0)
    annuity = np.exp(-rate * times[dates]) @ (1 - lost[dates]) / 4 + middles % 0.25 @ paid
    return paid.sum(axis=0) / annuity


def rectangle_exit(start, widths, terms=400):
    """For standard Brownian motion: the mean exit time, and the chance of leaving by y's top."""
    (x, y), (a, b), odd = start, widths, np.arange(1, 2 * terms, 2)
    k = odd * np.pi / a
    sines = np.sin(k * x)
    top, bottom = (
        np.exp(-k * (b - z)) * np.expm1(-2 * k * z) / np.expm1(-2 * k * b) for z in (y, b - y)
    )
    return x * (a - x) - np.sum(8 / a / k**3 * sines * (top + bottom)), np.sum(
        4 / a / k * sines * top
    )


def tangent_projection(x, z, rank):
    """Of z at a train of three modes (Lubich, Oseledets and Vandereycken 2015)."""
    projected, left = np.zeros(x.size), np.ones((1, 1))
    for k in (1, 2):
        u, _, vh = np.linalg.svd(x.reshape(np.prod(x.shape[:k]), -1))
        before, left = np.kron(left, np.eye(x.shape[k - 1])), u[:, :rank] @ u[:, :rank].T
        projected += np.kron(before - left, vh[:rank].T @ vh[:rank]) @ z.ravel()
    return (projected + np.kron(left, np.eye(x.shape[2])) @ z.ravel()).reshape(x.shape)
