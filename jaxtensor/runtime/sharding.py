"""One program on every device, each with its share of the samples. Only sums cross between them.

With one device nothing here adds to a program, so there is one code path.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import devices
from .guards import is_key
from .tracing import is_concrete, is_eager, xp

T = TypeVar("T")
Rows = TypeVar("Rows", bound=Array | np.ndarray)

_AXIS = "jaxtensor"


class Split(NamedTuple, Generic[T]):
    """Arrays whose first axis is divided between the devices."""

    rows: T


def _is_split(node: object) -> bool:
    return isinstance(node, Split)


def mesh() -> Mesh | None:
    """None for one device, and where a mesh is already in force: ours or the caller's."""
    working = devices.working()
    if len(working) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return Mesh(np.array(working), (_AXIS,))


def shares() -> int:
    """Between how many devices `sharded` would divide its work."""
    return 1 if (found := mesh()) is None else found.size


def sharded(function: Callable[..., T]) -> Callable[..., T]:
    """`function` on each device, under `jit`. Of a `Split` it sees and gives its own rows.

    Its other arguments are whole, and its other results must be the same on every device.
    """

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        if (found := mesh()) is None:
            return function(*arguments)
        arrays, rest = eqx.partition(arguments, eqx.is_array)

        def on_device(*parts: object) -> tuple[T, T]:
            return _parted(function(*eqx.combine(_rejoined(parts), rest)))

        specs = (PartitionSpec(_AXIS), PartitionSpec())
        run = jax.shard_map(on_device, mesh=found, in_specs=specs, out_specs=specs, check_vma=False)
        results: tuple[T, T] = run(*_parted(arrays))
        return _rejoined(results)

    return call


def _parted(tree: T) -> tuple[T, T]:
    return eqx.partition(tree, _is_split, is_leaf=_is_split)


def _rejoined(parts: Sequence[T]) -> T:
    return eqx.combine(*parts, is_leaf=_is_split)


def _inside() -> bool:
    return _AXIS in jax.sharding.get_abstract_mesh().manual_axes


def position() -> tuple[Any, int]:
    """In a `sharded` function: this device's number, and how many there are."""
    return (lax.axis_index(_AXIS), lax.axis_size(_AXIS)) if _inside() else (0, 1)


def share_of(count: int) -> tuple[Array, Array]:
    """This device's numbers among `count`, and which are real: the last fills out the shares."""
    place, among = position()
    each = -(-count // among)
    numbers = place * each + np.arange(each, dtype=np.int32)
    return xp.minimum(numbers, count - 1), numbers < count


def total(tree: T) -> T:
    """The sum over the devices."""
    return lax.psum(tree, _AXIS) if _inside() else tree


def sum_of(samples: Array, counted: Array | None = None) -> Array:
    """The sum along the last axis and over the devices, of the samples that are `counted`.

    It is taken in the widest float that is enabled, whose rounding hardly depends on the order.
    """
    kept = samples if counted is None else xp.where(counted, samples, 0)
    wide = xp.sum(kept.astype(float), axis=-1)
    return total(wide).astype(jnp.result_type(samples, 1.0))


def mean_and_deviation(samples: Array, counted: Array) -> tuple[Array, Array]:
    count = sum_of(counted).astype(samples.dtype)
    mean = sum_of(samples, counted) / count
    return mean, xp.sqrt(sum_of((samples - mean[..., None]) ** 2, counted) / count)


def lowest(samples: Array) -> Array:
    return lax.pmin(jnp.min(samples), _AXIS) if _inside() else xp.min(samples)


def highest(samples: Array) -> Array:
    return -lowest(-samples)


def divided(array: Rows, *, fill: str = "edge") -> Rows | Array:
    """`array` padded to equal shares, with copies of its last row or `fill="constant"` zeros."""
    if (found := mesh()) is None:
        return array
    widths = [(0, -len(array) % found.size)] + [(0, 0)] * (array.ndim - 1)
    padded = xp.pad(array, widths, fill)
    if not is_eager(padded):
        return padded
    sharding = NamedSharding(found, PartitionSpec(_AXIS))
    return jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)


def unsharded(compiled: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, with ordinary arrays in place of copies on every device, both in and out.

    Otherwise what follows would run on all the devices too, and be compiled again for that.
    """

    def unshard(leaf: object) -> object:
        if not (isinstance(leaf, Array) and is_concrete(leaf) and leaf.committed):
            return leaf
        if not leaf.is_fully_replicated:
            return leaf
        if is_key(leaf):
            data = jax.device_put(np.asarray(jax.random.key_data(leaf)))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        return jax.device_put(np.asarray(leaf))

    @functools.wraps(compiled)
    def call(*arguments: object) -> T:
        if mesh() is None:
            return compiled(*arguments)
        return jax.tree.map(unshard, compiled(*jax.tree.map(unshard, arguments)))

    return call


def check_agreement(what: str, *inputs: object) -> None:
    """Refuse inputs that differ between the processes, whose sums would mix two problems.

    The processes also agree on the memory that sizes their blocks.
    """
    if (found := mesh()) is None or devices.processes() == 1 or not is_eager(inputs):
        return
    digest = 0
    for leaf in jax.tree.leaves(inputs):
        if not callable(leaf):
            data = jax.random.key_data(leaf) if is_key(leaf) else leaf
            digest = zlib.crc32(np.asarray(data).tobytes(), digest)
    digests, mebibytes = _gathered(found, digest, (devices.memory() or 0) >> 20).T
    devices.least_memory[devices.working()] = int(mebibytes.min()) << 20
    if (others := np.flatnonzero(digests != digests[0])).size:
        first, other = (device.process_index for device in found.devices[[0, others[0]]])
        raise ValueError(
            f"Processes {first} and {other} were given different {what}. Processes that share "
            "their devices must do the same work."
        )


def _gathered(found: Mesh, *words: int) -> np.ndarray:
    """Each device's words. JAX's `process_allgather` needs as many devices in every process."""
    rows = divided(np.tile(np.array(words, np.uint32), (found.size, 1)))
    return np.asarray(jax.jit(jnp.copy, out_shardings=NamedSharding(found, PartitionSpec()))(rows))
