"""A Wiener chaos expansion in the TT format, and its martingale.

The coefficients are a TT with one mode for each date, which indexes the Hermite polynomials of
bounded total degree in that step's normals. Dropping the later dates' terms gives a conditional
expectation, so every tensor gives a true martingale.
"""

import functools
import itertools
import math
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

import jaxtensor as jt
from jaxtensor.extend import absorb, attainable_ranks, chain, matmul, runs_of, sweep, uniform_ranks

from ..montecarlo.generators import Purpose
from ..montecarlo.paths import BlockState, ExactPaths, Paths
from .features import AbstractFeatures


class ChaosSamples(NamedTuple):
    """Discounted payoffs and the polynomials of each step. Dates, and blocks, may be stacked."""

    payoffs: Float[Array, "*dates m"]
    tables: Float[Array, "*dates terms m"]


@final
class ChaosMartingale(eqx.Module):
    coefficients: jt.TT
    features: AbstractFeatures  # for their payoff
    degree: int = eqx.field(static=True)

    def gains(self, paths: Paths, block: Array) -> Float[Array, "dates m"]:
        """The payoffs less the martingale, on a block of the bound's paths."""
        payoffs, tables = chaos_samples(
            paths, self.features, self.degree, Purpose.CHAOS_BOUND, block
        )
        return payoffs - martingale(self.coefficients, tables)

    def __call__(self, paths: Paths, block: Array) -> Int[Array, " m"]:
        """The dates of the pathwise maxima."""
        return jnp.argmax(self.gains(paths, block), axis=0)


@functools.lru_cache(maxsize=8)
def exponents(variables: int, degree: int) -> np.ndarray:
    """Those of total degree up to `degree`, the lowest first. Shape (terms, variables)."""
    choices = (
        itertools.combinations_with_replacement(range(variables), k) for k in range(degree + 1)
    )
    rows = [np.bincount(np.array(c, int), minlength=variables) for c in itertools.chain(*choices)]
    return np.array(rows)


def chaos_samples(
    paths: Paths, features: AbstractFeatures, degree: int, purpose: Purpose, block: Array
) -> ChaosSamples:
    assert isinstance(paths, ExactPaths)
    powers = exponents(paths.drivers, degree)
    # A term has at most `degree` factors that are not 1.
    variables = np.argsort(-powers, axis=1, kind="stable")[:, :degree]
    orders = np.take_along_axis(powers, variables, axis=1)

    def step(state: BlockState, date: Array) -> tuple[BlockState, ChaosSamples]:
        normals = paths.normals(purpose, block, date, (paths.drivers, paths.block))
        state = paths.advance(state, date, paths.increments(normals, date))
        table = jnp.prod(jt.Hermite(degree)(normals)[orders, variables], axis=1)
        return state, ChaosSamples(paths.discounts[date] * features(state, date).payoff, table)

    return lax.scan(step, paths.today(paths.block), jnp.arange(paths.dates))[1]


def martingale(
    coefficients: jt.TT, tables: Float[Array, "dates terms m"]
) -> Float[Array, "dates m"]:
    """The expansion's conditional expectations, less its mean."""

    def expect(later: Array, core: Array) -> tuple[Array, tuple[Array]]:
        return matmul(core[:, 0], later), (later,)

    def reveal(known: Array, core: Array, table: Array, later: Array) -> tuple[Array, tuple[Array]]:
        known = absorb(known, core, table)
        return known, (matmul(later, known),)

    cores, ones = runs_of(coefficients), jnp.ones((1, tables.shape[-1]), tables.dtype)
    mean, (laters,) = sweep(expect, ones[:, 0], cores, reverse=True)
    return jnp.concatenate(sweep(reveal, ones, cores, (tables,), laters)[1][0]) - mean


def nearly_one(paths: Paths, degree: int, rank: int, stationary: bool = False) -> jt.TT:
    """1, with a little of the lowest orders at random.

    If `stationary`, all dates share their core. The bonds then carry sums of the normals so far,
    which determine the prices.
    """
    degrees = exponents(paths.drivers, degree).sum(axis=1)
    tree, sizes = chain(paths.dates), [len(degrees)] * paths.dates
    ranks = [1, *attainable_ranks(tree, sizes, uniform_ranks(tree, rank))]
    rng, cores = np.random.default_rng(0), []
    shared = rng.normal(size=(rank, len(degrees), rank)) if stationary else None
    for left, right in itertools.pairwise(ranks):
        own = rng.normal(size=(left, len(degrees), right)) if shared is None else shared
        core = own[:left, :, :right] * 0.1 ** degrees[:, None]
        core /= math.sqrt(paths.dates * paths.drivers)
        core[:, 0] = np.eye(left, right) if right > 1 else 1
        cores.append(core.astype(paths.dtype))
    return jt.TT(cores)
