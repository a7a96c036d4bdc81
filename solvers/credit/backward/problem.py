"""A pool and a contract, and their equation at given sizes."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxtensor.runtime import in_numpy, known, xp

from ...contracts.tranches import AbstractTranched
from ...models.pool import CreditPool
from ..legs import FLOOR
from ..time_grid import period_edges
from .basis import Basis, constant_basis, improved
from .domain import factor_domain
from .equation import (
    Chain,
    Equation,
    FactorTerms,
    every_payment,
    factor_terms,
    state_terms,
    widened,
)
from .losses import Lattice, lattice_of, project_function
from .markov_chain import cross_contagion, name_order, sector_contagion
from .payments import payments_for, write_downs
from .space import FactorSpace, Indices, Rule
from .stepping import Readings, Scheme

_FIRST_RANK = 4

Value = TypeVar("Value")


class BackwardSettings(NamedTuple):
    """The fields of `HierarchicalTucker`."""

    rtol: float
    steps: int | None
    theta: float
    level: int | None
    max_rank: int


class Discretisation(NamedTuple):
    counts: int  # of defaults, from zero
    rank: int  # at each count
    points: int  # the most on the lattice of losses
    steps: tuple[int, ...]  # in each period between dates
    wavelets: Indices
    sweeps: int = 2  # at this rank
    rule: Rule = Rule()
    at_ends: bool = False  # whether functions of time are averaged over the ends of each step

    def lower(self) -> "Discretisation":
        """With the rank before."""
        rank = 1 if self.rank <= _FIRST_RANK else 2 ** math.ceil(math.log2(self.rank) - 1)
        return self._replace(rank=rank, sweeps=2)


class BackwardProblem:
    """From the state `defaults`, with the names in this `order` if it fits.

    It holds no derivatives, and keeps what it has computed.
    """

    def __init__(
        self,
        pool: CreditPool,
        contract: AbstractTranched,
        settings: BackwardSettings,
        order: Sequence[int] = (),
        defaults: np.ndarray | None = None,
    ) -> None:
        self.pool, self.contract, self.settings = known(pool), known(contract), settings
        pool, contract, self.negligible = self.pool, self.contract, settings.rtol * FLOOR
        self.order = np.array(order if len(order) == pool.names else name_order(pool))
        self.payments = payments_for(pool, contract)
        self.defaults = np.zeros(pool.names, int) if defaults is None else defaults[self.order]
        self.domain = factor_domain(pool.factor, contract.maturity, self.negligible)
        self.zero_boundary = bool(pool.factor and pool.factor.knock_out)
        self.full_rank = math.comb(pool.names, pool.names // 2)
        # Two iterations have the theta scheme's order. On a user's own steps, more reach it.
        digits = round(-math.log10(settings.rtol)) if settings.steps else 0
        self.scheme = Scheme(settings.theta, max(2, 3 * digits - 7))
        self._function, self.contagion_error = None, 0.0
        if callable(pool.contagion):
            tolerance = max(self.negligible, 1e-12)
            self._function, self.contagion_error = cross_contagion(pool, self.order, tolerance)
        knots = np.minimum(pool.knots, contract.maturity)
        self.edges = period_edges(self.payments.dates, knots)
        self._spans = np.diff(np.concatenate([[0], knots, [contract.maturity]]))
        self.kinds = tuple(payment[:2] for payment in every_payment(self.payments))
        with jax.ensure_compile_time_eval():  # losses that are constants can have an exact lattice
            self._downs = in_numpy(lambda x: x)(write_downs(pool, contract))
        self._chain, self._kept = self.chain(pool, contract), dict[Hashable, Any]()

    def _once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def _along(self, numbers: Any) -> Any:
        return None if numbers is None else xp.broadcast_to(numbers, self.pool.names)[self.order]

    def chain(self, pool: CreditPool, contract: AbstractTranched) -> Chain:
        contagion = self._function
        if contagion is None:
            sectors = self._along(np.asarray(pool.sectors) if pool.contagion.ndim else 0)
            contagion = sector_contagion(pool.contagion, sectors)
        amounts = tuple(
            self._along(x.per_name) for x in every_payment(payments_for(pool, contract))
        )
        intensities = xp.asarray(pool.intensities)[self.order]
        return Chain(intensities, contagion, self._along(pool.cure), amounts)

    def times(self, steps: tuple[int, ...]) -> np.ndarray:
        return np.append(0, np.cumsum(np.repeat(np.diff(self.edges) / steps, steps)))

    def space(self, grid: Discretisation) -> FactorSpace:
        return _space(grid.wavelets, self.zero_boundary, grid.rule)

    @property
    def functions_of_factor(self) -> bool:
        """Whether the user gave any, which need not be smooth."""
        return bool(self.pool.factor) and any(map(callable, self._coefficients("loading")))

    @property
    def functions_of_time(self) -> bool:
        return any(map(callable, self._coefficients("volatility", "drift")))

    def _coefficients(self, *of_factor: str) -> list[object]:
        own = [getattr(self.pool.factor, name, None) for name in of_factor]
        return [self.pool.rate, *own, *(each.scale for each in every_payment(self.payments))]

    def lattices(self, points: int) -> list[Lattice]:
        def each() -> list[Lattice]:
            return [lattice_of(self._along(down.jumps), points) for down in self._downs]

        return self._once(("lattices", points), each)

    def higher_rank(self, rank: int) -> int:
        return min(max(2 * rank, _FIRST_RANK), self.full_rank, self.settings.max_rank)

    def basis(self, grid: Discretisation) -> Basis:
        """The first call for a rank fits it on this grid."""
        return self._once(("basis", grid.counts, grid.rank, grid.sweeps), lambda: self._basis(grid))

    def _basis(self, grid: Discretisation) -> Basis:
        chain, maturity = self._chain, self.contract.maturity
        hazards = xp.matmul(chain.intensities, self._spans)
        cures = 0 * hazards if chain.cures is None else chain.cures * maturity
        if grid.rank == 1:
            return constant_basis(hazards, cures, self.defaults.astype(bool), grid.counts)
        is_full = grid.rank == self.full_rank  # then any sweep finds every function
        lower = grid.lower() if grid.sweeps == 1 else grid._replace(sweeps=grid.sweeps - 1)
        lower = grid._replace(rank=1) if is_full else lower
        grams = xp.zeros((2, grid.counts, grid.rank, grid.rank))
        if not is_full:
            moments = xp.stack([each.moments for each in self.solutions(lower)])
            spare = [(0, 0)] * 4 + [(0, grid.rank - lower.rank)]
            grams = xp.einsum("jtnka,jtnkb->jkab", *[xp.pad(moments, spare)] * 2, optimize=True)
        amounts = [
            *(self._along(x.jumps) / xp.min(x.detach - x.attach) for x in self._downs),
            *(x / (xp.abs(x).sum() + 1e-300) for x in chain.amounts if x is not None),
            *([] if chain.cures is None else [cures]),
            *(chain.intensities.T * maturity if len(self._spans) > 1 else []),
        ]
        basis, terms = self.basis(lower).widened(grid.rank), xp.column_stack(amounts)
        return improved(basis, chain.contagion, hazards, terms, grams, xp.asarray(grid.rank))

    def functions(self, grid: Discretisation) -> Array:
        """The functions of the loss, on the basis."""

        def project() -> Array:
            pairs = enumerate(zip(self._downs, self.lattices(grid.points), strict=True))
            return sum(
                project_function(self.basis(grid), lattice, self.payments.functions(down, not k))
                for k, (down, lattice) in pairs
            )  # type: ignore[return-value]

        return self._once(("functions", *grid[:3], grid.sweeps), project)

    def factor_terms(
        self, grid: Discretisation, live: tuple[CreditPool, AbstractTranched] | None = None
    ) -> FactorTerms:
        """Those of `live` inputs have their derivatives. So may the problem's own, through a number
        that a function closes over."""

        def terms(pool: CreditPool, contract: AbstractTranched) -> FactorTerms:
            fixed = payments_for(pool, contract), self.domain, self.space(grid)
            at = functools.partial(factor_terms, pool, *fixed, self.times(grid.steps))
            share = 1 - self.settings.theta
            found = _between(at(0), at(1), share) if grid.at_ends else at(share)
            return found if pool.factor is None else widened(found, _width(len(grid.wavelets)))

        key = "factor", grid.steps, grid.wavelets, grid.rule, grid.at_ends
        return terms(*live) if live else self._once(key, lambda: terms(self.pool, self.contract))

    def equation(self, grid: Discretisation) -> Equation:
        basis = self.basis(grid)
        states = self._once(
            ("states", *grid[:3], grid.sweeps),
            lambda: state_terms(basis, self._chain, self.functions(grid), self.kinds),
        )
        factor, discounted = (
            known(self.factor_terms(grid)),
            tuple(self.payments.discounted.tolist()),
        )
        return Equation(states, factor, self.scheme, basis.at(self.defaults), discounted)

    def columns(self, grid: Discretisation) -> Array:
        return self._once(("columns", grid), lambda: self.equation(grid).columns())

    def solutions(self, grid: Discretisation) -> tuple[Readings, Readings]:
        """The probabilities, and the value of a portfolio in which every column counts alike."""
        equation, shares = self.equation(grid), 1 / (xp.abs(self.columns(grid)) + FLOOR)
        shares *= np.arange(len(shares)) < len(shares) - 1
        return equation.probabilities(True)[1], equation.values(shares, True)[1]

    def indicators(self, grid: Discretisation) -> np.ndarray:
        """What each wavelet adds to the price: its share of the probabilities, times that of the
        values, times its stiffness."""
        steps = self.equation(grid).factor.steps
        forward, backward = (np.abs(each.profiles) for each in self.solutions(grid))
        stiffness = np.abs(np.einsum("tww->tw", steps.matrices)) + 1 / self.contract.maturity
        weights = np.einsum("tkpw,tkpw->tw", forward, backward) * stiffness
        return weights.sum(axis=0)[: len(grid.wavelets)]


def _between(first: FactorTerms, last: FactorTerms, share: float) -> FactorTerms:
    mean = jax.tree.map(lambda a, b: a + share * (b - a), first, last)
    return mean._replace(steps=mean.steps._replace(periods=first.steps.periods))


def _width(wavelets: int) -> int:
    """Few, since each takes longer to compile than a small one takes to run."""
    return next((x for x in (36, 72, 144, 256, 384, 544, 768) if x >= wavelets), wavelets)


_space = functools.lru_cache(4)(FactorSpace)
