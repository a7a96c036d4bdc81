"""Paths of any model, with their numeraire, a contract's memory and the coupons that it pays."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxtensor.runtime import devices, materialise

from ..contracts.notes import NoteTerms, PathState, on_paths
from ..models.correlation import with_correlation_tangent
from ..models.model import AbstractModel
from .generators import Index, Normals, Purpose, to_normals
from .paths import BlockState, Paths, both_signs
from .time_grid import TimeGrid

_MOST_TABULATED = 2**24  # numbers


@final
class SteppedPaths(Paths):
    """The noise has the axes (steps, assets and factors, paths)."""

    model: AbstractModel
    terms: NoteTerms | None
    maturity: Float[Array, ""]
    grid: TimeGrid
    tables: PyTree = None  # the model's for every step, if they are kept
    coarse: Bool[Array, ""] | None = None  # whether the grid has taken each pair of steps as one

    def with_tables(self) -> "SteppedPaths":
        """For many passes. A derivative is cheaper without, since it needs one date's at a time."""
        numbers = sum(x.size for x in jax.tree.leaves(jax.eval_shape(self._tables_for, 0)))
        if numbers * self.dates > _MOST_TABULATED:
            return self
        return dataclasses.replace(self, tables=lax.map(self._tables_for, jnp.arange(self.dates)))

    def _tables_for(self, date: Index) -> PyTree:
        """A step of no length, which a model may not survive, has the table of the longest."""
        times = jnp.stack([jnp.asarray(part)[date] for part in self.grid[:2]])
        lengths = times[1] - times[0]
        times = jnp.where(lengths > 0, times, times[:, jnp.argmax(lengths), None])
        return jax.vmap(self.model.step_table)(*self.maturity * times)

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
        lengths = (self.grid.ends - self.grid.starts)[date]
        # Both grids take their noise from the fine one's steps.
        return lengths if self.coarse is None else lengths.reshape(-1, 2).mean(axis=1).repeat(2)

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
        if self.coarse is not None:  # the second step of a pair takes the noise of both
            noise = jnp.where(self.coarse, (noise + jnp.roll(noise, 1, axis=0)) * 0.5**0.5, noise)
        tables = jax.tree.map(lambda x: x[date], self.tables)
        tables = self._tables_for(date) if tables is None else tables

        def step(state: BlockState, inputs: tuple[Array, ...]) -> tuple[BlockState, BlockState]:
            start, end, observation, table, normals = inputs

            def take(state: BlockState) -> BlockState:
                state = self._move(state, table, widen(normals))
                return self._observe(state, self.maturity * end, observation)

            if devices.on_cpu():
                later = lax.cond(end > start, take, lambda x: x, state)
            else:  # which would wait for the host at a branch
                later = jax.tree.map(partial(jnp.where, end > start), take(state), state)
            return later, BlockState(later.returns, later.factors, state.memory)

        # A derivative keeps each step's state alone: the rest is cheaper to work out again.
        step = jax.checkpoint(step, prevent_cse=False)
        state, seen = lax.scan(step, state, (starts, ends, observations, tables, noise))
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

    def _move(self, state: BlockState, table: PyTree, normals: Array) -> BlockState:
        factors = state.returns[:0] if state.factors is None else state.factors
        found = self.model.step_by(table, state.returns, factors, normals)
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
        update = self.terms.update

        def updated() -> Array:
            seen = state.path_state(self.model.spot, time, observation)
            seen = seen._replace(prices=materialise(observation, lambda: seen.prices))
            return on_paths(update, seen).astype(self.dtype)

        if devices.on_cpu():
            return state._replace(memory=lax.cond(observation > 0, updated, lambda: state.memory))
        return state._replace(memory=jnp.where(observation > 0, updated(), state.memory))
