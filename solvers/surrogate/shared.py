"""Samples that share a solve, for a method whose `surface` gives many prices at once."""

import hashlib
import random
import threading
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxtensor.extend import Proxy, as_box, groups_of
from jaxtensor.runtime import is_eager
from jaxtensor.runtime.threads import parallel_map

from ..method import Method, Surface
from .variables import Ranges, Terms, parsed, placed

_CHUNK = 32  # points that are read from a surface in one call
_BLOCK = 64  # solves whose surfaces are held at once, besides the cache
_CACHE_BYTES = 3 * 2**29
_caching = threading.Lock()


class Pricer(NamedTuple):
    """A price as a function of the numbers with these `names`."""

    terms: Terms
    names: tuple[str, ...]
    method: Method
    key: PRNGKeyArray


def proxies_of(pricer: Pricer, box: Ranges) -> Iterator[Proxy]:
    """The one that shares the most first, and last any whose prices are those of `estimate`."""
    domain, (exact, near) = as_box(box), pricer.method.shared_numbers(*pricer.terms)
    fields = [parsed(name)[0] for name in domain.names]
    sides = zip(domain.lower.tolist(), domain.upper.tolist(), strict=True)
    ranges = {field: side for field, side in zip(fields, sides, strict=True) if field in near}
    for shared, spans in [((*exact, *near), ranges)] * bool(ranges) + [(exact, {})]:
        columns = tuple(k for k, field in enumerate(fields) if field not in shared)
        if len(columns) < len(fields):
            tag = hashlib.sha256(repr(spans).encode()).hexdigest()[:8] if spans else ""
            yield Proxy(_SharedPrices(pricer, spans, columns, domain.upper), columns, tag)


class _SharedPrices:
    """Caches its surfaces, since a cross approximation returns to its fibres."""

    def __init__(
        self,
        pricer: Pricer,
        ranges: Mapping[str, tuple[float, float]],
        columns: tuple[int, ...],
        upper: np.ndarray,
    ) -> None:
        self._problem, self._columns, self._upper = (pricer, dict(ranges)), columns, upper
        self._cache: dict[bytes, Surface] = {}
        self._rng = random.Random(0)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cache": {}}

    def __call__(self, points: np.ndarray) -> Array | np.ndarray:
        groups, pricer = groups_of(points, self._columns), self._problem[0]
        is_own = np.isin(np.arange(len(self._upper)), self._columns)
        corners = np.where(is_own, points[[rows[0] for rows in groups]], self._upper)
        chunks = [np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK)) for rows in groups]
        if not is_eager(pricer):
            owners = np.repeat(np.arange(len(groups)), [len(x) for x in chunks])
            rows = np.concatenate(chunks)
            found = _in_one_program(self._problem, corners, owners, points[rows])
            return found.ravel()[np.unique(rows, return_index=True)[1]]
        read = [
            (rows, np.asarray(_read(pricer, surface, points[rows])))
            for surface, own in zip(self._surfaces(corners), chunks, strict=True)
            for rows in own
        ]
        places, values = map(np.concatenate, zip(*read, strict=True))
        return values[np.unique(places, return_index=True)[1]]

    def _surfaces(self, corners: np.ndarray) -> Iterator[Surface]:
        for block in np.split(corners, range(_BLOCK, len(corners), _BLOCK)):
            keys = [corner.tobytes() for corner in block]
            with _caching:
                held = {key: self._cache[key] for key in keys if key in self._cache}
            if new := [k for k, key in enumerate(keys) if key not in held]:
                solved = parallel_map(_solve, self._problem, block[new], first_alone=False)
                held |= {keys[k]: surface for k, surface in zip(new, solved, strict=True)}
            size = sum(x.nbytes for x in jax.tree.leaves(held[keys[0]]))
            with _caching:
                self._cache |= held
                # At random: a sweep is cyclic, so the oldest are those that it needs next.
                if (excess := len(self._cache) - _CACHE_BYTES // size) > 0:
                    for key in self._rng.sample(list(self._cache), excess):
                        del self._cache[key]
            yield from (held[key] for key in keys)


_Problem = tuple[Pricer, dict[str, tuple[float, float]]]


@eqx.filter_jit
def _solve(problem: _Problem, corner: Array | np.ndarray) -> Surface:
    (terms, names, method, key), ranges = problem
    return method.surface(*placed(terms, names, corner), ranges, key)


@eqx.filter_jit
def _read(pricer: Pricer, surface: Surface, points: Array | np.ndarray) -> Array:
    return jax.vmap(lambda point: surface(*placed(pricer.terms, pricer.names, point)))(points)


@eqx.filter_jit
def _in_one_program(
    problem: _Problem, corners: np.ndarray, owners: np.ndarray, chunks: np.ndarray
) -> Array:
    surfaces = lax.map(jax.checkpoint(lambda x: _solve(problem, x)), jnp.asarray(corners))

    def read(task: tuple[Array, Array]) -> Array:
        return _read(problem[0], jax.tree.map(lambda x: x[task[0]], surfaces), task[1])

    return lax.map(jax.checkpoint(read), (jnp.asarray(owners), jnp.asarray(chunks)))
