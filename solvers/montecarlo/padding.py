"""Paths with spare assets and dates, so that contracts of many shapes share compiled code.

The spare assets do not move, and the others keep their random numbers. The spare dates are never
reached. All this runs in NumPy, on known values.
"""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtensor.extend import from_fields
from jaxtensor.runtime import xp

from ..models.correlation import MatrixRoot
from .paths import Dispersion, ExactPaths

Module = TypeVar("Module", bound=eqx.Module)

_ASSETS = (1, 8, 16, 32)  # beyond these, spare assets would cost more than compiling does
_DATES = 512


def pad(array: Array | np.ndarray, *sizes: int, fill: ArrayLike = 0) -> Any:
    """`array` in NumPy, with its first axes filled up to these sizes."""
    result = np.full((*sizes, *array.shape[len(sizes) :]), fill, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def replaced(module: Module, **fields: Any) -> Module:
    """With these fields, whatever its constructor takes."""
    own = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return from_fields(type(module), **(own | fields))


def padded_assets(assets: int) -> int:
    return min((size for size in _ASSETS if size >= assets), default=assets)


def padded_paths(paths: ExactPaths) -> ExactPaths:
    assets = padded_assets(paths.assets)
    dates = 1 if paths.dates == 1 else -(-paths.dates // _DATES) * _DATES
    root, reflection, dispersion = paths.root, paths.reflection, paths.dispersion
    if assets in _ASSETS:
        matrix = root.matrix if isinstance(root, MatrixRoot) else root(xp.eye(root.factors))
        matrix = pad(matrix.astype(paths.dtype), assets, assets)
        root = MatrixRoot(matrix[0], matrix, matrix)  # only the last field makes paths
        reflection = None if reflection is None else pad(reflection, assets)
    if dispersion is None and dates > 1:  # so that a Bermudan shares an American's code
        dispersion = Dispersion(0 * paths.deviation, xp.ones((), paths.dtype))
    if dispersion is not None:
        dispersion = dispersion._replace(deviation=pad(dispersion.deviation, assets))
    fractions, discounts, steps = (
        pad(x, dates, fill=x[-1]) for x in (paths.fractions, paths.discounts, paths.steps)
    )
    common = root, fractions, discounts, paths.generator, dispersion, reflection
    own = (
        pad(paths.drift, assets),
        pad(paths.deviation, assets),
        steps,
        xp.asarray(paths.last, np.int32),
    )
    return jax.device_put(ExactPaths(*common, *own))
