"""ALS for a functional TT at scattered points, with ranks held by masks."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..formats.runs import Runs, merge, unstack
from ..linalg import lapack
from ..linalg.dense import einsum
from ..runtime import devices, xp
from ..runtime.sharding import total
from .als import Arrays, als_sweep
from .functional import absorb

T = TypeVar("T")

_SAMPLES_PER_BLOCK = 1024  # keeps the design matrix in cache, and memory linear in the ranks


class SalsaPenalty(NamedTuple):
    """Penalise a bond's directions by `weight` / max(singular value, `floor`)^2."""

    weight: Array
    floor: Array

    def form(self, unfolding: Float[Array, "rank rest"]) -> tuple[Float[Array, "rank rank"], Array]:
        """The penalty on a bond of the core that holds the norm, and that bond's rank."""
        squares, vectors = lapack.eigh(einsum("ai,bi->ab", unfolding, unfolding))
        weights = self.weight / jnp.maximum(squares, self.floor**2)
        rank = jnp.sum(squares > self.floor**2, dtype=jnp.int32)
        return einsum("ai,bi->ab", vectors * weights, vectors), rank


class RegressionProblem(NamedTuple):
    """Minimise |root_weights * (f - values)|^2 plus each mode's `penalties` form on f, at `rank`.

    The samples are this device's share, and must fill whole blocks: see `in_whole_blocks`. An
    interface holds the cores' product at each sample, and the penalty's form on their bond.
    With NumPy's arrays, the sweep runs in NumPy.
    """

    tables: Runs
    penalties: Runs
    values: Float[Array, " m"]
    root_weights: Float[Array, " m"]
    rank: Array
    extra: Float[Array, " m"] | None = None  # of unit weighted norm; any multiple may join f
    salsa: SalsaPenalty | None = None

    def sweep(self, cores: Runs) -> tuple[Runs, Float[Array, " m"], Runs]:
        """The new cores, the fitted values, and each bond's QR factor."""
        assert {x.shape[-1] for x in (self.root_weights, *self.tables)} == {len(self.values)}
        edge = xp.ones_like(self.values)[None], xp.zeros((1, 1), self.values.dtype)
        if not self._on_host:
            new, factors, norm, left = als_sweep(self, cores, edge, self.tables, self.penalties)
            return (*new[:-1], new[-1].at[-1].multiply(norm)), norm * left[0], tuple(factors)
        own, *modes = map(unstack, (cores, self.tables, self.penalties))
        new, factors, norm, left = als_sweep(self, own, edge, *modes)
        cores = merge([x[None] for x in (*new[:-1], norm * new[-1])])
        return cores, norm * left[0], merge([x[None] for x in factors])

    @property
    def _on_host(self) -> bool:
        return isinstance(self.tables[0], np.ndarray)

    def qr(self, core: Array, mode: Arrays[Array], backward: bool) -> tuple[Array, Array]:
        """Going backward, a rank that was zero so far starts from `_first_guesses`."""
        if backward:
            unused = xp.all(core == 0, axis=(0, 1))
            q, r = self.qr(core + unused * _first_guesses(core), mode, False)
            return q, r * ~unused
        q, r = (xp.linalg.qr if self._on_host else lapack.qr)(core.reshape(-1, core.shape[2]))
        rows, columns = (np.arange(len(x)) < self.rank for x in (core, r))
        return q.reshape(core.shape) * (rows[:, None, None] & columns), r

    def extend(self, interface: Arrays[Array], core: Array, mode: Arrays[Array]) -> Arrays[Array]:
        (rows, form), (table, penalty) = interface, mode
        penalized = xp.einsum("ab,bnc->anc", form, core) + xp.einsum("nk,akc->anc", penalty, core)
        return absorb(rows, core, table), xp.einsum("anc,and->cd", core, penalized)

    def solve(
        self, core: Array, left: Arrays[Array], right: Arrays[Array], mode: Arrays[Array]
    ) -> Array:
        (table, penalty), current, extra = mode, core.ravel(), int(self.extra is not None)
        left_form, right_form = left[1], right[1]
        if self.salsa is not None:
            left_form += self.salsa.form(core.reshape(len(core), -1))[0]
            right_form += self.salsa.form(core.T.reshape(core.shape[2], -1))[0]
        form = _kronecker_sum(_kronecker_sum(left_form, penalty), right_form)
        blocks, size = _blocking(len(self.values), core.size)

        def add_block(block: Array | int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            def part(x: Array) -> Array:
                if self._on_host:
                    return x[..., block * size : (block + 1) * size]
                return lax.dynamic_slice_in_dim(x, block * size, size, axis=-1)

            root = part(self.root_weights)
            design = (root * part(left[0]))[:, None, None] * part(table)[:, None] * part(right[0])
            design = design.reshape(-1, size)
            residual = root * part(self.values) - xp.matmul(current, design)
            if self.extra is not None:
                design = xp.vstack([design, root * part(self.extra)])
            return sums[0] + xp.matmul(design, design.T), sums[1] + xp.matmul(design, residual)

        # Added up in the widest float, the blocks give the same sums however they are shared out.
        sums = xp.zeros((core.size + extra,) * 2), xp.zeros(core.size + extra)
        if self._on_host:
            for block in range(blocks):
                sums = add_block(block, sums)
        else:
            sums = total(lax.fori_loop(0, blocks, add_block, sums))
        gram, descent = (
            data.astype(core.dtype) + (xp.pad(x, (0, extra)) if extra else x)
            for data, x in zip(sums, (form, -xp.matmul(form, current)), strict=True)
        )
        # Solving for a damped correction keeps the equations' rounding out of the fixed point.
        precision, diagonal = jnp.finfo(gram.dtype), xp.diagonal(gram)
        unit = (diagonal + precision.eps * diagonal.max() + precision.tiny**0.5) ** -0.5
        damping = 50 * precision.eps * np.eye(len(gram), dtype=gram.dtype)
        solve = xp.linalg.solve if self._on_host else lapack.solve
        correction = unit * solve(unit[:, None] * gram * unit + damping, unit * descent)
        return core + correction[: core.size].reshape(core.shape)


def in_whole_blocks(samples: T) -> T:
    """The arrays padded with zeros along their last axis, which counts the samples."""

    def pad(x: Array) -> Array:
        spare = -x.shape[-1] % min(x.shape[-1], _SAMPLES_PER_BLOCK)
        return xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, spare)]) if spare else x

    return jax.tree.map(pad, samples)


def _blocking(samples: int, unknowns: int) -> tuple[int, int]:
    """How many blocks, and of what size."""
    blocks = -(-samples // _SAMPLES_PER_BLOCK)
    most = devices.together(24 * unknowns * _SAMPLES_PER_BLOCK)
    blocks //= max(k for k in range(1, most + 1) if blocks % k == 0)
    return blocks, samples // blocks


def _first_guesses(core: Array) -> Array:
    """For each rank, a new function of this variable plus the next core's new function.

    Such a sum reaches every later variable, where a random core would fade along the train.
    """
    inner, size, outer = core.shape
    waves = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(outer)))
    here = np.eye(inner, 1)[:, :, None] * waves / np.linalg.norm(waves, axis=0)
    first = core[0, :, :1]
    leading = first / xp.maximum(abs(first).max(), jnp.finfo(core.dtype).tiny)
    return here.astype(core.dtype) + np.eye(inner, outer, dtype=core.dtype)[:, None] * leading


def _kronecker_sum(a: Array, b: Array) -> Array:
    (one, other), size = (np.eye(len(x), dtype=a.dtype) for x in (a, b)), len(a) * len(b)
    terms = a[:, None, :, None] * other[:, None] + one[:, None, :, None] * b[:, None]
    return terms.reshape(size, size)
