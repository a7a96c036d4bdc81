"""The alternating linear scheme (Holtz, Rohwedder and Schneider 2012)."""

from typing import ClassVar, final

import jax

from ..formats.matrices import AbstractMatrix
from ..formats.networks import TT, Network
from ..formats.truncation import round_net
from ..solution import Progress
from .alternating import SweepSettings, solve_by_sweeps
from .method import AbstractLinearSolver, Outcome, check_train


@final
class ALS(AbstractLinearSolver):
    """Sweeps over a TT of the fixed rank `max_rank` (Holtz, Rohwedder and Schneider 2012)."""

    rtol: float | None = None
    max_rank: int = 16
    max_sweeps: int = 50
    _least_counts: ClassVar = {"max_rank": 1, "max_sweeps": 1}

    def _solve(
        self,
        matrix: AbstractMatrix,
        rhs: Network,
        start: Network | None,
        rtol: float,
        progress: Progress,
    ) -> Outcome[Network]:
        check_train(matrix, "ALS")
        guess = rhs if start is None else start
        # The noise fills the ranks that the guess lacks.
        noise = TT.random(jax.random.key(0), rhs.shape, self.max_rank, rhs.dtype)
        net = round_net((guess + rhs._from_net(noise._net) * rtol)._net, self.max_rank, None)
        settings = SweepSettings(rtol, self.max_rank, self.max_sweeps, 0, progress)
        return solve_by_sweeps(matrix, rhs, net, settings, start is not None)
