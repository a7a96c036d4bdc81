"""Functions of many variables whose coefficients form a tensor train."""

import itertools
from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ..bases.basis import AbstractBasis
from ..formats.networks import TT
from ..formats.runs import Runs, merge, sweep
from ..runtime import xp


@final
class FunctionalTT(eqx.Module):
    """f(x) = the sum of `coefficients[i, j, ...] * bases[0](x[0])[i] * bases[1](x[1])[j] ...`

    The bases are evaluated wherever they are asked; keeping to their interval is up to the caller.
    """

    coefficients: TT
    bases: Sequence[AbstractBasis] = eqx.field(converter=tuple)

    def __check_init__(self) -> None:
        sizes = tuple(basis.size for basis in self.bases)
        if sizes != self.coefficients.shape:
            raise ValueError(
                f"The bases have sizes {sizes}, but the coefficients {self.coefficients.shape}."
            )

    __hash__ = object.__hash__  # jax.jit wants to hash the function that it is given

    def __call__(self, points: Float[ArrayLike, "*batch order"]) -> Float[Array, "*batch"]:
        points = jnp.asarray(points)
        if points.shape[-1:] != (len(self.bases),):
            raise ValueError(f"Expected points of shape (..., {len(self.bases)}): {points.shape}.")
        return _evaluate(self, points.reshape(-1, len(self.bases)).T).reshape(points.shape[:-1])


def tabulate(bases: Sequence[AbstractBasis], coordinates: Float[Array, "order m"]) -> Runs:
    """Each variable's basis at its coordinates: a chain of (size, m) arrays."""
    assert coordinates.shape[:-1] == (len(bases),), coordinates.shape
    tables, start = [], 0
    for basis, group in itertools.groupby(bases):
        stop = start + len(list(group))
        some = coordinates[start:stop]
        on_host = isinstance(some, np.ndarray)
        tables.append(np.stack(list(map(basis, some))) if on_host else jax.vmap(basis)(some))
        start = stop
    return merge(tables)


def absorb(
    interface: Float[Array, "left m"],
    core: Float[Array, "left size right"],
    table: Float[Array, "size m"],
) -> Float[Array, "right m"]:
    """Carry each sample's partial product across one core."""
    assert core.shape[:-1] == (len(interface), len(table)), core.shape
    matrices = xp.tensordot(core, table, (1, 0))
    if len(interface) > 8:
        return xp.sum(interface[:, None] * matrices, axis=0)
    # Spelled out, a short sum fuses with its neighbours, which a reduction does not.
    return sum(
        (interface[a] * matrices[a] for a in range(1, len(interface))), interface[0] * matrices[0]
    )


def contract(cores: Runs, tables: Runs) -> Float[Array, " m"]:
    """The function's value at each tabulated sample."""
    ones = jnp.ones((1, tables[0].shape[-1]), jnp.result_type(cores[0], tables[0]))
    return sweep(lambda *args: (absorb(*args), ()), ones, cores, tables)[0][0]


@jax.jit
def _evaluate(function: FunctionalTT, coordinates: Float[Array, "order m"]) -> Float[Array, " m"]:
    return contract(function.coefficients._runs, tabulate(function.bases, coordinates))
