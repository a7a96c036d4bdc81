"""The alternating minimal energy method (Dolgov and Savostyanov 2014)."""

from typing import ClassVar, final

from ..formats.matrices import AbstractMatrix
from ..formats.networks import Network
from ..formats.truncation import round_net
from ..solution import Progress
from .alternating import SweepSettings, solve_by_sweeps
from .method import AbstractLinearSolver, Outcome, check_train


@final
class AMEn(AbstractLinearSolver):
    """Sweeps over a TT that adapt its ranks to `rtol` (Dolgov and Savostyanov 2014).

    Each sweep may add `enrichment` to every rank, in each direction.
    """

    rtol: float | None = None
    max_rank: int | None = None
    max_sweeps: int = 50
    enrichment: int = 4
    _least_counts: ClassVar = {"max_sweeps": 1, "enrichment": 1}

    def _solve(
        self,
        matrix: AbstractMatrix,
        rhs: Network,
        start: Network | None,
        rtol: float,
        progress: Progress,
    ) -> Outcome[Network]:
        check_train(matrix, "AMEn")
        net = round_net((rhs if start is None else start)._net, self.max_rank, None)
        settings = SweepSettings(rtol, self.max_rank, self.max_sweeps, self.enrichment, progress)
        return solve_by_sweeps(matrix, rhs, net, settings, start is not None)
