"""Zero padding of TT cores, which lets one loop serve a train whose shapes keep changing."""

from collections.abc import Sequence

from ..tracing import array_module
from .runs import Runs, shapes, stack, unstack

_MOST_RUNS = 12


def resized(runs: Runs, modes: Sequence[int], ranks: Sequence[int]) -> Runs:
    """Cut each core, or pad it with zeros, to the given modes and ranks."""
    targets = list(zip(ranks[:-1], modes, ranks[1:], strict=True))
    if targets == shapes(runs):
        return runs
    xp = array_module(runs)
    cores = []
    for core, target in zip(unstack(runs), targets, strict=True):
        core = core[tuple(slice(size) for size in target)]
        padding = [(0, size - held) for size, held in zip(target, core.shape, strict=True)]
        cores.append(xp.pad(core, padding))
    return stack(cores)


def is_ragged(*trains: Runs) -> bool:
    """Whether a train has too many runs to compile a loop for each."""
    return max(map(len, trains)) > _MOST_RUNS


def evened(*trains: Runs) -> tuple[Runs, ...]:
    """Trains of one shape, with their inner cores padded alike if any is ragged."""
    return tuple(map(_even, trains)) if is_ragged(*trains) else trains


def _even(runs: Runs) -> Runs:
    left, modes, _ = zip(*shapes(runs), strict=True)
    inner = len(modes) - 2
    even_modes = [modes[0], *[max(modes[1:-1])] * inner, modes[-1]]
    return resized(runs, even_modes, [1, *[max(left)] * (inner + 1), 1])
