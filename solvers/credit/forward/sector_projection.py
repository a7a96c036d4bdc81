"""The generator's Galerkin projection on a `SectorBasis`, by sums over its paths.

The mean over the next default is exact. So sampling errs only in what the basis leaves over.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum, graded, lapack, matmul
from jaxtensor.runtime import is_eager, xp

from ...contracts.tranches import WriteDown
from ...models.pool import CreditPool
from ..lattice import LossLattice
from ..legs import Legs, NameSwaps, Target, distance
from .basis import ProjectedGenerator
from .observables import Observables
from .paths import members, multipliers
from .scenarios import DefaultChain
from .sector_basis import GROUPS, SectorBasis, Variables

_FIRST_GROUPS = 4
_STANDARD_ERRORS = 3.4  # Student's t for 99%, from the other eight groups


class PathMeans(NamedTuple):
    """Of each polynomial: times each other, and their rates of change; times what is paid; and
    times the moments of the loss in each bin. `arrivals` are at the next count."""

    gram: Float[Array, "*counts rank rank"]
    departures: Float[Array, "*counts rank pieces rank"]
    arrivals: Float[Array, "*counts rank pieces rank"]
    paid: Float[Array, "*counts rank columns"]
    moments: Float[Array, "*counts rank 2 bins"] | None


State = TypeVar("State")
_Running = tuple[PathMeans, Legs, Legs]  # and the sums of the legs' squared changes


class Sampled(NamedTuple):
    """A projection, and what its `rank` and its `paths` add to the error of the legs."""

    generator: ProjectedGenerator
    columns: Observables
    errors: dict[str, Legs]


def sampled(
    pool: CreditPool,
    target: Target,
    chain: DefaultChain,
    basis: SectorBasis,
    points: LossLattice | None,
    solve: Callable[[ProjectedGenerator, Observables], Legs],
) -> Sampled:
    """`solve` may be rough, since only its differences count."""

    def add(g: Array | int, means: PathMeans) -> PathMeans:
        return _with(means, path_means(pool, target, chain, basis, points, g - 1), 1 / g)

    # What one more group changes has the variance of a group's own result over g (g - 1), and is
    # independent of the changes before. A group by itself would be too small for the basis.
    def compare(g: Array | int, state: _Running) -> _Running:
        means = add(g, state[0])
        legs = solve(*orthonormalised(chain, basis, means))
        changes = zip(state[2], distance(state[1], legs), strict=True)
        return means, legs, Legs(*(total + g * (g - 1) * x**2 for total, x in changes))

    loop = _python_loop if is_eager((pool, target, basis)) else lax.fori_loop
    means = loop(2, _FIRST_GROUPS + 1, add, path_means(pool, target, chain, basis, points, 0))
    legs = solve(*orthonormalised(chain, basis, means))
    start = means, legs, jax.tree.map(xp.zeros_like, legs)
    means, legs, squares = loop(_FIRST_GROUPS + 1, GROUPS + 1, compare, start)
    noise = jax.tree.map(lambda x: xp.sqrt(x / (GROUPS - _FIRST_GROUPS) / GROUPS), squares)
    # One coarser basis may agree by chance, so a much coarser one has a say too. Their sampling
    # errors differ, which more paths would mend and a higher rank would not.
    lower = (orthonormalised(chain, basis, means, k * basis.rank // 3) for k in (2, 1))
    near, far = (distance(legs, solve(*each)) for each in lower)
    if points is not None and points.bins > 1:  # polynomials approach a kink in the loss slowly
        near = jax.tree.map(lambda x: 3 * x, near)
    rank = jax.tree.map(
        lambda a, b, x: xp.maximum(xp.maximum(a, b / 4) - 2 * x, 0), near, far, noise
    )
    bias = distance(legs, solve(*orthonormalised(chain, basis, means, damping=3)))
    paths = jax.tree.map(lambda x, b: _STANDARD_ERRORS * x + b, noise, bias)
    return Sampled(*orthonormalised(chain, basis, means), {"rank": rank, "paths": paths})


def _python_loop(first: int, end: int, body: Callable[[int, State], State], state: State) -> State:
    """`lax.fori_loop` would compile its body again at each price."""
    return functools.reduce(lambda state, k: body(k, state), range(first, end), state)


@jax.jit
def _with(means: PathMeans, more: PathMeans, share: Array | float) -> PathMeans:
    return jax.tree.map(lambda a, b: a + share * (b - a), means, more)


def path_means(
    pool: CreditPool,
    target: Target,
    chain: DefaultChain,
    basis: SectorBasis,
    points: LossLattice | None,
    group: Array | int | slice = slice(None),
) -> PathMeans:
    write_downs = None if isinstance(target, NameSwaps) else target.write_downs(pool)
    order = basis.order[group].reshape(1, -1, *basis.order.shape[2:])
    return _path_means(chain, eqx.tree_at(lambda x: x.order, basis, order), write_downs, points)


@jax.jit
def _path_means(
    chain: DefaultChain,
    basis: SectorBasis,
    write_downs: tuple[WriteDown, ...] | None,
    points: LossLattice | None,
) -> PathMeans:
    functions, orders, in_sector = basis.functions(), basis.order[0], members(chain)
    rates, (blocks, _, paths) = chain.intensities.T, orders.shape
    one_of_each = jnp.argmax(in_sector, axis=1)

    @jax.checkpoint
    def at(inputs: tuple[Array, Variables, Variables]) -> PathMeans:
        count, here, there = inputs
        own_steps = functions.own.moments(there.own_steps)[:, None, None] * rates[:, None]
        steps = functions.shared.moments(there.steps)[:, None, None] * (rates[:, None] * in_sector)

        @jax.checkpoint
        def sums(order: Array) -> PathMeans:
            dead = (order < count).astype(rates.dtype)
            weighted = (1 - dead) * multipliers(chain, dead)
            own, shared = here.at(dead)
            values = jnp.concatenate([functions.own.at(own), functions.shared.at(shared)])
            own, shared = there.at(dead, one_of_each)
            after = jnp.concatenate(
                [
                    functions.own.after_step(own[:, None], matmul(own_steps, weighted)),
                    functions.shared.after_step(shared, matmul(steps, weighted)),
                ]
            )
            return PathMeans(
                matmul(values, values.T),
                matmul(values[:, None] * after[0], values.T),
                matmul(after, values.T),
                matmul(values, _paid(chain, write_downs, dead, weighted).T),
                _loss_moments(chain, write_downs, points, dead, values),
            )

        def add(total: PathMeans, order: Array) -> tuple[PathMeans, None]:
            return jax.tree.map(jnp.add, total, sums(order)), None

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, orders[0]))
        places = np.array(functions.order)
        found = jax.tree.map(lambda x: x[places] / (blocks * paths), lax.scan(add, zero, orders)[0])
        return PathMeans(*(x[..., places] for x in found[:3]), *found[3:])

    later = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), basis.variables)
    return lax.map(at, (np.arange(len(later.origin)), basis.variables, later))


def _paid(
    chain: DefaultChain, write_downs: tuple[WriteDown, ...] | None, dead: Array, weighted: Array
) -> Array:
    """The rows of `Observables.means`; for names, after those of their weighted survivals."""
    one = jnp.ones_like(dead[:1])
    if write_downs is None:
        places = jnp.argsort(chain.order)
        return jnp.concatenate([weighted[places], one, 1 - dead[places], one])

    def lost(each: WriteDown) -> Array:
        level, width = matmul(each.jumps[chain.order], dead), each.detach - each.attach
        return jnp.clip((level - each.attach[:, None]) / width[:, None], 0, 1)

    return jnp.concatenate([*map(lost, write_downs), one])


def _loss_moments(
    chain: DefaultChain,
    write_downs: tuple[WriteDown, ...] | None,
    points: LossLattice | None,
    dead: Array,
    values: Array,
) -> Array | None:
    if write_downs is None or points is None:
        return None
    steps = jnp.stack([points.shifts, points.remainders(write_downs[0].jumps)])
    bins, remainders = matmul(steps[:, chain.order], dead)
    factors = jnp.stack([jnp.ones_like(remainders), remainders])
    if points.bins == 1:
        return matmul(values, factors.T)[..., None]
    terms = values.T[:, :, None] * factors.T[:, None]
    return jnp.moveaxis(jax.ops.segment_sum(terms, jnp.rint(bins).astype(int), points.bins), 0, -1)


def orthonormalised(
    chain: DefaultChain,
    basis: SectorBasis,
    means: PathMeans,
    rank: int | None = None,
    damping: int = 1,
) -> tuple[ProjectedGenerator, Observables]:
    """The projection on the polynomials up to this rank, once they are orthonormal on the paths.

    A ridge of about one path's weight damps a polynomial that is near zero on the paths, and may
    be large just off them.
    """
    paths = basis.order.size // basis.order.shape[2]
    ridge = damping * max(0.5 / paths, 300 * float(jnp.finfo(means.gram.dtype).eps))
    return _orthonormalised(chain, means, ridge, len(basis.functions(rank).order))


@functools.partial(jax.jit, static_argnums=3)
def _orthonormalised(
    chain: DefaultChain, means: PathMeans, weight: float, size: int
) -> tuple[ProjectedGenerator, Observables]:
    means = jax.tree.map(lambda x: x[:, :size], means)
    gram, departures, arrivals = (x[..., :size] for x in means[:3])
    ridge = weight * np.diag(np.arange(size) > 0) * (1 + gram)
    root = jax.vmap(lapack.inverse_cholesky)(lax.stop_gradient(gram + ridge))
    departures += departures[:, :1, :, :1] * ridge[:, :, None]
    departures = einsum("mAa,mapb,mBb->pmAB", root, departures, root)
    arrivals = einsum("mAa,mapb,mBb->pmAB", root, graded.shift(arrivals, 1), graded.shift(root, 1))
    vectors = jax.vmap(jax.vmap(lapack.eigh))(lax.stop_gradient(departures))[1]
    generator = ProjectedGenerator(
        jnp.broadcast_to(jnp.eye(size), gram.shape),
        matmul(vectors.mT, matmul(departures, vectors)),
        matmul(vectors.mT, arrivals),
        vectors,
    )
    paid = matmul(root, means.paid)
    if means.moments is not None:
        return generator, Observables(paid, einsum("mab,mb...->ma...", root, means.moments))
    weighted, alive = jnp.split(paid, 2, axis=-1)
    return generator, Observables(
        alive, None, weighted, chain.intensities[jnp.argsort(chain.order)]
    )
