"""Paths of any model, with their numeraire, a contract's memory and the coupons that it pays."""

from collections.abc import Callable
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtensor.runtime import devices, materialise

from ..contracts.notes import NoteTerms, PathState, on_paths
from ..models.correlation import with_correlation_tangent
from ..models.model import AbstractModel
from .generators import Index, Normals, Purpose, to_normals
from .paths import BlockState, Paths, both_signs
from .time_grid import TimeGrid


@final
class SteppedPaths(Paths):
    """The noise has the axes (steps, assets and factors, paths)."""

    model: AbstractModel
    terms: NoteTerms | None
    maturity: Float[Array, ""]
    grid: TimeGrid
    coarse: Bool[Array, ""] | None  # whether to take each pair of steps as one; None if exact

    @property
    def assets(self) -> int:
        return self.model.assets

    @property
    def drivers(self) -> int:
        return self.root.factors + self._factors

    @property
    def draws(self) -> int:
        return self.grid.ends.shape[1] * (self.assets + self._factors)

    @property
    def rights(self) -> int:
        return 1 if self.terms is None else min(self.terms.rights, self.dates)

    @property
    def _factors(self) -> int:
        return eqx.filter_eval_shape(lambda model: model.factors(), self.model).size

    def today(self, size: int) -> BlockState:
        def spread(start: Array | float) -> Array:
            return jnp.repeat(jnp.asarray(start, self.dtype)[..., None], size, axis=-1)

        terms = self.terms
        state = BlockState(
            jnp.zeros((self.assets, size), self.dtype),
            spread(jnp.ravel(self.model.factors())) if self._factors else None,
            None if terms is None or terms.memory is None else spread(terms.memory),
        )
        if terms is not None and terms.coupon is not None:
            state = state._replace(coupons=spread(terms.unpaid_value(self.model.discount)))
        return self._with_discount(state._replace(coupon=state.coupons), jnp.zeros((), self.dtype))

    def lengths(self, date: Index) -> Array:
        return (self.grid.ends - self.grid.starts)[date]

    def correlate(self, normals: Normals, date: Index) -> Array:
        return self._correlate(materialise(date, normals))

    def sobol_noise(self, points: Array, block: Array, date: Array, turn: Array) -> Array:
        """The net gives each motion's move to the date, and a Brownian bridge fills it in."""
        lengths, count = self.lengths(date), self.root.factors
        whole = self.sobol_normals(points[:count], date), to_normals(points[count:], self.dtype)
        if len(lengths) == 1:
            return self._correlate(jnp.vstack(whole)[None])
        shares = jnp.sqrt(lengths / jnp.maximum(jnp.sum(lengths), 1e-30))[:, None, None]
        generator = self.generator.branch(turn)
        shape = (len(lengths), *points.shape)
        bridge = materialise(
            date, generator.normals(Purpose.BRIDGE, block, date, shape, self.dtype)
        )
        missing = jnp.vstack(whole) - jnp.sum(shares * bridge, axis=0)
        return self._correlate(bridge + shares * missing)

    def _correlate(self, normals: Array) -> Array:
        def of_step(own: Array) -> Array:
            return with_correlation_tangent(self.model.correlation, self.root, self.root(own))

        count = self.root.factors
        return jnp.concatenate([jax.vmap(of_step)(normals[:, :count]), normals[:, count:]], axis=1)

    def advance(self, state: BlockState, date: Index, noise: Array) -> BlockState:
        return self._advance(state, date, noise, lambda normals: normals)[0]

    def advance_observing(
        self, state: BlockState, date: Index, noise: Array
    ) -> tuple[BlockState, PathState]:
        """And what the memory's update sees at the end of each step, stacked."""
        state, seen = self._advance(state, date, noise, lambda normals: normals)
        ends, counts = (jnp.asarray(part)[date] for part in self.grid[1:])
        view = jax.vmap(BlockState.path_state, (0, None, 0, 0))
        return state, view(seen, self.model.spot, self.maturity * ends, counts)

    def first_discount(self) -> Array:
        """At the start of the first step. It is 1, and has a derivative if that start moves."""
        time = self.maturity * self.grid.starts[0, 0]
        own = self._with_discount(self.today(1), time).discount
        return self.model.discount(time) if own is None else own[0]

    def advance_antithetic(self, state: BlockState, date: Index, noise: Array) -> BlockState:
        twice = jax.tree.map(lambda x: jnp.concatenate([x, x], axis=-1), state)
        return self._advance(twice, date, noise, both_signs)[0]

    def inner_steps(self, states: BlockState, date: Index, noise: Array) -> BlockState:
        shape = (*states.returns.shape[1:], 2 * noise.shape[-1])

        def spread(x: Array) -> Array:
            return jnp.broadcast_to(x, (*x.shape[:-3], *shape)).reshape(*x.shape[:-3], -1)

        copies = jax.tree.map(lambda x: spread(x[..., None]), states)
        return self._advance(copies, date, both_signs(noise)[..., None, :], spread)[0]

    def _advance(
        self, state: BlockState, date: Index, noise: Array, widen: Callable[[Array], Array]
    ) -> tuple[BlockState, BlockState]:
        """And the state after each step, with the memory from before it."""
        starts, ends, observations = (jnp.asarray(part)[date] for part in self.grid)
        if self.coarse is not None:
            # The first of each pair shrinks to nothing, and the second takes the noise of both.
            first = jnp.arange(len(ends)) % 2 == 0
            ends = jnp.where(self.coarse & first, starts, ends)
            starts = jnp.where(self.coarse & ~first, jnp.roll(starts, 1), starts)
            noise = jnp.where(self.coarse, (noise + jnp.roll(noise, 1, axis=0)) * 0.5**0.5, noise)

        longest = jnp.stack([starts, ends])[:, jnp.argmax(ends - starts)]

        def step(state: BlockState, inputs: tuple[Array, ...]) -> BlockState:
            start, end, observation, normals = inputs

            def take(state: BlockState, start: Array, end: Array) -> BlockState:
                state = self._move(
                    state, self.maturity * start, self.maturity * end, widen(normals)
                )
                return self._observe(state, self.maturity * end, observation)

            if devices.on_cpu():
                return lax.cond(end > start, take, lambda x, *_: x, state, start, end)
            # An accelerator waits for the host at a branch. In place of a step of no length, which
            # a model may not survive, it takes the longest and discards that.
            times = jnp.where(end > start, jnp.stack([start, end]), longest)
            return jax.tree.map(partial(jnp.where, end > start), take(state, *times), state)

        def recorded(state: BlockState, inputs: tuple[Array, ...]) -> tuple[BlockState, BlockState]:
            later = step(state, inputs)
            return later, BlockState(later.returns, later.factors, state.memory)

        state, seen = lax.scan(recorded, state, (starts, ends, observations, noise))
        time = self.maturity * self.fractions[date]
        state = self._with_discount(state, time)
        if self.terms is None or self.terms.coupon is None or state.coupons is None:
            return state, seen
        coupon = on_paths(self.terms.coupon, state.path_state(self.model.spot, time, date + 1))
        coupon = (self.discount(state.discount, date) * coupon).astype(self.dtype)
        return state._replace(coupons=state.coupons + coupon, coupon=coupon), seen

    def _with_discount(self, state: BlockState, time: Array) -> BlockState:
        factors = state.returns[:0] if state.factors is None else state.factors
        if (discount := self.model.path_discount(factors, time)) is None:
            return state
        if jnp.shape(discount) != factors.shape[1:]:
            raise ValueError(
                f"{type(self.model).__name__}.path_discount must give one number for each path: "
                f"the shape {factors.shape[1:]}, not {jnp.shape(discount)}."
            )
        return state._replace(discount=discount.astype(self.dtype))

    def _move(self, state: BlockState, start: Array, end: Array, normals: Array) -> BlockState:
        factors = state.returns[:0] if state.factors is None else state.factors
        found = self.model.step(state.returns, factors, start, end, normals)
        shapes = (state.returns.shape, factors.shape)
        if not isinstance(found, tuple) or tuple(map(jnp.shape, found)) != shapes:
            raise ValueError(
                f"{type(self.model).__name__}.step must give the returns and the factors, in the "
                f"shapes that it was given, {shapes}."
            )
        returns, factors = (x.astype(self.dtype) for x in found)
        return state._replace(returns=returns, factors=None if state.factors is None else factors)

    def _observe(self, state: BlockState, time: Array, observation: Array) -> BlockState:
        if self.terms is None or self.terms.update is None or state.memory is None:
            return state
        update, seen = self.terms.update, partial(state.path_state, self.model.spot, time)
        memory = materialise(observation, lambda: on_paths(update, seen(observation)))
        memory = jnp.where(observation > 0, memory, state.memory)
        return state._replace(memory=memory.astype(self.dtype))
