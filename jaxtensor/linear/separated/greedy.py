"""The greedy rank-one update (Falcó 2010)."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linalg.dense import Dense
from ...runtime import is_eager, xp
from .system import AbstractSeparated, SeparatedProblem, TermsState
from .terms import ABSENT, SeparatedSystem, Terms, reweighted, sweep, unconstrained, with_width

_ALS_TOLERANCE = 0.005  # change in the binary logarithm of a term's energy

_Search = tuple[Terms, Array, Array, int]  # a term, its energy, that one's change, the sweeps


@final
class Greedy(AbstractSeparated):
    """Adds the rank-one term that lowers the residual most, found by ALS (Falcó 2010).

    Attributes:
        max_sweeps: Of ALS, for each term.
        reproject: After each term, solve again for the weights of all.
        galerkin: Make the residual orthogonal to each term, and not least. That is faster, but is
            sure to converge only for a symmetric positive definite matrix.
        refits: Sweeps of ALS over all terms together, whenever their number has grown by a quarter.
    """

    rtol: float | None = None
    max_rank: int = 64
    max_sweeps: int = 10
    reproject: bool = True
    galerkin: bool = False
    refits: int = 0
    _least_counts: ClassVar = {"max_rank": 1, "max_sweeps": 1, "refits": 0}
    _patience: ClassVar = 4

    @property
    def _is_galerkin(self) -> bool:
        return self.galerkin

    def _init(self, problem: SeparatedProblem, start: Terms | None) -> TermsState:
        (order, size), real = problem.used.shape, problem.length.dtype
        terms = start or Terms(xp.zeros((order, 0, size), real), xp.zeros(0, np.int32))
        counts = (xp.asarray(count, np.int32) for count in (len(terms.exponents), -1))
        terms = terms if is_eager(problem, start) else with_width(terms, self.max_rank)
        return TermsState(terms, xp.asarray(np.inf, real), *counts)

    def _step(self, problem: SeparatedProblem, state: TermsState) -> TermsState:
        if is_eager(problem, state):  # a few widths keep both the cost and the compilations low
            width = next(4**k for k in range(2, 16) if 4**k > int(state.steps))
            state = state._replace(terms=with_width(state.terms, min(width, self.max_rank)))
        return _round(problem, state, self.max_sweeps, self.reproject, self.refits)

    @property
    def _most_steps(self) -> int:
        return self.max_rank

    def _found(self, state: TermsState) -> Terms:
        return with_width(state.terms, int(state.steps)) if is_eager(state) else state.terms


@jax.jit(static_argnums=(3, 4))
def _round(
    problem: SeparatedProblem, state: TermsState, max_sweeps: int, reproject: bool, refits: int
) -> TermsState:
    """A quarter more terms, since measuring the residual costs more than finding one."""
    (system, used, _), rank = problem, state.steps

    def add(place: Array, terms: Terms) -> Terms:
        term = _best_term(system.deflated(terms), used, place, max_sweeps, terms.factors.dtype)
        factors = terms.factors.at[:, place].set(term.factors[:, 0])
        terms = Terms(factors, terms.exponents.at[place].set(term.exponents[0]))
        return reweighted(system, terms, unconstrained) if reproject else terms

    count = jnp.minimum(rank + 1 + rank // 4, len(state.terms.exponents)).astype(np.int32)
    terms = lax.fori_loop(rank, count, add, state.terms)
    if refits:
        terms = lax.fori_loop(0, refits, lambda _, x: sweep(system, x, unconstrained)[0], terms)
    residual = system.residual(terms)
    stalls = jnp.where(residual < 0.9999 * state.residual, 0, state.stalls + 1)
    return TermsState(terms, residual, count, stalls)


def _best_term(
    system: SeparatedSystem, used: Dense, seed: Array, max_sweeps: int, dtype: np.dtype
) -> Terms:
    def improve(state: _Search) -> _Search:
        term, energy, _, count = state
        term, found = sweep(system, term, unconstrained)
        return term, found, jnp.abs(found - energy), count + 1

    noise = jax.random.normal(jax.random.key(seed), used.shape, dtype) * used
    infinite = jnp.array(np.inf, dtype)
    start = (Terms(noise[:, None], jnp.full(1, ABSENT, np.int32)), infinite, infinite, 0)
    found = lax.while_loop(lambda s: (s[2] > _ALS_TOLERANCE) & (s[3] < max_sweeps), improve, start)
    return found[0]
