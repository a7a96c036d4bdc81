"""A pool and a contract, and one solve of them on a given discretisation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxtensor as jt
from jaxtensor.extend import Progress, ThetaStep, theta_step
from jaxtensor.runtime import known

from ...contracts.tranches import AbstractTranched
from ...models.pool import CreditPool
from ..legs import FLOOR
from .adaptivity import FINEST_LEVEL, index_sets
from .equation import BackwardEquation
from .layout import TreeLayout
from .losses import PartialLosses
from .markov_chain import cross_contagion
from .payments import payments_for
from .space import FactorSpace, Profile, factor_domain, factor_moments
from .stepping import TimeStepper, Trajectory, WeightedStep
from .weighting import ReferenceMeasure

_DENSITIES = (2, 4, 8)  # of the lattice of losses, for each name
_SAME_TIME = 1e-9


class BackwardSettings(NamedTuple):
    """The fields of `HierarchicalTucker`."""

    rtol: float
    steps: int | None
    theta: float
    level: int | None
    max_rank: int
    preconditioner: str


class Discretisation(NamedTuple):
    space: FactorSpace
    functions: jt.HT  # of the loss, on a lattice
    counts: np.ndarray  # of steps, in each period
    tolerance: float  # the most that truncation may cost


class BackwardSolve(NamedTuple):
    """Its tensors hold each column over its `BackwardProblem.scales`, from maturity back."""

    grid: Discretisation
    equation: BackwardEquation
    times: np.ndarray
    steps: list[WeightedStep]  # in the order of time
    trajectory: Trajectory
    columns: np.ndarray
    lost_mass: float


class BackwardProblem:
    def __init__(
        self,
        pool: CreditPool,
        contract: AbstractTranched,
        method: BackwardSettings,
        progress: Progress,
    ) -> None:
        self.pool, self.method, self.progress = pool, method, progress
        self.payments = payments_for(pool, contract)
        self.fixed_pool, negligible = known(pool), method.rtol * FLOOR
        self._jumps = np.asarray(contract.jumps(self.fixed_pool))
        self.layout = TreeLayout(self.fixed_pool, self._jumps)
        self._moments = factor_moments(self.fixed_pool.factor, contract.maturity)
        self._domain = factor_domain(pool.factor, self._moments, negligible)
        self.reference = ReferenceMeasure(self.fixed_pool, self.layout, self._moments, negligible)
        losses = self._jumps.mean() * np.arange(pool.names + 1)
        lost = self.reference.counts(contract.maturity) @ np.asarray(contract.written_off(losses))
        self.scales = self.payments.scales(np.clip(lost, 0, 1)) + FLOOR
        self._contagion, self.contagion_error = None, 0.0
        if callable(pool.contagion):
            self._contagion, self.contagion_error = cross_contagion(
                self.layout, pool, self.reference.likely_states, max(negligible, 1e-12)
            )
        knots = np.minimum(pool.knots, contract.maturity)
        edges = np.sort(np.concatenate([[0], self.payments.dates, knots]))
        self.edges = edges[np.diff(edges, prepend=-1) > _SAME_TIME]

    def spaces(self) -> Iterator[FactorSpace]:
        """From coarse to fine."""
        factor, level = self.fixed_pool.factor, self.method.level
        if factor is None:
            yield FactorSpace(self._domain, False, 0)
        elif level is None:
            intensity, rtol = self.reference.intensity, self.method.rtol
            profiles = self._profiles()
            yield from index_sets(factor, self._domain, self._moments, intensity, profiles, rtol)
        elif level > (most := FINEST_LEVEL[factor.variables] + 3 - 2 * factor.variables):
            raise ValueError(f"level must be at most {most} for this factor, got {level}.")
        else:
            for each in (level - 1, level):
                yield FactorSpace(self._domain, factor.knock_out is not None, each)

    def _profiles(self) -> list[tuple[Profile, str]]:
        """The functions of the factor that the payments hold, at a few times, and their names."""
        times = self.edges[-1] * np.array([0.1, 0.45, 0.8])
        payments = [each for time in times for each in self.payments.cash_flows(time)]
        rates = [
            (lambda y, t=time: 1 + self.edges[-1] * self.pool.rate_at(t, y), "rate")
            for time in (times if callable(self.pool.rate) else ())
        ]
        scales = [payment.scale for payment in payments + self.payments.terminal()]
        return [*rates, *((each, "scale of each payment") for each in scales if callable(each))]

    def lattices(self) -> Iterator[jt.HT]:
        """The functions of the loss, from coarse to fine; only one if that is exact."""
        for density in _DENSITIES:
            partial = PartialLosses(self.layout, self._jumps, density)
            yield partial.tensor(lambda losses: self.payments.functions(losses) / self.scales)
            if partial.exact:
                return

    def solve(self, grid: Discretisation) -> BackwardSolve:
        (space, functions, counts, tolerance), method = grid, self.method
        equation = BackwardEquation(self.pool, self.payments, self.layout, space, self._contagion)
        lengths = np.repeat(np.diff(self.edges) / counts, counts)
        times = np.append(0, np.cumsum(lengths))
        # Implicit Euler would take the equation at a date, where it jumps.
        inside = max(1 - method.theta, 1e-10)
        steps = [
            (ThetaStep(start + inside * h, h, method.theta), self.reference.at(start + h / 2))
            for start, h in zip(times, lengths, strict=False)
        ]
        # An error near today is averaged over few states, so those steps get a smaller share.
        shares = tolerance * times[1:] / times[-1] / len(steps) ** 0.5
        tolerances = list(shares / [weights.amplification for _, weights in steps])[::-1]
        stepper = TimeStepper(equation, method.max_rank, method.preconditioner)
        roots = steps[-1][1].roots
        last = stepper.source(equation.terminal_payments(), functions, roots, tolerances[0])
        stage = f"{len(steps)} steps" + (f", {space.size} wavelets" if self.pool.factor else "")
        trajectory = stepper.march(
            stepper.weigh(last, 1 / roots),
            steps[::-1],
            tolerances,
            functions,
            lambda done: self.progress(stage, done, len(steps)),
        )
        self.progress(stage, len(steps), len(steps))
        origin = np.asarray(known(equation.origin))
        today = self.layout.at_state(trajectory.tensors[-1], np.zeros(self.pool.names))
        columns = origin @ today * self.scales
        lost_mass = float(abs(columns[-1] - origin @ self._survival(space, steps)))
        return BackwardSolve(grid, equation, times, steps, trajectory, columns, lost_mass)

    def _survival(self, space: FactorSpace, steps: list[WeightedStep]) -> np.ndarray:
        """What the constant column should be: 1, less the probability of a knock-out."""
        factor, u = self.fixed_pool.factor, np.asarray(space.load(1.0))

        def solve(weight: float, rhs: np.ndarray) -> tuple[np.ndarray, None]:
            return np.linalg.solve(np.eye(len(u)) - weight * generator, rhs), None

        for step, _ in steps[::-1] if factor and factor.knock_out else ():
            generator = np.asarray(known(space.generator(factor, step.time)))
            u, _ = theta_step(u, step, generator.dot, None, solve)
        return u
