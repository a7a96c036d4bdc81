"""The one-factor Gaussian copula, by the recursion of Andersen, Sidenius and Basu (2003)."""

import math
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor import RESULTS
from jaxtensor.extend import Progress, einsum, matmul
from jaxtensor.runtime import error_if, if_known, known

from ..contracts.tranches import AbstractSwap, AbstractTranched, WriteDown
from ..models.pool import CreditPool
from . import lattice
from .lattice import Distribution, LossLattice, loss_lattice
from .legs import Legs, distance, richardson
from .method import backward_only
from .refinement import AbstractDiscretisation, AbstractRefining, LegEstimate, Sizes, refine_legs
from .single_name import cumulative_hazards, discounted_curves, short_rates
from .time_grid import TimeGrid, legs_of, time_grids

_REACH = 7.5  # standard deviations of the common factor


class CopulaDiscretisation(AbstractDiscretisation):
    grids: tuple[TimeGrid, ...]
    lattice: LossLattice
    nodes: int = eqx.field(static=True)

    def check(self, pool: CreditPool) -> Array:
        return ~jnp.any(known(pool.contagion))

    def legs(self, pool: CreditPool, contract: AbstractSwap) -> tuple[Legs, Distribution]:
        lost, final = self.losses(pool, contract)
        return richardson(*self.on_grids(pool, lost[:, 0])[:2]), final

    def losses(self, pool: CreditPool, contract: AbstractSwap) -> tuple[Array, Distribution]:
        """The columns of `LossCurves` at each time, from all nodes and from every other one."""
        hazards = cumulative_hazards(pool.intensities, self.grids[0])
        rho, rules = pool.copula_correlation, _rules(self.nodes)

        def written_down(part: WriteDown, points: LossLattice) -> tuple[Array, Distribution]:
            jumps: Array | None = part.jumps
            if points.exact:  # remainders of zero need no moments, unless they have a derivative
                jumps = if_known(lambda _: None, jumps, otherwise=jumps)
            return _losses(hazards, rho, _loading(0, rho), part, jumps, points, rules)

        (lost, final), *others = map(written_down, contract.write_downs(pool), self.lattice.each)
        for amortised, _ in others:
            lost = jnp.concatenate([lost[..., :-1], amortised], axis=-1)
        return lost, final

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
        return (part := backward_only(market)) and f"Recursion does not take {part}."

    def estimate_legs(
        self, pool: CreditPool, contract: AbstractSwap, progress: Progress, truncate: bool = True
    ) -> tuple[LegEstimate[CopulaDiscretisation], RESULTS]:
        ranges = {"steps": (4, 64), "nodes": (96, 1536), "bins": (256, 2048)}
        return refine_legs(partial(_estimate, *known((pool, contract))), self, ranges, progress)


def _estimate(
    pool: CreditPool, contract: AbstractSwap, sizes: Sizes
) -> LegEstimate[CopulaDiscretisation]:
    steps, nodes, bins = sizes.values()
    grids = time_grids(contract, pool.knots, steps)
    fine = CopulaDiscretisation(grids, loss_lattice(pool, contract, bins, False), nodes)
    lost, final = fine.losses(pool, contract)
    each = fine.on_grids(pool, lost[:, 0])
    legs = richardson(*each[:2])
    parts = {
        "steps": distance(legs, richardson(*each[1:])),
        "nodes": distance(each[0], fine.on_grids(pool, lost[:, 1])[0]),
    }
    if not fine.lattice.exact:
        fewer = loss_lattice(pool, contract, bins // 2 + 1, False)
        coarse = CopulaDiscretisation(grids, fewer, nodes)
        parts["bins"] = distance(legs, coarse.legs(pool, contract)[0])
    return LegEstimate(legs, parts, fine, final, jnp.abs(1 - lost[-1, 0, -1]), sizes)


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


@jax.jit
def _losses(
    hazards: Array,
    correlation: Array,
    loading: Array,
    contract: WriteDown,
    jumps: Array | None,
    points: LossLattice,
    rules: tuple[Array, Array],
) -> tuple[Array, Distribution]:
    eps = jnp.finfo(hazards.dtype).eps
    names = (points.shifts, None if jumps is None else points.remainders(jumps))
    first = lattice.zero_loss_moments(points.bins)[: 1 if jumps is None else 3]

    def add(moments: Array, name: tuple[Array, tuple[Array, Array | None]]) -> tuple[Array, None]:
        probability, (shift, remainder) = name[0][:, None, None], name[1]
        if remainder is None:
            defaulted = jnp.roll(moments, shift, -1)
        else:
            defaulted = lattice.after_default(moments, (shift, remainder))
        return (1 - probability) * moments + probability * defaulted, None

    @jax.checkpoint
    def at(hazard: Array) -> tuple[Array, Array]:
        probability = -jnp.expm1(-hazard) * (1 - eps) + eps**2
        gaps = jax.scipy.special.ndtri(probability)[:, None] - loading * rules[0]
        probabilities = jax.scipy.special.ndtr(gaps * lax.rsqrt(1 - correlation))
        start = jnp.broadcast_to(first, (len(rules[0]), *first.shape))
        moments = einsum("rq,qjb->rjb", rules[1], lax.scan(add, start, (probabilities, names))[0])
        moments = jnp.pad(moments, [(0, 0), (0, 3 - len(first)), (0, 0)])
        mean, variance = lattice.mean_and_variance(moments)
        levels = jnp.arange(points.bins) * points.unit + mean
        lost, _ = lattice.tranche_losses(contract, levels, variance)
        lost = jnp.pad(lost, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        return jax.vmap(matmul)(moments[:, 0], lost), moments[0]

    lost, moments = lax.map(at, hazards.T)
    return lost, lattice.loss_distribution(moments[-1], points.unit)


@jax.jit
def _legs(lost: Array, rates: Array, grid: TimeGrid) -> Legs:
    return legs_of(discounted_curves(lost, rates, grid), grid)
