"""Finer discretisations until the legs meet a tolerance, for the methods that share this."""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Progress, check_count, check_tolerance
from jaxtensor.runtime import if_traced, in_numpy, known, xp

from ..checks import Valid
from ..contracts.tranches import AbstractSwap
from ..method import Options
from ..models.pool import CreditPool
from ..refinement import refine
from .derivatives import warning_at_zero
from .lattice import Distribution
from .legs import FLOOR, Legs, SwapStats, as_array, error_ratio, swap_solution
from .method import AbstractCredit, check_inputs

Sizes = dict[str, int]

_FAR_OFF = 100  # tolerances
_GROWTH = {"paths": 4}  # which halves a sampling error; other sizes double
_ROUNDOFF = 16  # epsilons of a leg, which no coarser solve would show


class Details(NamedTuple):
    """`lost_mass` is how far the probabilities' sum is from 1; it is part of the error."""

    distribution: Distribution | None
    lost_mass: Array
    sizes: Sizes


class AbstractDiscretisation(eqx.Module):
    """All that a solve holds fixed. On one discretisation, the legs are smooth in the pool."""

    @abc.abstractmethod
    def legs(self, pool: CreditPool, contract: AbstractSwap) -> tuple[Legs, Distribution | None]:
        """The legs as for `swap_legs`, and the distribution at maturity."""

    @abc.abstractmethod
    def check(self, pool: CreditPool) -> Valid:
        """What `pool.check` cannot tell by itself."""

    def has_full_rank(self, pool: CreditPool) -> bool:
        return True

    def with_warnings(self, pool: CreditPool) -> CreditPool:
        """`pool`, which warns of a derivative that this does not resolve."""
        return pool

    def with_curvature(self, legs: Legs, pool: CreditPool, contract: AbstractSwap) -> Legs:
        """`legs`, with any second derivative that holding this fixed would miss."""
        return legs


Fixed = TypeVar("Fixed", bound=AbstractDiscretisation, covariant=True)


class LegEstimate(NamedTuple, Generic[Fixed]):
    """Legs, what each size adds to their error, and what would compute them again."""

    legs: Legs
    parts: dict[str, Legs]
    discretisation: Fixed
    distribution: Distribution | None
    lost_mass: Array
    sizes: Sizes

    @property
    def errors(self) -> Legs:
        eps = _ROUNDOFF * jnp.finfo(self.legs.annuity.dtype).eps
        roundoff = jax.tree.map(lambda leg: eps * (xp.abs(leg) + FLOOR), self.legs)
        return jax.tree.map(lambda *each: sum(each), roundoff, *self.parts.values())


class AbstractRefining(AbstractCredit[SwapStats[Details]]):
    """Every setting but `rtol` is a size. One that is None doubles until `rtol` is met."""

    contracts: ClassVar = (AbstractSwap,)

    def __check_init__(self) -> None:
        check_tolerance(self.rtol)
        if not self.rtol:
            raise ValueError("rtol must be positive.")
        for name, size in vars(self).items():
            if name != "rtol" and size is not None:
                check_count(name, size, 1)
        if (getattr(self, "steps", None) or 0) % 4:
            raise ValueError("steps must be a multiple of 4, for two coarser grids.")

    @abc.abstractmethod
    def estimate_legs(
        self, pool: CreditPool, contract: AbstractSwap, progress: Progress, truncate: bool = True
    ) -> tuple[LegEstimate[AbstractDiscretisation], RESULTS]:
        # The legs, without derivatives, on the first discretisation that meets the tolerance.
        # With `truncate` it may leave out unlikely states, and then suits no other parameters.
        ...

    def solve(
        self, market: CreditPool, contract: AbstractSwap, options: Options
    ) -> Solution[Array, SwapStats[Details]]:
        valid = check_inputs(market, contract, self.rtol)
        found, result = self.estimate_legs(market, contract, options.progress)

        def differentiable(_: object) -> tuple[Legs, Distribution | None, Valid]:
            fixed = found.discretisation
            holds = valid & fixed.check(market)
            legs, distribution = fixed.legs(
                fixed.with_warnings(warning_at_zero(market, contract.maturity)), contract
            )
            return fixed.with_curvature(legs, market, contract), distribution, holds

        plain = (found.legs, found.distribution, valid)
        legs, distribution, holds = if_traced(differentiable, plain, market, contract)
        legs, errors = (swap_legs(each, market, contract) for each in (legs, known(found.errors)))
        details = Details(
            distribution, as_array(found.lost_mass), {x: found.sizes[x] for x in found.parts}
        )
        solution = swap_solution(contract, legs, errors, result, details)
        result = RESULTS.where(xp.asarray(holds), solution.result, RESULTS.invalid_input)
        stats = solution.stats._replace(method=self.with_sizes(found.sizes))
        return Solution(solution.value, result, stats)

    def with_sizes(self, sizes: Sizes) -> "AbstractRefining":
        # The method that repeats a solve of these sizes.
        return dataclasses.replace(self, **{k: x for k, x in sizes.items() if hasattr(self, k)})

    def compared(self) -> Self:
        sizes = {"rank": 2 / 3, "nodes": 3 / 4, "bins": 1 / 2, "steps": 1 / 2}
        sizes = {
            k: max(int(x * size), 1) for k, x in sizes.items() if (size := getattr(self, k, None))
        }
        steps = sizes.get("steps", 4)
        return dataclasses.replace(self, **sizes | {"steps": 4 * steps if steps % 4 else steps})


@in_numpy
def swap_legs(legs: Legs, pool: CreditPool, contract: AbstractSwap) -> Legs:
    """From a discretisation's legs, which have a row for each maturity and pay 1 for a loss."""
    legs = jax.tree.map(lambda leg: leg[0], legs)
    return legs._replace(protection=legs.protection * contract.severity(pool))


def refine_legs(
    estimate: Callable[[Sizes], LegEstimate[Fixed]],
    method: AbstractRefining,
    ranges: Mapping[str, tuple[int, int]],
    progress: Progress,
) -> tuple[LegEstimate[Fixed], RESULTS]:
    """`ranges` has the first and the largest of each size. Traced values get the first."""
    given = {name: size for name in ranges if (size := getattr(method, name, None))}
    before: dict[str, float] = {}  # the shares of the sizes that last doubled

    def solve(sizes: Sizes, _: LegEstimate[Fixed] | None) -> LegEstimate[Fixed]:
        progress(", ".join(f"{name} {size}" for name, size in sizes.items()), 0, 0)
        return estimate(sizes)

    def ratio(found: LegEstimate[Fixed]) -> Array:
        return error_ratio(known(found.legs), known(found.errors), method.rtol)

    def finer(sizes: Sizes, found: LegEstimate[Fixed]) -> Sizes | None:
        nonlocal before
        legs, parts = known((found.legs, found.parts))
        shares = {name: float(error_ratio(legs, x, method.rtol)) for name, x in parts.items()}
        # A rank that is far off and gains nothing by doubling would only cost minutes more.
        if shares.get("rank", 0) > max(before.get("rank", math.inf) / 2, _FAR_OFF):
            return None
        # So would paths that could not meet the tolerance even if their error fell as 1 / paths.
        if "paths" in shares and shares["paths"] > max(ranges["paths"][1] / sizes["paths"], 4):
            return None
        free = [name for name in shares if name not in given and sizes[name] < ranges[name][1]]
        # What cannot be refined sets a floor, far below which the rest need not go.
        floor = max([1, *(shares[name] for name in shares if name not in free)]) / len(shares)
        before = {name: shares[name] for name in free if shares[name] > floor}
        if before.get("paths", 0) > 2 * before.get("rank", math.inf):
            del before["rank"]  # whose share may be sampling error too
        doubled = {
            name: min(_GROWTH.get(name, 2) * sizes[name], ranges[name][1]) for name in before
        }
        return sizes | doubled if doubled else None

    first = {name: size for name, (size, _) in ranges.items()} | given
    _, found = refine(first, solve, lambda x: ratio(x) > 1, finer)
    total = ratio(found)
    result = RESULTS.where(total <= 1, RESULTS.successful, RESULTS.too_coarse)
    return found, RESULTS.where(xp.isfinite(total), result, RESULTS.not_finite)
