"""Alternating least squares with non-negative factors (Falcó 2010)."""

import functools
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linalg import lapack
from ...linalg.block_pivoting import nonnegative_qp
from ...linalg.dense import Dense, matmul, reciprocal, scaled
from ...runtime import ensure, xp
from .system import AbstractSeparated, SeparatedProblem, TermsState
from .terms import (
    ABSENT,
    ModeEquations,
    SeparatedSystem,
    Terms,
    reweighted,
    sweep,
    weight_equations,
    with_width,
)

_ROUND = 10  # sweeps between measurements
_LEAST_DAMPING = 0.5  # as a power of the precision


@final
class NonNegativeALS(AbstractSeparated):
    """`max_rank` terms with no negative entry, refitted one mode at a time (Falcó 2010)."""

    rtol: float | None = None
    max_rank: int = 16
    max_sweeps: int = 2000
    _patience: ClassVar = 8
    _solves_exactly: ClassVar = False
    _least_counts: ClassVar = {"max_rank": 1, "max_sweeps": 1}

    def _free(self, terms: Terms) -> Array:
        return terms.factors > 0

    def _init(self, problem: SeparatedProblem, start: Terms | None) -> TermsState:
        if start is None:
            return _measured(problem.system, _random_start(problem, self.max_rank))
        ensure(~xp.less(start.factors, 0), "initial must have no negative entry in its factors.")
        return _measured(problem.system, with_width(start, self.max_rank))

    def _step(self, problem: SeparatedProblem, state: TermsState) -> TermsState:
        return _round(problem, state, self.max_sweeps)

    @property
    def _most_steps(self) -> int:
        return self.max_sweeps


@jax.jit
def _measured(system: SeparatedSystem, terms: Terms) -> TermsState:
    terms = terms._replace(factors=jnp.maximum(terms.factors, 0))
    return TermsState(terms, system.residual(terms), jnp.int32(0), jnp.int32(0))


def _random_factors(used: Dense, rank: int, seed: int | Array, dtype: np.dtype) -> Array:
    shape = (len(used), rank, used.shape[1])
    return jax.random.uniform(jax.random.key(seed), shape, dtype) * used[:, None]


@jax.jit(static_argnums=1)
def _random_start(problem: SeparatedProblem, rank: int) -> Terms:
    """Random terms that all have an equal effect, at the best common scale."""

    def alike(local: ModeEquations, before: Array) -> tuple[Array, Array]:
        scale, matrix = local.equilibrated(0)
        return scale[:, None] * jnp.abs(matmul(scale, local.rhs)) / matrix.sum(), before

    factors = _random_factors(problem.used, rank, 0, problem.length.dtype)
    return reweighted(problem.system, Terms(factors, jnp.full(rank, ABSENT, np.int32)), alike)


@jax.jit
def _round(problem: SeparatedProblem, state: TermsState, max_sweeps: int) -> TermsState:
    system, used, length = problem
    # Undamped, the first mode alone would explain all it can, and leave most terms at zero.
    damping = scaled(state.residual / length, -(state.steps // _ROUND))
    damping = jnp.maximum(damping, jnp.finfo(length.dtype).eps ** _LEAST_DAMPING)

    def update(local: ModeEquations, before: Array) -> tuple[Array, Array]:
        scale, matrix = local.equilibrated(damping)
        start = before.ravel() * reciprocal(scale, scale > 0)
        rhs = scale * local.rhs + damping * start
        found = nonnegative_qp(matrix, rhs, start)
        # A term that is zero moves to the entry where it comes nearest to being of use.
        use = jnp.where(scale > 0, rhs - matmul(matrix, found), -np.inf).reshape(before.shape)
        spare = jax.nn.one_hot(use.argmax(axis=1), use.shape[1], dtype=use.dtype)
        return (scale * found).reshape(before.shape), spare

    def improve(count: Array, terms: Terms) -> Terms:
        fresh = _random_factors(used, len(terms.exponents), count + 1, length.dtype) ** 8
        factors = jnp.where(terms.present[:, None], terms.factors, fresh)
        return sweep(system, terms._replace(factors=factors), update)[0]

    sweeps = jnp.minimum(state.steps + _ROUND, max_sweeps).astype(np.int32)
    terms = lax.fori_loop(state.steps, sweeps, improve, _drop_redundant(system, state))
    residual = system.residual(terms)
    stalls = jnp.where(residual < (1 - 1e-7) * state.residual, 0, state.stalls + 1)
    is_worse = residual > (1 + 1e-12) * state.residual
    kept = jax.tree.map(functools.partial(jnp.where, is_worse), state[:2], (terms, residual))
    return TermsState(kept[0], kept[1], sweeps, stalls)


def _drop_redundant(system: SeparatedSystem, state: TermsState) -> Terms:
    """After a round with no gain, without one of the terms that the others can best replace."""
    terms, local = state.terms, weight_equations(system, state.terms)
    scale, matrix = local.equilibrated(jnp.finfo(local.rhs.dtype).eps ** _LEAST_DAMPING)
    sizes = scaled(reciprocal(scale, scale > 0), terms.exponents - local.units)
    inverse = lapack.solve_definite(matrix, jnp.eye(len(scale), dtype=scale.dtype))
    losses = sizes**2 / jnp.diag(inverse)
    place = jnp.argsort(losses)[(state.stalls - 1) % len(losses)]
    dropped = (np.arange(len(losses)) == place) & (state.stalls > 0)
    return terms._replace(exponents=jnp.where(dropped, ABSENT, terms.exponents))
