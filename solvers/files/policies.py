"""Saving and loading an exercise policy. docs/bermudan.md describes the format."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxtensor as jt
from jaxtensor.extend import from_runs, read_container, runs_of, write_container

from ..bermudan.network import FeatureNetwork
from ..bermudan.policy import (
    ExercisePolicy,
    ExerciseRule,
    FeatureContinuation,
    FeatureScaling,
    FittedPolicy,
    PolicySignature,
    PriceContinuation,
    fitted_policy,
)
from ..montecarlo.plan import PilotRun

_KIND = "ExercisePolicy"


def save_policy(path: str | os.PathLike[str], policy: ExercisePolicy) -> None:
    """Write the `stats.policy` of a simulation. A failed write leaves the old file."""
    if not isinstance(policy, ExercisePolicy):
        hint = " A contract with one date has none." * (policy is None)
        raise TypeError(f"save_policy takes a stats.policy, got a {type(policy).__name__}.{hint}")
    stored = jax.device_get(fitted_policy(policy))
    if stored.ranks.ndim != 1:
        raise ValueError("This is a batch of policies. Save them one by one.")
    continuation = stored.rules.continuation
    runs = runs_of(continuation.train.coefficients)
    groups: dict[str, Sequence[Array | np.ndarray]] = {
        "cores": [core for run in runs for core in np.moveaxis(np.asarray(run), -4, 0)],
        "least_payoff": [stored.rules.least_payoff],
        "ranks": [stored.ranks],
        "survey": stored.pilot or [],
    }
    optional = {"dates": stored.dates, "gap": stored.gap, "life": stored.life}
    groups |= {name: [array] for name, array in optional.items() if array is not None}
    if isinstance(continuation, PriceContinuation):
        groups["prices"] = [continuation.ends, continuation.multiple, continuation.elsewhere]
    else:
        groups["chart"] = continuation.scaling
        if (network := continuation.network) is not None:
            groups |= {"inputs": network[:2], "weights": network.weights, "biases": network.biases}
    description = {
        "kind": _KIND,
        "signature": stored.signature._asdict(),
        "american": stored.american,
        "groups": {name: len(group) for name, group in groups.items()},
    }
    write_container(Path(path), description, [*map(np.asarray, itertools.chain(*groups.values()))])


def load_policy(path: str | os.PathLike[str]) -> ExercisePolicy:
    """Read what `save_policy` wrote. Nothing in the file is executed."""
    return read_container(Path(path), _put_together)


def _put_together(description: dict[str, Any], arrays: list[np.ndarray]) -> ExercisePolicy:
    if description["kind"] != _KIND:
        raise ValueError(f"it holds a {description['kind']}, which jaxtensor.load reads.")
    remaining = iter(arrays)
    groups: dict[str, Any] = {
        name: tuple(itertools.islice(remaining, count))
        for name, count in description["groups"].items()
    }
    bases: list[jt.AbstractBasis] = [jt.Legendre(core.shape[-2] - 1) for core in groups["cores"]]
    if "chart" in groups:
        bases[0] = jt.CubicSpline(bases[0].size - 3)
    runs = [np.stack(list(run), -4) for _, run in itertools.groupby(groups["cores"], np.shape)]
    train = jt.FunctionalTT(from_runs(tuple(runs)), bases)
    continuation: FeatureContinuation | PriceContinuation
    if "chart" in groups:
        network = None
        if "inputs" in groups:
            network = FeatureNetwork(*groups["inputs"], groups["weights"], groups["biases"])  # type: ignore[call-arg]
        continuation = FeatureContinuation(network, FeatureScaling(*groups["chart"]), train)
    else:
        continuation = PriceContinuation(groups["prices"][0], train, *groups["prices"][1:])
    signature = PolicySignature(**description["signature"])
    policy = FittedPolicy(
        ExerciseRule(continuation, groups["least_payoff"][0]),
        groups["ranks"][0],
        PilotRun(*groups["survey"]) if groups["survey"] else None,
        signature._replace(equal=tuple(signature.equal)),  # type: ignore[arg-type]
        **{name: groups.get(name, [None])[0] for name in ("dates", "gap", "life")},
        american=bool(description.get("american", "dates" in groups)),
    )
    return ExercisePolicy(jax.device_put(policy))
