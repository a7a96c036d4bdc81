"""Unequal losses on a lattice, with the mean and variance of what each point leaves over."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxtensor.extend import reciprocal
from jaxtensor.runtime import is_concrete, known, xp

from ..contracts.tranches import AbstractSwap, NthToDefault, WriteDown
from ..models.pool import CreditPool

_FINEST = 32  # points within the smallest loss
_WHOLE = 1e-5  # of a unit


class LossLattice(eqx.Module):
    """A default moves the level by about `base + shifts[name]` units, and the bin by its shift.

    `recovered` is the lattice of the recoveries, for a contract that they amortise.
    """

    unit: Float[Array, ""]
    base: Int[Array, ""]
    shifts: Int[Array, " names"]
    bins: int = eqx.field(static=True)
    most_base: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)
    recovered: "LossLattice | None" = None

    @property
    def each(self) -> tuple["LossLattice", ...]:
        """One for each of the contract's `write_downs`."""
        return (dataclasses.replace(self, recovered=None), *filter(None, [self.recovered]))

    def remainders(self, jumps: Float[Array, " names"]) -> Float[Array, " names"]:
        return jumps - (self.base + self.shifts) * self.unit


class Distribution(NamedTuple):
    """The pool's loss at maturity, as a fraction; for an nth-to-default, the number of defaults."""

    levels: Float[Array, " points"]
    probabilities: Float[Array, " points"]


def loss_lattice(
    pool: CreditPool, contract: AbstractSwap, bins: int, by_count: bool
) -> LossLattice:
    """Of about `bins` at most. With `by_count`, the loss that all names share needs no bins."""
    with jax.ensure_compile_time_eval():
        write_downs = known(contract).write_downs(known(pool))
    equal = isinstance(contract, NthToDefault) or not (pool.recovery.ndim or pool.notional.ndim)
    lost, *others = (_lattice(x.jumps, equal, bins, by_count) for x in write_downs)
    if not others:
        return lost
    return dataclasses.replace(lost, exact=lost.exact and others[0].exact, recovered=others[0])


def _lattice(jumps: Array, equal: bool, bins: int, by_count: bool) -> LossLattice:
    if equal:
        shifts, size = np.full(len(jumps), 1 - by_count), 1 if by_count else len(jumps) + 1
        return LossLattice(
            xp.asarray(jumps)[0], xp.asarray(int(by_count)), xp.asarray(shifts), size, 1, True
        )
    if not is_concrete(jumps):  # the losses cannot set a shape, or be searched for a common unit
        least = jumps.min() * by_count
        unit = jnp.maximum(jnp.sum(jumps - least) / bins, least / _FINEST) + 1e-30
        base, moves = (least / unit).astype(int), ((jumps - least) / unit).astype(int)
        return LossLattice(unit, base, moves, bins + 1, _FINEST, False)
    return _known_lattice(np.asarray(jumps, float), bins, by_count)


def _known_lattice(jumps: np.ndarray, bins: int, by_count: bool) -> LossLattice:
    least = jumps.min() * by_count
    units = jumps[jumps > 0].min(initial=1) / np.arange(1, _FINEST + 1)
    finest = max(np.sum(jumps - least) / bins, least / _FINEST)
    whole = np.abs((jumps / units[:, None] + 0.5) % 1 - 0.5).max(axis=1) < _WHOLE
    fitting = units[whole & (units >= finest * (1 - _WHOLE))]
    unit = fitting[0] if fitting.size else finest
    base = round(least / unit)
    shifts = np.rint(jumps / unit).astype(int) - base
    exact = bool(fitting.size)
    size = int(shifts.sum()) + 1 if exact else max(int(shifts.sum()), bins + len(jumps) // 4) + 1
    return LossLattice(jnp.asarray(unit), jnp.asarray(base), jnp.asarray(shifts), size, base, exact)


def zero_loss_moments(bins: int) -> Float[Array, "3 bins"]:
    """The moments 0, 1 and 2 of the remainder, in each bin."""
    return jnp.zeros((3, bins)).at[0, 0].set(1)


def after_default(moments: Array, name: tuple[Array, Array]) -> Array:
    """The moments once a name with this shift and remainder has defaulted."""
    shift, remainder = name
    zeroth, first, second = jnp.moveaxis(moments, -2, 0)
    second += remainder * (2 * first + remainder * zeroth)
    return jnp.roll(jnp.stack([zeroth, first + remainder * zeroth, second], -2), shift, -1)


def mean_and_variance(moments: Array) -> tuple[Array, Array]:
    """The mean and the variance of the remainder."""
    zeroth, first, second = jnp.moveaxis(moments, -2, 0)
    inverse = reciprocal(zeroth, zeroth > jnp.finfo(zeroth.dtype).tiny ** 0.3)
    return first * inverse, second * inverse - (first * inverse) ** 2


def tranche_losses(contract: WriteDown, level: Array, variance: Array) -> tuple[Array, Array]:
    """Each tranche's mean loss if the level is normal, and its derivative in the level."""
    width = contract.detach - contract.attach
    is_random = (variance > jnp.finfo(level.dtype).eps * width.min() ** 2)[..., None]
    deviation = jnp.sqrt(jnp.where(is_random, variance[..., None], 1))

    def call(point: Array) -> tuple[Array, Array]:
        gap = level[..., None] - point
        probability = jnp.where(is_random, jax.scipy.special.ndtr(gap / deviation), gap >= 0)
        density = jax.scipy.stats.norm.pdf(gap / deviation)
        return gap * probability + is_random * deviation * density, probability

    (low, low_derivative), (high, high_derivative) = call(contract.attach), call(contract.detach)
    return (low - high) / width, (low_derivative - high_derivative) / width


def loss_distribution(moments: Float[Array, "moments points"], unit: Array) -> Distribution:
    mean = moments[1] * reciprocal(moments[0], moments[0] > jnp.finfo(moments.dtype).eps)
    return Distribution(jnp.arange(moments.shape[1]) * unit + mean, moments[0])
