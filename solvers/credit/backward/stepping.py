"""The theta scheme for -du/dt = (A + M Q + C) u + f on a fixed basis, and its adjoint.

A and M act on the factor's wavelets. The defaults Q and the cures C act on the states' basis, and
each links a count to one neighbour. So each part of the operator is inverted exactly, Q and C by
one sweep over the counts, and the product of those inverses is the preconditioner. It carries no
derivative: from the second iteration on, that loses no order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.extend import ThetaStep, einsum, graded, lapack, matmul, padded, theta_step
from jaxtensor.runtime import compiled, is_eager, xp

_CHUNK = 10  # steps in one call, so that more steps compile nothing

State = Float[Array, "counts rank wavelets"]


class Transitions(eqx.Module):
    """At count k, `diagonal[k] @ u[k] + jumps[k] @ u[k + by]`. `diagonal` is symmetric."""

    diagonal: Float[Array, "*periods counts rank rank"]
    jumps: Float[Array, "*periods counts rank rank"]
    by: int = eqx.field(static=True)

    def __call__(self, u: Array) -> Array:
        return matmul(self.diagonal, u) + matmul(self.jumps, graded.shift(u, -self.by))

    def transposed(self) -> "Transitions":
        return Transitions(self.diagonal, graded.shift(self.jumps, self.by).mT, -self.by)


class Scheme(NamedTuple):
    theta: float
    iterations: int


class System(NamedTuple):
    defaults: Transitions  # for each period of the intensities
    cures: Transitions | None
    loading: Float[Array, "wavelets wavelets"]


class Steps(NamedTuple):
    """`matrices` holds A, once if it is constant. Each of the `loads` goes with one source."""

    lengths: Float[Array | np.ndarray, " steps"]
    periods: Int[Array | np.ndarray, " steps"]
    loads: Float[Array | np.ndarray, "steps sources wavelets"]
    matrices: Float[Array | np.ndarray, "#steps wavelets wavelets"]


class Readings(NamedTuple):
    """For each step: its tensor times each load, and times `probes` over the basis.

    That is the values at its start, or the probabilities integrated over it.
    """

    moments: Float[Array | np.ndarray, "steps sources counts rank"]
    profiles: Float[Array | np.ndarray, "steps counts probes wavelets"]


def march(
    system: System, steps: Steps, scheme: Scheme, start: State, sources: Array | None, probes: Array
) -> tuple[State, Readings]:
    """With `sources`, as (steps, sources, counts, rank), the values from maturity back to today.

    Without, the adjoint from today to maturity. A payment's value is then its source times the
    moments, which is exactly what the march back would give. Readings are in the order of time.
    """
    count, order = len(steps.lengths), 1 if sources is None else -1
    constant = steps.matrices if len(steps.matrices) == 1 else None
    total = -(-count // _CHUNK) * _CHUNK

    def in_chunks(x: Array) -> Array:
        x = padded(xp.asarray(x)[::order], (total, *x.shape[1:]))
        return x.reshape(-1, _CHUNK, *x.shape[1:])

    varying = steps.matrices if constant is None else None
    chunks = jax.tree.map(in_chunks, (*steps[:3], varying, sources))

    def advance(x: Array, chunk: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        return _advance(system, scheme, constant, probes, x, chunk)

    if is_eager(system, chunks, constant, start):
        parts = []
        for k in range(total // _CHUNK):
            start, part = advance(start, jax.tree.map(lambda x, k=k: x[k], chunks))
            parts.append(part)
        found = [np.concatenate(each) for each in zip(*parts, strict=True)]
    else:
        start, stacked = lax.scan(jax.checkpoint(advance), start, chunks)
        found = [x.reshape(total, *x.shape[2:]) for x in stacked]
    return start, Readings(*(x[:count][::order] for x in found))


@compiled
def _advance(
    system: System,
    scheme: Scheme,
    constant: Array | None,
    probes: Array,
    x: Array,
    chunk: tuple[Array, ...],
) -> tuple[Array, tuple[Array, Array]]:
    adjoint, frozen = chunk[-1] is None, lax.stop_gradient(system)
    multipliers, frame = lapack.eigh(frozen.loading)
    spectra = jax.vmap(jax.vmap(lapack.eigh))(frozen.defaults.diagonal)
    cure_spectra = jax.vmap(lapack.eigh)(frozen.cures.diagonal) if frozen.cures else spectra
    cures = system.cures.transposed() if adjoint and system.cures else system.cures

    @jax.checkpoint
    def step(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        length, period, loads, matrix, sources = inputs
        defaults, spectrum = jax.tree.map(lambda y: y[period], (system.defaults, spectra))
        matrix, weight = matrix if constant is None else constant[0], scheme.theta * length
        # The wavelets are the last axis, so matrices act from the right.
        defaults, matrix = (defaults.transposed(), matrix) if adjoint else (defaults, matrix.T)
        identity = jnp.eye(len(matrix))
        inverse = lapack.solve(identity - weight * lax.stop_gradient(matrix), identity)
        before, after = (frame, matmul(frame.T, inverse))
        if not adjoint:
            before, after = matmul(inverse, frame), frame.T

        def apply(u: Array) -> Array:
            moved = matmul(u, matrix) + defaults(matmul(u, system.loading))
            return moved if cures is None else moved + cures(u)

        def precondition(u: Array) -> Array:
            if cures is not None and adjoint:
                u = _sweep(cures, cure_spectra, weight, u)
            u = matmul(_sweep(defaults, spectrum, weight * multipliers, matmul(u, before)), after)
            return u if cures is None or adjoint else _sweep(cures, cure_spectra, weight, u)

        solve = partial(_iterate, apply, precondition, scheme.iterations)
        if adjoint:
            read = solve(weight, x)[0] * length
            x += apply(read)
        else:
            source = einsum("nka,nw->kaw", sources, loads)
            terms = ThetaStep(0 * length, length, scheme.theta)
            read = x = theta_step(x, terms, apply, source, solve)[0]
        return x, (einsum("kaw,nw->nka", read, loads), einsum("kaw,kap->kpw", read, probes))

    return lax.scan(step, x, chunk)


_Map = Callable[[Array], Array]


def _iterate(
    apply: _Map, precondition: _Map, iterations: int, weight: Array, rhs: Array
) -> tuple[Array, None]:
    """Richardson's iteration for (I - weight L) x = rhs."""

    def improve(_: int, x: Array) -> Array:
        return x + precondition(rhs - x + weight * apply(x))

    return lax.fori_loop(0, iterations, improve, jnp.zeros_like(rhs)), None


def _sweep(part: Transitions, spectrum: tuple[Array, Array], weights: Array, rhs: Array) -> Array:
    """(I - weights * part)^-1 rhs, for a weight on each wavelet."""

    def solve(neighbour: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        jumps, values, vectors, own = block
        turned = matmul(vectors.T, own + weights * matmul(jumps, neighbour))
        x = matmul(vectors, turned / (1 - values[:, None] * weights))
        return x, x

    blocks = lax.stop_gradient(part.jumps), *spectrum, rhs
    return lax.scan(solve, jnp.zeros_like(rhs[0]), blocks, reverse=part.by > 0)[1]
