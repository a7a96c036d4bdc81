"""What the truncated Krylov methods share, for TT and HT alike (Kressner and Tobler 2011).

Truncation spoils a Krylov recurrence, so each method runs in cycles. A cycle finds a correction
that cuts the residual by a modest factor, which needs only coarse truncation and so low ranks.
The next cycle starts from the true residual.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..formats.base import kept_on_host
from ..formats.matrices import AbstractMatrix
from ..formats.networks import Network
from ..formats.operations import norm
from ..formats.padding import bucket, resize_net
from ..formats.ragged import suits
from ..formats.tree import uniform_ranks
from ..formats.truncation import round_net
from ..linalg.convergence import stagnation
from ..linalg.dense import reciprocal
from ..runtime import is_concrete, is_eager, known, while_loop
from ..solution import Progress
from .method import AbstractLinearSolver, Outcome, report

_REDUCTION = 1e-2  # the most that one cycle tries for
_SPARE_RANK = 6
_PATIENCE = 3  # cycles with no gain
_LEAST_TRIAL = 100  # steps

Preconditioner = AbstractMatrix | Callable[[Any], Any] | None
Vectors = tuple[Network, Network, Network]  # the solution, the residual and the search direction
# x, its residual, the steps, the cycles with no gain, and the least residual
_Restart = tuple[Network, Array, Array, Array, Array]
_Recurrence = tuple[Network, Array, Array, Array, Vectors[Network]]


class Cycle(NamedTuple):
    """The truncated operations of one cycle, which aims at a residual of `goal` from one of 1.

    Unless it is `eager`, every vector is padded to `max_rank`.
    """

    matrix: AbstractMatrix
    preconditioner: Preconditioner
    max_rank: int | None
    eager: bool
    goal: float | Array
    residual: float | Array = 1  # so far; later vectors matter that much less

    def truncate(self, x: Network, rtol: float | Array | None = None) -> Network:
        rtol = 0.1 * self.goal / self.residual if rtol is None else rtol
        rtol = jnp.clip(rtol, 4 * jnp.finfo(x.dtype).eps, 0.03)
        net = round_net(x._net, self.max_rank, rtol, check=False)
        if not self.eager:
            net = resize_net(net, x.shape, uniform_ranks(net.tree, self.max_rank or 1))
        return x._from_net(net)

    def truncate_iterate(self, x: Network, goal: Array | None = None) -> Network:
        """Truncate a solution, or a direction for it, so that its image changes little."""
        allowed = 0.2 * (self.goal if goal is None else goal)
        return self.truncate(x, allowed / jnp.maximum(norm(x), 1))

    def apply(self, x: Network) -> Network:
        return self.truncate(self.matrix @ x)

    def precondition(self, x: Network) -> Network:
        if (inverse := self.preconditioner) is None:
            return x
        x = inverse @ x if isinstance(inverse, AbstractMatrix) else inverse(x)
        return self.truncate(known(x), 1e-3 * self.goal)

    def repeat(
        self, step: Callable[..., Vectors[Network]], rhs: Network, direction: Network, most: Array
    ) -> tuple[Network, Array]:
        """Iterate `step(cycle, *vectors)`. Gives the x with the least residual, and the steps."""

        def advance(state: _Recurrence[Network]) -> _Recurrence[Network]:
            best, least, since, count, vectors = state
            vectors = step(self._replace(residual=least), *vectors)
            error = norm(vectors[1])
            better = (error < least) | (count == 0)
            if is_concrete(better):
                best = vectors[0] if better else best
            else:
                best = jax.tree.map(lambda a, b: jnp.where(better, a, b), vectors[0], best)
            least, since = jnp.where(better, error, least), jnp.where(better, 0, since + 1)
            return best, least, since, count + 1, vectors

        def going(state: _Recurrence[Network]) -> Array:
            _, least, since, count, _ = state
            return (least > self.goal) & (count < most) & (since < 30 + count // 2)

        zero, none = rhs * 0, jnp.int32(0)
        found = while_loop(going, advance, (zero, norm(rhs), none, none, (zero, rhs, direction)))
        return found[0], found[3]


def _prune(
    cycle: Cycle, rhs: Network, x: Network, error: Array, allowed: float | Array
) -> tuple[Network, Array]:
    """`x` at the lowest ranks whose residual is `allowed`. Much of its rank is its own error."""
    for coarser in error * 4.0 ** np.arange(1, 6):
        trial = cycle.truncate_iterate(x, coarser)
        if trial.ranks != x.ranks:
            if not (trial_error := norm(rhs - cycle.matrix @ trial)) <= allowed:
                break
            x, error = trial, trial_error
    return x, error


def safe_divide(a: float | Array, b: Array) -> Array:
    """At a breakdown this is zero, which ends the cycle."""
    return a * reciprocal(b, b != 0)


class AbstractKrylov(AbstractLinearSolver):
    """`preconditioner` approximates the inverse: a matrix, or a function of a tensor."""

    rtol: float | None = None
    max_rank: int | None = None
    max_steps: int = 1000
    preconditioner: Preconditioner = None
    _least_counts: ClassVar = {"max_steps": 1}

    def _solve(
        self,
        matrix: AbstractMatrix,
        rhs: Network,
        start: Network | None,
        rtol: float,
        progress: Progress,
    ) -> Outcome[Network]:
        eager = is_eager(matrix, rhs, start)
        outer = Cycle(matrix, self.preconditioner, self.max_rank, eager, rtol)

        def allowance(least: Array) -> Array:
            """A residual may rise at first, but it has only a share of the steps to come back."""
            trial = min(max(self.max_steps // 4, _LEAST_TRIAL), self.max_steps)
            return jnp.where(least < first, self.max_steps, trial).astype(jnp.int32)

        def restart(state: _Restart[Network]) -> _Restart[Network]:
            x, error, steps, stalls, least = state
            cycle = outer._replace(goal=jnp.clip(0.3 * rtol / error, _REDUCTION, 0.3))
            if eager:
                # Noise in a residual has full rank, and the solution cannot use it.
                room = (max(x.ranks + rhs.ranks) + _SPARE_RANK) * (1 + int(stalls))
                room = room if suits(rhs._net) else bucket(room)  # nothing compiles for those
                cycle = cycle._replace(max_rank=min(self.max_rank or room, room))
            residual = cycle.truncate((rhs - matrix @ x) / error)
            correction, taken = self._cycle(cycle, residual, allowance(least) - steps)
            new = outer.truncate_iterate(x + correction * error, error * cycle.goal / 3.0**stalls)
            new_error = norm(rhs - matrix @ new)
            if eager:
                slack = min(2 * new_error, (error * new_error) ** 0.5)
                allowed = rtol if new_error <= rtol else slack
                new, new_error = _prune(outer, rhs, new, new_error, allowed)
            # While it is far worse off than at its start, a cycle has to halve the residual.
            bar = jnp.where(new_error > 10 * first, error / 2, error)
            stalls = stagnation(stalls, new_error, bar, least, rtol, norm(new), rhs.ndim)
            report(progress, new_error, max(new.ranks), steps + taken, self.max_steps)
            return new, new_error, steps + taken, stalls, jnp.minimum(least, new_error)

        def going(state: _Restart[Network]) -> Array:
            _, error, steps, stalls, least = state
            return (error > rtol) & (steps < allowance(least)) & (stalls < _PATIENCE)

        x = outer.truncate_iterate(rhs * 0 if start is None else start)
        # A user's function should be given JAX arrays.
        with kept_on_host(eager and suits(rhs._net) and not callable(self.preconditioner)):
            first, none = norm(rhs - matrix @ x), jnp.int32(0)
            x, _, steps, *_ = while_loop(going, restart, (x, first, none, none, first))
        return Outcome(x, steps, steps >= self.max_steps)

    @abc.abstractmethod
    def _cycle(self, cycle: Cycle, rhs: Network, most: Array) -> tuple[Network, Array]:
        """A correction, and the number of steps that it took."""
