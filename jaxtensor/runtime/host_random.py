"""JAX's own random numbers for a known key, in NumPy, where each new count would compile.

They follow its default generator, Threefry-2x32 (Salmon et al. 2011), in which number i is a
function of the key and of i alone. Any other key goes to JAX.
"""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .devices import on_cpu
from .tracing import is_eager

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_MOST_NORMALS = 2**19  # beyond this, compiling is the quicker


def _suits(key: PRNGKeyArray) -> bool:
    usual = isinstance(key, jax.Array) and key.shape == () and str(key.dtype) == "key<fry>"
    return usual and jax.config.jax_threefry_partitionable and on_cpu() and is_eager(key)  # type: ignore[attr-defined]


def bits(key: PRNGKeyArray, count: int, dtype: np.dtype) -> Any:
    """`jax.random.bits`, of 32 or 64 each."""
    if not _suits(key):
        return jax.random.bits(key, (count,), dtype)
    first, second = np.asarray(jax.random.key_data(key)).tolist()
    keys = first, second, first ^ second ^ 0x1BD11BDA
    high, low = np.full(count, first, np.uint32), np.arange(count, dtype=np.uint32) + second
    for turn in range(1, 6):
        for rotation in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low = (low << rotation | low >> 32 - rotation) ^ high
        high += keys[turn % 3]
        low += (keys[(turn + 1) % 3] + turn) % 2**32
    return high ^ low if dtype.itemsize == 4 else high.astype(dtype) << 32 | low


def normal(key: PRNGKeyArray, count: int, dtype: np.dtype) -> np.ndarray | None:
    """`jax.random.normal` up to roundoff; or None, where that is the better way."""
    if dtype not in (np.float32, np.float64) or count > _MOST_NORMALS or not _suits(key):
        return None
    info = jnp.finfo(dtype)
    whole = bits(key, count, np.dtype(f"uint{info.bits}")) >> info.bits - info.nmant
    uniform = whole * 2.0 ** (1 - info.nmant) - (1 - float(info.epsneg))
    # SciPy's inverse takes longer to import than this takes to run.
    tails = map(statistics.NormalDist().inv_cdf, ((1 - abs(uniform)) / 2).tolist())
    return np.copysign(np.fromiter(tails, float, count), uniform).astype(dtype)
