"""What a surrogate prices, kept as JSON in its `description` so that no use can mistake it."""

import dataclasses
import hashlib
import json
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxtensor import ChebyshevTT
from jaxtensor.extend import Constant


def described(**facts: object) -> str:
    return json.dumps({"jaxtensor": facts}, sort_keys=True, default=plain)


def facts_of(surrogate: ChebyshevTT) -> dict[str, Any]:
    """Nothing, if its description is not ours."""
    try:
        return dict(json.loads(surrogate.description)["jaxtensor"])
    except (ValueError, LookupError, TypeError):
        return {}


def settings(method: eqx.Module) -> dict[str, object]:
    fields = {
        k: x
        for k, x in dataclasses.asdict(method).items()
        if not isinstance(vars(method)[k], Constant)
    }
    return {"name": type(method).__name__, **fields}


def plain(array: ArrayLike) -> float | str:
    """A number, or the fingerprint of several."""
    array = np.asarray(array, float)
    return array.item() if array.size == 1 else hashlib.sha256(array.tobytes()).hexdigest()[:16]
