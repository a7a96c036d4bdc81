"""The one-factor Gaussian copula, by the recursion of Andersen, Sidenius and Basu (2003)."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Float

from jaxtensor import RESULTS
from jaxtensor.extend import Progress, einsum, matmul, silent
from jaxtensor.runtime import compiled, error_if, if_known, known, xp

from ..contracts.tranches import AbstractSwap, AbstractTranched, WriteDown
from ..differences import map_solves
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from . import base_tranches, lattice
from .base_tranches import Curves
from .derivatives import has_single_names
from .lattice import Distribution, LossLattice, loss_lattice
from .legs import Legs, as_array, distance, richardson
from .method import backward_only, base_obstacle
from .refinement import AbstractDiscretisation, AbstractRefining, LegEstimate, Sizes, refine_legs
from .single_name import cumulative_hazards, discounted_curves, short_rates, with_jumps_in_rate
from .time_grid import TimeGrid, legs_of, time_grids

_REACH = 7.5  # standard deviations of the common factor


class CopulaDiscretisation(AbstractDiscretisation):
    grids: tuple[TimeGrid, ...]
    lattice: LossLattice
    nodes: int = eqx.field(static=True)

    def check(self, pool: CreditPool) -> Array:
        return ~xp.any(known(pool.contagion))

    def legs(self, pool: CreditPool, contract: AbstractSwap) -> tuple[Legs, Distribution | None]:
        lost, final = self.losses(pool, contract)
        return self.extrapolated(pool, lost), final

    def losses(
        self, pool: CreditPool, contract: AbstractSwap
    ) -> tuple[Curves, Distribution | None]:
        """The columns of `LossCurves` at each time, from all nodes and from every other one."""
        if not isinstance(rho := pool.copula_correlation, BaseCorrelations):
            assert rho is not None
            return self._written_down(pool, contract.write_downs(pool), rho)
        each = base_tranches.end_correlations(pool, contract)[0]
        distinct, places = if_known(np.unique_inverse, each, otherwise=(each, np.arange(len(each))))
        found = map_solves(partial(self.calls, pool, contract), distinct, pool, contract)
        # Each column comes from the solve at its own tranche's correlation.
        columns = np.arange(found.shape[-1])
        ends = (found[x[columns % len(x)], ..., columns] for x in np.split(places, 2))
        return base_tranches.tranched(contract, *(xp.moveaxis(x, 0, -1) for x in ends)), None

    def calls(self, pool: CreditPool, contract: AbstractSwap, correlation: Array) -> Curves:
        parts = [base_tranches.calls(part) for part in contract.write_downs(pool)]
        return self._written_down(pool, parts, as_array(correlation))[0]

    def _written_down(
        self, pool: CreditPool, parts: Sequence[WriteDown], rho: Array
    ) -> tuple[Curves, Distribution]:
        rules, are_equal = _rules(self.nodes), not (pool.recovery.ndim or pool.notional.ndim)
        # The binomial distribution's logarithms would cost a float32 two of its digits.
        alike = are_equal and not has_single_names(pool) and pool.intensity.dtype == np.float64
        hazards = cumulative_hazards(pool.intensities, self.grids[0])[: 1 if alike else None]

        def written_down(part: WriteDown, points: LossLattice) -> tuple[Array, Distribution]:
            jumps: Array | None = part.jumps
            if points.exact:  # remainders of zero need no moments, unless they have a derivative
                jumps = if_known(lambda _: None, jumps, otherwise=jumps)
            return _losses(hazards, rho, _loading(0, rho), part, jumps, points, rules, are_equal)

        lost, final = written_down(parts[0], self.lattice.each[0])
        lost = xp.asarray(lost)
        for part, points in zip(parts[1:], self.lattice.each[1:], strict=True):
            if if_known(_is_out_of_reach, part, otherwise=False):
                amortised = xp.concatenate([0 * lost[..., :-1], lost[..., -1:]], axis=-1)
            else:
                amortised = written_down(part, points)[0]
            lost = xp.concatenate([lost[..., :-1], amortised], axis=-1)
        return lost, final

    def extrapolated(self, pool: CreditPool, lost: Curves) -> Legs:
        return richardson(*self.on_grids(pool, lost[:, 0])[:2])

    def on_grids(self, pool: CreditPool, lost: Array) -> list[Legs]:
        last = len(lost) - 1
        return [
            _legs(lost[np.minimum(np.arange(last + 1) << k, last)], short_rates(pool, grid), grid)
            for k, grid in enumerate(self.grids)
        ]


@final
class Recursion(AbstractRefining):
    """A copula's loss distribution, name by name. The settings are as for `ForwardEquation`."""

    rtol: float = 1e-3
    steps: int | None = None
    nodes: int | None = None
    bins: int | None = None

    def obstacle(self, market: CreditPool, option: AbstractTranched) -> str | None:
        if market.copula_correlation is None:
            return "Recursion needs a copula_correlation."
        if part := backward_only(market):
            return f"Recursion does not take {part}."
        return base_obstacle(market, option)

    def estimate_legs(
        self, pool: CreditPool, contract: AbstractSwap, progress: Progress, truncate: bool = True
    ) -> tuple[LegEstimate[CopulaDiscretisation], RESULTS]:
        pool, contract = known((pool, contract))
        found, result, lost = self._refined(pool, contract, progress)
        if isinstance(pool.copula_correlation, BaseCorrelations):
            valid = base_tranches.check_losses(pool, contract, *known((found.legs, found.errors)))
            result = RESULTS.where(xp.asarray(valid), result, RESULTS.invalid_input)
            base_tranches.warn_of_falling_losses(lost, found.discretisation.grids[0], self.rtol)
        return found, result

    def sized_for(self, pool: CreditPool, contract: AbstractSwap) -> Self:
        # With the sizes that a price would choose.
        return dataclasses.replace(self, **self._refined(pool, contract, silent)[0].sizes)

    def _refined(
        self, pool: CreditPool, contract: AbstractSwap, progress: Progress
    ) -> tuple[LegEstimate[CopulaDiscretisation], RESULTS, Curves]:
        curves = []

        def estimate(sizes: Sizes) -> LegEstimate[CopulaDiscretisation]:
            found, lost = _estimate(pool, contract, sizes)
            curves.append(lost)
            return found

        ranges = {"steps": (4, 64), "nodes": (96, 1536), "bins": (256, 2048)}
        return *refine_legs(estimate, self, ranges, progress), curves[-1]


def _estimate(
    pool: CreditPool, contract: AbstractSwap, sizes: Sizes
) -> tuple[LegEstimate[CopulaDiscretisation], Curves]:
    steps, nodes, bins = sizes.values()
    grids = time_grids(contract, pool.knots, steps)
    fine = CopulaDiscretisation(grids, loss_lattice(pool, contract, bins, False), nodes)
    lost, final = fine.losses(pool, contract)
    each = fine.on_grids(pool, lost[:, 0])
    legs = richardson(*each[:2])
    parts = {
        "steps": with_jumps_in_rate(distance(legs, richardson(*each[1:])), legs, pool, grids[0]),
        "nodes": distance(each[0], fine.on_grids(pool, lost[:, 1])[0]),
    }
    if not fine.lattice.exact:
        fewer = loss_lattice(pool, contract, bins // 2 + 1, False)
        coarse = CopulaDiscretisation(grids, fewer, nodes)
        parts["bins"] = distance(legs, coarse.legs(pool, contract)[0])
    return LegEstimate(legs, parts, fine, final, abs(1 - lost[-1, 0, -1]), sizes), lost


def _is_out_of_reach(part: WriteDown) -> bool:
    return bool(xp.min(xp.asarray(part.attach)) >= xp.sum(xp.asarray(part.jumps)))


def _rules(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule, and that on half the nodes. Unlike Gauss's, it copes with steps."""
    points = np.linspace(-_REACH, _REACH, nodes + 1)
    weights = np.exp(-(points**2) / 2) * [np.ones(nodes + 1), 1 - np.arange(nodes + 1) % 2]
    return points, weights / weights.sum(axis=1, keepdims=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _loading(order: int, correlation: Array) -> Array:
    """A derivative of the root. At 0 that of a price is a limit, which a tiny loading reaches."""
    shifted = correlation + jnp.finfo(correlation.dtype).eps
    return math.prod(0.5 - k for k in range(order)) * shifted ** (0.5 - order)


@_loading.defjvp
def _loading_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    derivative = _loading(order + 1, *primals)
    if order:  # it multiplies a sum over the nodes that cancels down to its roundoff
        least = float(jnp.finfo(derivative.dtype).eps) ** (0.75 / (order + 0.5))
        message = (
            f"Derivatives of order {order + 1} in copula_correlation are lost in roundoff below a "
            f"correlation of {least:.1e}."
        )
        derivative = error_if(derivative, known(primals[0]) < least, message)
    return _loading(order, *primals), derivative * tangents[0]


@partial(jax.jit, static_argnames="are_equal")
def _losses(
    hazards: Array,
    correlation: Array,
    loading: Array,
    contract: WriteDown,
    jumps: Array | None,
    points: LossLattice,
    rules: tuple[Array, Array],
    are_equal: bool,
) -> tuple[Array, Distribution]:
    eps = jnp.finfo(hazards.dtype).eps
    names = (points.shifts, None if jumps is None else points.remainders(jumps))
    first = lattice.zero_loss_moments(points.bins)[: 1 if jumps is None else 3]

    def add(moments: Array, name: tuple[Array, tuple[Array, Array | None]]) -> tuple[Array, None]:
        probability, (shift, remainder) = name[0][:, None, None], name[1]
        if remainder is None and are_equal:  # a fixed shift is twice as fast
            defaulted = jnp.pad(moments[..., :-1], [(0, 0), (0, 0), (1, 0)])
        elif remainder is None:
            defaulted = jnp.roll(moments, shift, -1)
        else:
            defaulted = lattice.after_default(moments, (shift, remainder))
        return (1 - probability) * moments + probability * defaulted, None

    def given_factor(gaps: Array) -> Array:
        if len(gaps) < len(points.shifts):  # one hazard stands for all
            remainders = np.arange(points.bins) * (0 if names[1] is None else names[1][0])
            powers = jnp.stack([remainders**k for k in range(len(first))])
            return _binomial(gaps[0], points.bins - 1)[:, None] * powers
        start = jnp.broadcast_to(first, (len(rules[0]), *first.shape))
        return lax.scan(add, start, (jax.scipy.special.ndtr(gaps), names))[0]

    @jax.checkpoint
    def at(hazard: Array) -> tuple[Array, Array]:
        probability = -jnp.expm1(-hazard) * (1 - eps) + eps**2
        gaps = jax.scipy.special.ndtri(probability)[:, None] - loading * rules[0]
        moments = einsum("rq,qjb->rjb", rules[1], given_factor(gaps * lax.rsqrt(1 - correlation)))
        moments = jnp.pad(moments, [(0, 0), (0, 3 - len(first)), (0, 0)])
        mean, variance = lattice.mean_and_variance(moments)
        levels = jnp.arange(points.bins) * points.unit + mean
        lost, _ = lattice.tranche_losses(contract, levels, variance)
        lost = jnp.pad(lost, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        return jax.vmap(matmul)(moments[:, 0], lost), moments[0]

    lost, moments = lax.map(at, hazards.T)
    return lost, lattice.loss_distribution(moments[-1], points.unit)


def _binomial(gaps: Float[Array, " nodes"], names: int) -> Float[Array, "nodes counts"]:
    """Of the number of defaults, where each has the probability Phi(gap)."""
    k = np.arange(names + 1)
    ways = -scipy.special.betaln(k + 1, names - k + 1)  # up to a constant
    dead, alive = jax.scipy.special.log_ndtr(jnp.stack([gaps, -gaps]))[..., None]
    return jax.nn.softmax(ways + k * dead + (names - k) * alive)


@compiled
def _legs(lost: Array, rates: Array, grid: TimeGrid) -> Legs:
    return legs_of(discounted_curves(lost, rates, grid), grid)
