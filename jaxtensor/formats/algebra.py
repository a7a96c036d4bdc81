"""Arithmetic that acts on each node by itself. Known values go through NumPy: see `on_host`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from ..checks import check_storage
from ..linalg.dense import Dense, einsum, scaled
from ..runtime import if_known, xp
from .passes import Net
from .runs import Runs, align, check_single, merge, module_of, on_host, take, template
from .tree import Tree, roles


def map_nodes(function: Callable[..., Dense], tree: Tree, *chains: Runs) -> Net:
    """Apply `function(is_bond, *runs)`, which is told which of the three axes are bonds."""
    parts = align(roles(tree), *map(on_host, chains))
    return Net(tree, merge([function(role.shape[2:], *runs) for role, *runs in parts]))


def contract(subscripts: str, *arrays: Dense) -> Dense:
    """`einsum` in the module that the arrays belong to."""
    if module_of(*arrays) is np:
        return np.einsum(subscripts, *arrays, optimize=True)
    return einsum(subscripts, *arrays)


def add(*terms: Net) -> Net:
    """The sum, whose ranks are the sums of the ranks."""

    def diagonal(is_bond: Sequence[int], *runs: Dense) -> Dense:
        sizes = np.array([run.shape[1:] for run in runs]) * is_bond
        return block_sum(runs, np.cumsum(sizes, axis=0) - sizes)

    return map_nodes(diagonal, terms[0].tree, *(term.runs for term in terms))


def block_sum(runs: Sequence[Dense], corners: Sequence[Sequence[int]] | np.ndarray) -> Any:
    """The sum of runs of nodes, each moved to start at its corner."""
    ends = np.add(corners, [run.shape[1:] for run in runs])
    shape = ends.max(axis=0)
    if module_of(*runs) is jnp:
        return sum(
            jnp.pad(run, [(0, 0), *zip(corner.tolist(), (shape - end).tolist(), strict=True)])
            for run, corner, end in zip(runs, np.asarray(corners), ends, strict=True)
        )
    total = np.zeros((len(runs[0]), *shape), jnp.result_type(*runs))
    for run, corner, end in zip(runs, corners, ends, strict=True):
        total[(slice(None), *map(slice, corner, end))] += run
    return total


def hadamard(x: Net, y: Net) -> Net:
    """The entrywise product, whose ranks are the products of the ranks."""

    def product(is_bond: Sequence[int], a: Dense, b: Dense) -> Dense:
        if is_bond[1]:
            return kronecker(a, b)
        check_storage(a.size * b.shape[1] * b.shape[3])
        outer = a[:, :, None, :, :, None] * b[:, None, :, :, None, :]
        return outer.reshape(len(a), a.shape[1] * b.shape[1], a.shape[2], -1)

    return map_nodes(product, x.tree, x.runs, y.runs)


def kronecker(a: Dense, b: Dense) -> Dense:
    """The Kronecker product along all three axes, for runs of nodes."""
    check_storage(a.size * math.prod(b.shape[1:]))
    outer = a[:, :, None, :, None, :, None] * b[:, None, :, None, :, None, :]
    return outer.reshape(len(a), *np.multiply(a.shape[1:], b.shape[1:]))


def compose(a: Net, b: Net, sizes: Sequence[tuple[int, int, int]]) -> Net:
    """The matrix product, where mode k is (rows, inner) in `a` and (inner, columns) in `b`."""

    def product(is_bond: Sequence[int], a: Dense, b: Dense, size: Dense) -> Dense:
        if is_bond[1]:
            return kronecker(a, b)
        rows, inner, columns = size.shape[2:]
        check_storage(a.size // inner * math.prod(b.shape[1:]) // inner)
        a = a.reshape(len(a), a.shape[1], rows, inner, -1)
        b = b.reshape(len(b), b.shape[1], inner, columns, -1)
        outer = contract("kaijc,kbjld->kabilcd", a, b)
        return outer.reshape(len(a), a.shape[1] * b.shape[1], rows * columns, -1)

    layout = template([*sizes, *[()] * (len(a.tree) - len(sizes))])
    return map_nodes(product, a.tree, a.runs, b.runs, layout)


def map_modes(runs: Runs, function: Callable[..., Dense], *chains: Runs) -> Runs:
    """Apply `function(run, *others)` to as many leading nodes as the other chains are long."""
    check_single(runs)
    runs, count = on_host(runs), sum(map(len, chains[0]))
    parts = align(take(runs, 0, count), *map(on_host, chains))
    return merge([*(function(*part) for part in parts), *take(runs, count, sum(map(len, runs)))])


def multiply_modes(runs: Runs, matrices: Mapping[int, Dense]) -> Runs:
    """Apply `matrices[k]` to mode k. A vector of integers picks those positions."""

    def apply(run: Dense, matrix: Dense) -> Dense:
        if matrix.ndim == 2:
            pick = module_of(run, matrix).take_along_axis
            return pick(run, matrix[:, None, :, None], axis=2) if matrix.size else run
        return contract("kij,kajc->kaic", matrix, run)

    each = [matrices.get(k, np.empty(0, int)) for k in range(max(matrices) + 1)]
    changed = map_modes(runs, apply, merge([matrix[None] for matrix in each]))
    dtype = jnp.result_type(*changed)
    return tuple(run.astype(dtype) for run in changed)


def scale(runs: Runs, factor: ArrayLike) -> Runs:
    """The tensor times a scalar, which goes into the last node."""
    check_single(runs)
    dtype = jnp.result_type(runs[0], factor)
    *rest, last = (run.astype(dtype, copy=False) for run in on_host(runs))
    return merge([*rest, last[:-1], last[-1:] * xp.asarray(factor, dtype)])


def cast(runs: Runs, dtype: DTypeLike) -> Runs:
    """The nodes in another type, whose range must hold them."""
    wanted, own = np.dtype(dtype), runs[0].dtype
    if not jnp.issubdtype(wanted, jnp.inexact):
        raise TypeError(f"The cores must be floating-point or complex, not {wanted}.")
    if own.kind == "c" and wanted.kind != "c":
        raise TypeError(f"{wanted} would drop the imaginary part. Take .real first.")
    # Python's own types stand for the widest that is enabled, as in JAX.
    if jax.dtypes.canonicalize_dtype(wanted) != wanted and dtype not in (float, complex):
        raise ValueError(f'{wanted} needs jax.config.update("jax_enable_x64", True).')
    with np.errstate(all="ignore"):
        result = tuple(run.astype(jax.dtypes.canonicalize_dtype(wanted)) for run in on_host(runs))

    def check(old: Runs, new: Runs) -> None:
        for before, after in zip(old, new, strict=True):
            sizes = [np.asarray(abs(x).max(axis=(-3, -2, -1))) for x in (before, after)]
            info = jnp.finfo(after.dtype)
            fits = (sizes[1] >= info.tiny) & (sizes[1] <= info.max)
            if np.any(~fits & (sizes[0] > 0) & np.isfinite(sizes[0])):
                raise ValueError(f"A core is outside the range of {wanted}. Rescale the tensor.")

    if jnp.finfo(result[0].dtype).bits < jnp.finfo(own).bits:
        if_known(check, on_host(runs), result, otherwise=None)
    return result


def real_part(x: Net) -> Net:
    """Each bond carries the real and the imaginary parts of its frame, one after the other."""

    def split(is_bond: Sequence[int], run: Dense) -> Dense:
        units = [np.array([1, 1j][: 1 + bond], run.dtype) for bond in is_bond]
        # The real part of -i z is the imaginary part of z.
        phases = units[0][:, None, None] * units[1][:, None] * units[2].conj()
        return kronecker(np.broadcast_to(phases, (len(run), *phases.shape)), run).real

    return map_nodes(split, x.tree, x.runs)


def distribute_scale(runs: Runs, exponent: ArrayLike) -> Runs:
    """The tensor times `2**exponent`, in the last node or, if that is extreme, shared by all."""
    count, exponent = sum(map(len, runs)), xp.asarray(exponent)
    position = np.arange(count, dtype=np.int32)
    moderate = abs(exponent) < jnp.finfo(runs[0].dtype).maxexp // 3
    shares = xp.where(moderate, exponent * (position == count - 1), (exponent + position) // count)

    def share(run: Array, powers: Dense) -> Array:
        powers = powers[:, None, None, None]
        if module_of(powers) is jnp:
            return scaled(run, powers)
        return run * np.ldexp(run.real.dtype.type(1), powers)

    return map_modes(runs, share, (shares,))
