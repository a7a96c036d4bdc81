"""One compiled program for all Greeks of a book's option: the bumps' sizes, gamma and the gradient.

Each takes two passes over a chunk. The spots are bumped both ways, or the noise before the anchor
has both signs. A pass differentiates in everything, which costs less than compiling three times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtensor.runtime import materialise

from .fused_exact import exact_passes
from .generators import Purpose
from .moments import Moments, Report
from .padding import replaced
from .problem import PricingProblem
from .valuation import PolicyValuation

Deltas = Float[Array, "assets 2 m"]


class Passes(NamedTuple):
    """Means over a chunk. The gradients have the rows of `pathwise_gradient`."""

    gradients: PricingProblem
    gamma: Array
    delta: Array
    risks: Array  # as `risk_sums`


def risk_sums(valuation: PolicyValuation, risks: Deltas) -> Float[Array, " 3"]:
    """From the paths' deltas times a move, at two bumps: their squares, the variance that they add
    up to at the first, and the squares of their changes."""
    together = 2 * jnp.sum(valuation.paths.root.variance(risks[:, 0]))
    return jnp.stack([jnp.sum(risks**2), together, jnp.sum((risks[:, 0] - risks[:, 1]) ** 2)])


def draw_passes(
    valuation: PolicyValuation, sizes: ArrayLike | None, deviation: ArrayLike | None, report: Report
) -> Moments[Passes]:
    """With relative bumps of these `sizes`; or for None, with antithetic noise."""
    (problem, plan, paths), signs = valuation[:3], [1, -1 if sizes is None else 1]
    given = (np.zeros(paths.assets) if x is None else x for x in (sizes, deviation, signs))
    # What the passes do not read must not set their programs apart.
    may_stop = plan.american and bool(valuation.diagnostics.exercise_today)
    plan = replaced(plan, american=may_stop, today=False)
    valuation = valuation._replace(
        problem=problem._replace(elapsed=np.zeros_like(problem.maturity)),  # type: ignore[arg-type]
        plan=replaced(plan, crowded=True, smooth=True),
        chunks=np.int32(valuation.chunks),  # type: ignore[arg-type]
    )
    return valuation.draw(_passes, 2, report, *(np.asarray(x, paths.dtype) for x in given))


def _passes(
    valuation: PolicyValuation, sizes: Array, deviation: Array, signs: Array, chunk: Array
) -> Passes:
    paths, spot = valuation.paths, valuation.problem.market.spot.astype(sizes.dtype)
    bits = paths.generator.bits(
        Purpose.BUMPS, chunk, jnp.zeros_like(chunk), (paths.assets, 1, paths.chunk)
    )
    sides = materialise(chunk, lambda: 2 * (bits >> 31).astype(sizes.dtype) - 1)
    shifts = sides * jnp.outer(sizes, jnp.array([1, -1], sizes.dtype))[..., None]
    gradients, deltas = exact_passes(valuation, shifts, signs, chunk)
    widths = 2 * paths.chunk * jnp.where(sizes > 0, sizes, 1) * spot
    passes = Passes(
        jax.tree.map(lambda x: jnp.stack([x[0], x[-1]]), gradients),
        jnp.sum(sides[:, 0] * (deltas[:, 0] - deltas[:, 1]), axis=1) / widths,
        jnp.mean(deltas.reshape(paths.assets, -1), axis=1),
        risk_sums(valuation, deltas * (spot * deviation)[:, None, None]),
    )
    return jax.tree.map(lambda x: x[None], passes)
