"""A layer of a neural network whose weight is a TT matrix (Novikov et al. 2015)."""

import math
from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray

from .formats.matrices import TTMatrix


@final
class TTLinear(eqx.Module):
    """`weight @ x + bias`, like `equinox.nn.Linear`, with a `TTMatrix` as the weight.

    It maps `prod(in_shape)` numbers to `prod(out_shape)`; use `vmap` for a batch. The weight's
    entries start with a variance of one over the inputs, and the bias at zero.
    """

    weight: TTMatrix
    bias: Array | None

    def __init__(
        self,
        in_shape: Sequence[int],
        out_shape: Sequence[int],
        rank: int,
        use_bias: bool = True,
        dtype: DTypeLike = float,
        *,
        key: PRNGKeyArray,
    ) -> None:
        cores = TTMatrix.random(key, out_shape, in_shape, rank, dtype).cores
        # Its expected squared norm is 1, and each core takes its own share of the outputs.
        self.weight = TTMatrix([core * math.sqrt(core.shape[1]) for core in cores])
        self.bias = jnp.zeros(self.weight.shape[0], self.weight.dtype) if use_bias else None

    def __call__(self, x: ArrayLike, *, key: PRNGKeyArray | None = None) -> Array:
        """`key` is ignored, as in equinox's own layers."""
        x, inputs = jnp.asarray(x), self.weight.shape[1]
        if x.shape != (inputs,):
            raise ValueError(f"Expected shape ({inputs},), got {x.shape}. Use vmap for a batch.")
        return self.weight @ x if self.bias is None else self.weight @ x + self.bias
