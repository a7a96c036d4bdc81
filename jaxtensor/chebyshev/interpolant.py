"""A polynomial on a box, and its fast evaluation."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..bases.polynomials import Chebyshev
from ..fit.functional import contract
from ..formats.networks import TT
from ..formats.padding import resize_net
from ..formats.runs import merge
from ..formats.tree import uniform_ranks
from ..linalg.dense import matmul
from ..runtime import after_check, devices, if_known, known, xp
from ..runtime.threads import parallel_map
from .box import BoxLike, Splits, as_box

Points = ArrayLike | Sequence[object] | Mapping[str, ArrayLike | Sequence[float]]

_BLOCK = 256  # points whose partial products stay in cache
_BLOCKS_PER_TASK = 32  # for one thread or device
_MOST_UNROLLED = 10  # cores of different shapes


@final
class ChebyshevTT(eqx.Module):
    """The sum of `coefficients[i, j, ...] * T_i(x[0]) * T_j(x[1]) ...`, mapped to `box`.

    A variable whose side of the box is a `range` indexes the coefficients directly. `max_error`
    is the largest error that `approximate` measured, and `description` is free text.

    `splits` cut a variable's range into pieces, whose coefficients follow one another along its
    mode, from the lowest piece up. At a split, the value and its derivatives are those above it.
    """

    coefficients: TT
    names: tuple[str, ...] = eqx.field(static=True)
    _sides: tuple[tuple[float, float] | range, ...] = eqx.field(static=True)
    _splits: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    max_error: float | None = eqx.field(static=True)
    description: str = eqx.field(static=True)

    def __init__(
        self,
        coefficients: TT,
        box: BoxLike,
        *,
        max_error: float | None = None,
        description: str = "",
        splits: Splits | None = None,
    ) -> None:
        self.names, lower, upper, whole, self._splits = as_box(box, splits)
        self._sides = tuple(
            range(int(low), int(high) + 1) if is_whole else (float(low), float(high))
            for low, high, is_whole in zip(lower, upper, whole, strict=True)
        )
        if len(self.names) != len(coefficients.shape) or any(
            len(side) != size if isinstance(side, range) else size % (len(cuts) + 1)
            for side, cuts, size in zip(self._sides, self._splits, coefficients.shape, strict=True)
        ):
            domain = f"{self.box}" + f", split at {self.splits}" * bool(self.splits)
            raise ValueError(f"Coefficients of shape {coefficients.shape} do not fit {domain}.")
        self.coefficients, self.max_error, self.description = coefficients, max_error, description

    __hash__ = object.__hash__  # jax.jit wants to hash the function that it is given

    @property
    def box(self) -> dict[str, tuple[float, float] | range]:
        """Each variable's (lower, upper) pair or range, by name."""
        return dict(zip(self.names, self._sides, strict=True))

    @property
    def splits(self) -> dict[str, tuple[float, ...]]:
        """Where the pieces meet, for each variable that has several."""
        return {name: cuts for name, cuts in zip(self.names, self._splits, strict=True) if cuts}

    @property
    def degrees(self) -> tuple[int, ...]:
        """Of the polynomial in each variable, on each piece."""
        sizes = zip(self.coefficients.shape, self._splits, strict=True)
        return tuple(size // (len(cuts) + 1) - 1 for size, cuts in sizes)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of each bond."""
        return self.coefficients.ranks

    def __call__(self, points: Points) -> Float[Array, "*batch"]:
        """The values at points, or at a mapping from each name to numbers that broadcast.

        A point outside the box is an error, which under `jit` is raised when the code runs.
        """
        points = self._stack(points)
        in_tasks = if_known(_evaluate_in_tasks, self, points, otherwise=None)
        values, inside = in_tasks or _evaluate(self, points)
        if if_known(self._check_inside, *known((inside, points)), otherwise=False):
            return values
        faults = ~self._admits(known(points)).reshape(-1, len(self.names)).all(axis=0)
        messages = [self._refusal(k) + "." for k in range(len(self.names))]
        return after_check(
            values, lambda x: eqx.branched_error_if(x, faults.any(), jnp.argmax(faults), messages)
        )

    def contains(self, points: Points) -> Array:
        """For each point, whether it may be evaluated."""
        return self._admits(self._stack(points)).all(axis=-1)

    def _check_inside(self, inside: Array, points: Array) -> bool:
        if inside:
            return True
        points = xp.asarray(points)
        *place, k = np.argwhere(~self._admits(points))[0].tolist()
        where = f" at point {', '.join(map(str, place))}" * bool(place)
        raise ValueError(f"{self._refusal(k)}, got {points[(*place, k)]:.12g}{where}.")

    def _stack(self, points: Points) -> Array:
        if isinstance(points, Mapping):
            if set(points) != set(self.names):
                raise ValueError(f"Expected the variables {self.names}, got {tuple(points)}.")
            columns = xp.broadcast_arrays(*(xp.asarray(points[name]) for name in self.names))
            points = xp.stack(columns, axis=-1)
        elif not isinstance(points, jax.Array):
            points = xp.asarray(points)
        if points.shape[-1:] != (len(self.names),) or points.dtype.kind not in "iuf":
            raise ValueError(
                f"Expected real points of shape (..., {len(self.names)}), "
                f"got {points.dtype} of shape {points.shape}."
            )
        return points

    def _admits(self, points: Array) -> Array:
        """Whether each coordinate is in its range, or outside it by rounding only."""
        _, lower, upper, whole, _ = as_box(self.box)
        dtype = jnp.result_type(float, jax.dtypes.canonicalize_dtype(points.dtype))
        slack = np.maximum(
            4 * float(jnp.finfo(dtype).eps) * np.maximum(abs(lower), abs(upper)),
            1e-9 * (upper - lower),
        )
        inside = (points >= lower - slack) & (points <= upper + slack)
        return inside & ((points == points.round()) | ~np.array(whole)) if any(whole) else inside

    def _refusal(self, k: int) -> str:
        side = self._sides[k]
        kind = "a whole number" if isinstance(side, range) else "inside the box,"
        return f"{self.names[k]} must be {kind} from {side[0]:.12g} to {side[-1]:.12g}"


def along_first(function: ChebyshevTT, point: Mapping[str, Array]) -> Array:
    """The values at every integer of the first variable. The others are contracted only once."""
    first, core, *others = function.coefficients.cores
    box = {name: function.box[name] for name in function.names[1:]}
    rank = len(core)
    # The first bond becomes a variable, padded since a range needs two values.
    bond = jnp.eye(rank + 1, rank, dtype=core.dtype)[None]
    box = {function.names[0]: range(rank + 1)} | box
    rest = ChebyshevTT(TT([bond, core, *others]), box, splits=function.splits)
    return matmul(first[0], rest({function.names[0]: np.arange(rank), **point}))


def _block_size(function: ChebyshevTT) -> int:
    net = function.coefficients._net
    return _BLOCK * devices.together(16 * _BLOCK * (sum(net.modes) + max(net.ranks) ** 2))


def _evaluate_in_tasks(function: ChebyshevTT, points: Array) -> tuple[Array, bool] | None:
    """None for a small batch. Tasks are of one size, so one compilation serves every large one."""
    most = math.prod(points.shape[:-1]) / (2 * _BLOCKS_PER_TASK)
    if most <= _BLOCK or most <= _block_size(function):  # the first does not ask the devices
        return None
    if not devices.on_cpu() and len(devices.working(local=True)) == 1:
        return None
    rows = np.asarray(points).reshape(-1, points.shape[-1])
    size = _BLOCKS_PER_TASK * _block_size(function)
    starts = [*range(0, len(rows) - size, size), len(rows) - size]  # the last one overlaps
    tasks = [rows[k : k + size] for k in starts]
    with jax.core.eval_context():  # known points are evaluated now, also inside jit
        results = parallel_map(_evaluate, function, tasks, first_alone=False)
    parts, inside = zip(*results, strict=True)
    values = np.empty(len(rows), parts[0].dtype)
    for start, part in zip(starts, parts, strict=True):
        values[start : start + size] = part
    return jax.device_put(values.reshape(points.shape[:-1])), all(inside)


@jax.jit
def _evaluate(function: ChebyshevTT, points: Array) -> tuple[Array, Array]:
    _, lower, upper, whole, splits = domain = as_box(function.box, function.splits)
    is_plain = not any(whole) and not any(splits)
    net = function.coefficients._net
    if len(net.runs) > _MOST_UNROLLED and is_plain:
        ranks = uniform_ranks(net.tree, max(net.ranks))
        net = resize_net(net, [max(net.modes)] * len(whole), ranks)
    dtype = jnp.result_type(float, points, net.runs[0].real)
    rows = points.reshape(-1, len(whole))

    def block(rows: Array) -> Array:
        centred = rows.astype(dtype) - ((lower + upper) / 2).astype(dtype)
        unit = (centred * (2 / (upper - lower)).astype(dtype)).T
        if len(set(net.modes)) == 1 and is_plain:
            return contract(net.runs, (jax.vmap(partial(_table, net.modes[0], False))(unit),))
        tables = [
            _piecewise_table(size, domain.edges(k), rows[:, k].astype(dtype))
            if splits[k]
            else _table(size, whole[k], unit[k])
            for k, size in enumerate(net.modes)
        ]
        return contract(net.runs, merge([table[None] for table in tables]))

    size = _block_size(function)
    if len(rows) <= size:
        values = block(rows) if len(rows) else jnp.zeros(0, dtype)
    else:
        count = math.ceil(len(rows) / size)
        filled = jnp.pad(rows, [(0, count * size - len(rows)), (0, 0)])
        values = lax.map(block, filled.reshape(count, size, -1)).ravel()[: len(rows)]
    return values.reshape(points.shape[:-1]), jnp.all(function._admits(points))


def _piecewise_table(size: int, edges: np.ndarray, x: Array) -> Array:
    """Zeros, but for the polynomials of each point's own piece."""
    piece = jnp.sum(x >= edges[1:-1, None].astype(x.dtype), axis=0)
    middles, scales = jnp.asarray([(edges[:-1] + edges[1:]) / 2, 2 / np.diff(edges)], x.dtype)
    table = Chebyshev(size // len(middles) - 1)((x - middles[piece]) * scales[piece])
    return jnp.where(np.arange(len(middles))[:, None, None] == piece, table, 0).reshape(size, -1)


def _table(size: int, whole: bool, unit: Array) -> Array:
    if whole:
        index = jnp.round((unit + 1) * (size - 1) / 2)
        return (jnp.arange(size)[:, None] == index).astype(unit.dtype)
    return Chebyshev(size - 1)(unit)
