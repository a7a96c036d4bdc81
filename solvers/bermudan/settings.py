"""The fields of `LongstaffSchwartz` and `ChaosDual`, for the code that those classes call."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx

from jaxtensor.extend import check_count

from ..checks import check_rtol
from ..contracts.notes import Function
from ..montecarlo.problem import Contract, Market, Precision, SimulationTask, pose
from .american import MOST_DATES

Basis = Literal["features", "assets", "sorted-assets"]

_LEAST_PRICING_PATHS = 2**16
_TIGHT = 5e-4
_FEW_FEATURES = 5
# Paths, inner samples for each, and what is added to the rank, the degree and the pieces.
_EFFORTS = ((2**13, 32, 0, 0, 0), (2**15, 32, 1, 0, 0), (2**16, 64, 3, 2, 16))
# The least and the most that each count may be.
_RANGES = {
    "training_paths": (2, 10**8),
    "pricing_paths": (2, 10**11),
    "max_paths": (2, 10**11),
    "outer_paths": (32, 10**8),
    "inner_paths": (2, 2**16),
    "rank": (1, 16),
    "degree": (1, 16),
    "pieces": (1, 128),
    "american_dates": (4, MOST_DATES),
    "steps_per_year": (1, 10**5),
    "max_steps": (1, 10**6),
}


class AbstractSettings(eqx.Module):
    rtol: eqx.AbstractVar[float]
    pricing_paths: eqx.AbstractVar[int | None]
    max_paths: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        for name, (least, most) in _RANGES.items():
            count = getattr(self, name, None)
            if name == "rank" and isinstance(self, ChaosSettings) and isinstance(count, str):
                continue
            if count is not None and check_count(name, count, least) > most:
                raise ValueError(f"{name} must be at most {most}, got {count}.")


class RegressionSettings(AbstractSettings):
    rtol: float = eqx.field(default=1e-3, static=True)
    training_paths: int | None = eqx.field(default=None, static=True, kw_only=True)
    pricing_paths: int | None = eqx.field(default=None, static=True, kw_only=True)
    max_paths: int = eqx.field(default=10**8, static=True, kw_only=True)
    outer_paths: int | None = eqx.field(default=None, static=True, kw_only=True)
    inner_paths: int = eqx.field(default=512, static=True, kw_only=True)
    rank: int = eqx.field(default=3, static=True, kw_only=True)
    degree: int = eqx.field(default=4, static=True, kw_only=True)
    pieces: int = eqx.field(default=16, static=True, kw_only=True)
    american_dates: int | None = eqx.field(default=None, static=True, kw_only=True)
    precision: Precision = eqx.field(default="auto", static=True, kw_only=True)
    steps_per_year: int | None = eqx.field(default=None, static=True, kw_only=True)
    basis: Basis = eqx.field(default="features", static=True, kw_only=True)
    features: Function | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.precision not in ("auto", "float32", "float64"):
            raise ValueError(
                f'precision must be "auto", "float32" or "float64", got {self.precision!r}.'
            )
        if self.basis not in ("features", "assets", "sorted-assets"):
            raise ValueError(
                f'basis must be "features", "assets" or "sorted-assets", got {self.basis!r}.'
            )
        if self.features is not None and not (callable(self.features) and self.basis == "features"):
            raise ValueError('features must be a function of a PathState, with basis="features".')

    def training_paths_for(self, dates: int) -> int:
        """The paths of the first training, which are the same for any number of dates."""
        return self.training_paths or _EFFORTS[0][0]


class ChaosSettings(AbstractSettings):
    rtol: float = eqx.field(default=1e-3, static=True)
    degree: int = eqx.field(default=2, static=True, kw_only=True)
    rank: int | Literal["auto"] = eqx.field(default=4, static=True, kw_only=True)
    alpha: float | None = eqx.field(default=None, static=True, kw_only=True)
    training_paths: int = eqx.field(default=20_000, static=True, kw_only=True)
    pricing_paths: int | None = eqx.field(default=None, static=True, kw_only=True)
    max_paths: int = eqx.field(default=10**8, static=True, kw_only=True)
    max_steps: int = eqx.field(default=500, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if isinstance(self.rank, str) and self.rank != "auto":
            raise ValueError(f'rank must be an integer or "auto", got {self.rank!r}.')
        if self.alpha is not None and not 0 < self.alpha < float("inf"):
            raise ValueError(f"alpha must be positive, got {self.alpha}.")


class Training(NamedTuple):
    """The sizes of a regression."""

    paths: int
    inner_paths: int
    rank: int
    degree: int
    pieces: int
    sweeps: int  # the most at each rank


def is_tight(method: RegressionSettings) -> bool:
    """Whether `rtol` is so low that the policy's own error may be the larger."""
    return method.rtol <= _TIGHT and method.pricing_paths is None


def most_effort(method: RegressionSettings) -> int:
    """How often a policy may be trained again, which only a tight `rtol` asks for."""
    return (len(_EFFORTS) - 1) * (is_tight(method) and method.training_paths is None)


def training_for(method: RegressionSettings, effort: int = 0, features: int = 1) -> Training:
    """A size that was changed from its default stays as it is, whatever the effort."""
    usual, given, tight = RegressionSettings(), method.training_paths, is_tight(method)
    if tight and given:  # so that the paths of an earlier effort bring its other sizes
        effort = max(sum(given >= each[0] for each in _EFFORTS) - 1, 0)
    paths, inner_paths, *more = _EFFORTS[effort]
    long = tight and features > _FEW_FEATURES  # there a rank gains more than two sweeps do
    more[0] += long
    sizes = [
        getattr(method, name) + extra * (getattr(method, name) == getattr(usual, name))
        for name, extra in zip(("rank", "degree", "pieces"), more, strict=True)
    ]
    # Many paths of the user's own average out the noise of fewer inner samples.
    inner_paths //= 2 if (given or 0) > 4 * paths else 1
    return Training._make([given or paths, inner_paths, *sizes, 6 if tight and not long else 4])


def with_sizes(method: RegressionSettings, paths: int, dates: int | None) -> RegressionSettings:
    """With the training paths and an American's dates that it ended on. Other counts adapt under
    `jit` too."""
    paths = paths if most_effort(method) and method.basis == "features" else 0
    sizes = {"training_paths": paths, "american_dates": dates}
    sizes = {name: getattr(method, name) or size or None for name, size in sizes.items()}
    return dataclasses.replace(method, **sizes)  # type: ignore[arg-type]


def primal(method: AbstractSettings) -> RegressionSettings:
    """The settings that find the policy and its value."""
    if isinstance(method, RegressionSettings):
        return method
    return RegressionSettings(
        method.rtol, pricing_paths=method.pricing_paths, max_paths=method.max_paths
    )


def sampling_rtol(method: AbstractSettings) -> float | None:
    """None where the number of paths is given."""
    return None if method.pricing_paths else method.rtol


def pricing_chunks(method: AbstractSettings, chunk: int) -> tuple[int, int]:
    """The least and the most chunks of paths for a bound."""
    most = method.pricing_paths or method.max_paths
    least = method.pricing_paths or min(_LEAST_PRICING_PATHS, most)
    return -(-least // chunk), -(-most // chunk)


def task_for(market: Market, contract: Contract, settings: AbstractSettings) -> SimulationTask:
    method = primal(settings)
    return pose(market, contract, method.rtol, method.precision, method.basis != "features")
