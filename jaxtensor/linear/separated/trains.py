"""A system whose operator and right side are tensor trains."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...formats import algebra, contractions
from ...formats.matrices import TTMatrix
from ...formats.networks import TT
from ...formats.passes import Net
from ...formats.stacks import stacked, unstacked
from ...formats.tree import chain, uniform_ranks
from ...linalg.dense import einsum, scaled
from ..local import edge, stacked_operator
from .terms import ABSENT, Local, Terms, rescaled, separated

_MOST_NUMBERS = 2**28

Side = tuple[Array, Array]  # mantissas (term, train, bond), and exponents (term, train)


class Trains(NamedTuple):
    """A x = b as N x = c: the normal equations, or for Galerkin's method the system itself.

    `sources` are batches of trains that sum to c, each train times 2 ** its exponent.
    """

    matrix: Float[Array, "order bond rows size bond"]
    rhs: Float[Array, "order bond rows bond"]
    normal: Float[Array, "order bond size size bond"]
    sources: tuple[Float[Array, "order trains bond size bond"], ...]
    exponents: tuple[Array, ...]

    @property
    def modes(self) -> Any:
        return self.normal, self.sources

    def blank_mode(self) -> Any:
        def blank(cores: Array, *sizes: int) -> Array:
            return edge(cores.shape[-1], *sizes, cores.shape[-1], dtype=cores.dtype)

        sources = (jnp.repeat(blank(each, 1)[None], each.shape[1], 0) for each in self.sources)
        return blank(self.normal, 1, 1), tuple(sources)

    def edge(self, rank: int) -> tuple[Side, ...]:
        shapes = [(rank, self.normal.shape[-1]), *(each.shape[1:3] for each in self.sources)]
        return tuple(
            (
                jnp.broadcast_to(edge(bond, dtype=self.normal.dtype), (rank, count, bond)),
                jnp.zeros((rank, count), np.int32),
            )
            for count, bond in shapes
        )

    def extend(self, side: Any, mode: Any, factor: Array, backward: bool) -> tuple[Side, ...]:
        return _extended(side, mode, factor, factor, backward)

    def local(self, left: Any, mode: Any, right: Any) -> Local:
        (before, early), (after, late) = left[0], right[0]
        halves = jnp.diag(early + late) // 2
        shifts = jnp.minimum(early + late - halves[:, None] - halves, 40)
        bonds = scaled(before[..., None] * after[..., None, :], shifts[..., None, None])
        matrix = einsum("stpq,pijq->sitj", bonds, mode[0])
        parts = [
            separated(einsum("sbp,bpiq,sbq->sbi", a[0], cores, b[0]), a[1] + b[1] + own)
            for a, cores, b, own in zip(left[1:], mode[1], right[1:], self.exponents, strict=True)
        ]
        vectors, exponents = (jnp.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        exponents = jnp.where(exponents > ABSENT // 2, exponents - halves[:, None], ABSENT)
        top = exponents.max()
        rhs = scaled(vectors, (exponents - top)[..., None]).sum(axis=1).ravel()
        return Local(matrix.reshape(len(rhs), -1), rhs, top - halves, 2 * top)

    def less(self, fixed: Terms) -> "Trains":
        images = einsum("kpijq,krj->krpiq", self.normal, fixed.factors.at[0].multiply(-1))
        return self._replace(
            sources=(*self.sources, images), exponents=(*self.exponents, fixed.exponents)
        )

    def residual(self, terms: Terms) -> Array:
        order, _, rows, size, _ = self.matrix.shape
        x = terms._replace(factors=terms.factors.at[0].multiply(-1)).to_cp().to_tt()
        image = algebra.compose(_net(self.matrix), x._net, [(rows, size, 1)] * order)
        return contractions.norm(algebra.add(_net(self.rhs), image))

    def tested(self, test: Terms, trial: Terms, unit: Array) -> Array:
        def step(side: Any, inputs: Any) -> tuple[Any, None]:
            return _extended(side, *inputs), None

        inputs = (self.modes, test.factors, trial.factors)
        sides = lax.scan(step, self.edge(len(test.exponents)), inputs)[0]
        image, *sources = (
            scaled(mantissas[..., 0], exponents + test.exponents[:, None] + own - unit).sum()
            for (mantissas, exponents), own in zip(
                sides, (trial.exponents, *self.exponents), strict=True
            )
        )
        return image - sum(sources)


def trains_of(matrix: TTMatrix, rhs: TT, galerkin: bool) -> Trains:
    operator = stacked_operator(matrix).astype(rhs.dtype)
    order, bond, rows, size, _ = operator.shape
    cores = stacked(rhs._net, rows, max(rhs.ranks))
    normal, source = operator, cores
    if not galerkin:
        if order * (bond**2 * size) ** 2 > _MOST_NUMBERS:
            raise ValueError(
                f"At rank {bond} the normal equations are too large. Round the matrix, or if its "
                "rows can be listed pass it as an array or a CP tensor with the rows first."
            )
        normal = einsum("kpmiq,krmjs->kprijqs", operator, operator)
        normal = normal.reshape(order, bond**2, size, size, -1)
        source = einsum("kpmiq,kamb->kpaiqb", operator, cores)
        source = source.reshape(order, bond * cores.shape[1], size, -1)
    return Trains(operator, cores, normal, (source[:, None],), (jnp.zeros(1, np.int32),))


def _extended(
    sides: Any, mode: Any, test: Array, trial: Array, backward: bool = False
) -> tuple[Side, ...]:
    batches = (einsum("pijq,rj->rpiq", mode[0], trial), *mode[1])
    subscripts = "sbq,si,bpiq->sbp" if backward else "sbp,si,bpiq->sbq"
    return tuple(
        rescaled(einsum(subscripts, side[0], test, cores), side[1])
        for side, cores in zip(sides, batches, strict=True)
    )


def _net(cores: Array) -> Net:
    order, bond = cores.shape[:2]
    cores = cores.reshape(order, bond, -1, bond)
    return unstacked(cores, [cores.shape[2]] * order, uniform_ranks(chain(order), bond))
