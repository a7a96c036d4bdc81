"""The finite elements' Poisson solution at single nodes, without any solver's error.

The inverse of the Laplacian is the integral of the heat kernel over time, and that kernel is a
product over the coordinates. So a quadrature in time gives a sum of trains, which is right at each
node, however little that node weighs in a norm.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.extend import einsum, matmul, net_of, padded, reciprocal, stacked
from jaxtensor.runtime import known, xp

_STARTS, _SWEEPS = 8, 3
_OVERSHOOT = 2 - 3**0.5  # of the projected source beside a face, and its decay in each cell


class TrainSum(NamedTuple):
    """The sum over the trains and the times, with each core scaled by `decays` in `basis`."""

    cores: Float[Array, "order trains rank size rank"]
    decays: Float[Array, "order times size"]
    basis: Float[Array, "order size size"]
    weights: Float[Array, " times"]

    def to_cp(self, shape: tuple[int, ...]) -> jt.CP:
        """For trains of rank one."""
        factors = einsum("kin,kbn,ktn->kibt", self.basis, self.cores[:, :, 0, :, 0], self.decays)
        factors = factors.at[0].multiply(self.weights).reshape(*factors.shape[:2], -1)
        return jt.CP([factor[:size] for factor, size in zip(factors, shape, strict=True)])


class NodalError(NamedTuple):
    """The largest error that was found, over the largest value; and its node."""

    size: Array
    node: Array


def heat_kernel_solution(source: jt.TT | jt.CP, widths: Array) -> tuple[TrainSum, Array]:
    """The solution for a source at the nodes, and a bound on its relative residual."""
    size, order = max(source.shape), source.ndim
    basis, loads, unit = map(np.stack, zip(*(_sines(n, size) for n in source.shape), strict=True))
    rates = xp.asarray(unit) / widths[:, None] ** 2
    least, spread = known(rates[:, 0].sum()), 12 * (size / np.pi) ** 2
    times, weights = _quadrature(order, spread)
    spectrum = np.geomspace(1, spread, 16 * len(times))
    residual = np.abs(1 - spectrum * (np.exp(-np.outer(spectrum, times)) @ weights)).max()
    cores = einsum("kni,kbaic->kbanc", xp.asarray(loads), _batch(source))
    decays = jnp.exp(-rates[:, None] * times[:, None] / least)
    parts = (jnp.asarray(x, cores.dtype) for x in (cores, decays, basis, weights / least))
    residual += order * jnp.finfo(cores.dtype).eps
    return TrainSum(*parts), jnp.asarray(residual, cores.dtype)


def largest_nodal_error(x: jt.TT | jt.CP, exact: TrainSum) -> NodalError:
    """By coordinate ascent from the centre and from random nodes, so it can miss.

    The nodes beside the faces are left out. There the projection of the source overshoots, by a
    factor for each face, so that `exact` itself is poor in a corner.
    """
    shape, cores = np.array(x.shape)[:, None], _batch(x).astype(exact.cores.dtype)
    margins = np.minimum(math.ceil(math.log(2 * x.ndim, 1 / _OVERSHOOT)), (shape - 1) // 2)
    nodes = np.arange(shape.max())
    inside = (nodes >= margins) & (nodes < shape - margins)
    starts = np.random.default_rng(0).integers(margins, shape - margins, (x.ndim, _STARTS))
    starts[:, :1] = shape // 2
    return _compare(cores, exact, inside, starts.T.astype(np.int32))


def _sines(nodes: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the unit interval: the eigenvectors, the source's part in each, and the eigenvalues."""
    angles = np.pi * np.arange(1, nodes - 1) / (nodes - 1)
    sines = np.sin(np.outer(np.arange(nodes), angles)) * (2 / (nodes - 1)) ** 0.5
    sines[-1], masses = 0, (2 + np.cos(angles)) / 3
    mass = (np.eye(nodes, k=-1) + 4 * np.eye(nodes) + np.eye(nodes, k=1)) / 6
    loads, rates = (mass @ sines / masses).T, (2 * (nodes - 1) * np.sin(angles / 2)) ** 2 / masses
    return padded(sines, (size, size)), padded(loads, (size, size)), padded(rates, (size,))


def _quadrature(order: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights for the integral of exp(-rate t), at rates from 1 to `spread`.

    It is the trapezoidal rule in s, where t = exp(s - exp(-s)) / spread. At a node, a product
    of `order` kernels falls later and more steeply than any one exponential does.
    """
    step = 0.8 / (1 + math.log(order + 4))
    s = np.arange(-3, math.log(spread * (25 + order / 2)) + step, step)
    times = np.exp(s - np.exp(-s)) / spread
    return times, step * times * (1 + np.exp(-s))


def _batch(x: jt.TT | jt.CP) -> Float[Array, "order trains rank size rank"]:
    if isinstance(x, jt.TT):
        return stacked(net_of(x), max(x.shape), max(x.ranks))[:, None]
    factors = xp.stack([padded(xp.asarray(each), (max(x.shape), *x.ranks)) for each in x.factors])
    return jnp.asarray(factors.mT[:, :, None, :, None])


@jax.jit
def _compare(cores: Array, exact: TrainSum, inside: Array, starts: Array) -> NodalError:
    order, size = inside.shape
    ones = jnp.ones((order, 1, size), cores.dtype)
    negated = TrainSum(cores, ones, ones * np.eye(size, dtype=cores.dtype), -ones[0, :, 0])
    peaks, values = jax.vmap(_ascend, (None, None, 0))((exact,), inside, starts)
    starts = jnp.vstack([starts, peaks])
    nodes, errors = jax.vmap(_ascend, (None, None, 0))((exact, negated), inside, starts)
    peak = values.max()
    return NodalError(errors.max() * reciprocal(peak, peak > 0), nodes[errors.argmax()])


def _ascend(sums: tuple[TrainSum, ...], inside: Array, start: Array) -> tuple[Array, Array]:
    """A node where the total of `sums` is largest in size along every axis, and that size."""
    modes = [each[:3] for each in sums]

    def carried(
        ends: list[Array], mode: list[tuple[Array, ...]], i: Array, how: str
    ) -> list[Array]:
        return [
            einsum(how, end, einsum("banc,tn->btac", core, decay * basis[i]))
            for end, (core, decay, basis) in zip(ends, mode, strict=True)
        ]

    def back(rights: list[Array], inputs: tuple) -> tuple[list[Array], list[Array]]:
        return carried(rights, inputs[0], inputs[1], "btc,btac->bta"), rights

    def forth(lefts: list[Array], inputs: tuple) -> tuple[list[Array], tuple[Array, Array]]:
        mode, rights, allowed = inputs
        fibre = sum(
            matmul(basis, einsum("bta,banc,btc,tn->n", left, core, right, decay))
            for left, right, (core, decay, basis) in zip(lefts, rights, mode, strict=True)
        )
        sizes = jnp.where(allowed, jnp.abs(fibre), -1)
        best = sizes.argmax().astype(start.dtype)
        return carried(lefts, mode, best, "bta,btac->btc"), (best, sizes.max())

    def sweep(node: Array, _: None) -> tuple[Array, Array]:
        rights = lax.scan(back, edges, (modes, node), reverse=True)[1]
        lefts = [edge * each.weights[:, None] for edge, each in zip(edges, sums, strict=True)]
        node, sizes = lax.scan(forth, lefts, (modes, rights, inside))[1]
        return node, sizes[-1]

    edges = [
        jnp.zeros((x.cores.shape[1], len(x.weights), x.cores.shape[2]), x.cores.dtype)
        .at[..., 0]
        .set(1)
        for x in sums
    ]
    node, sizes = lax.scan(sweep, start, length=_SWEEPS)
    return node, sizes[-1]
