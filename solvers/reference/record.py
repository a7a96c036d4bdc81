"""What a surrogate prices, kept as JSON in its `description` so that no use can mistake it."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from jaxtensor import ChebyshevTT


def described(**facts: Any) -> str:
    return json.dumps({"jaxtensor": facts}, sort_keys=True)


def facts_of(surrogate: ChebyshevTT) -> dict[str, Any]:
    """Nothing, if its description is not ours."""
    try:
        return dict(json.loads(surrogate.description)["jaxtensor"])
    except (ValueError, LookupError, TypeError):
        return {}


def settings(method: Any) -> dict[str, Any]:
    return {"name": type(method).__name__, **dataclasses.asdict(method)}


def plain(array: Any) -> Any:
    """A number, or the fingerprint of several."""
    array = np.asarray(array, float)
    return array.item() if array.size == 1 else hashlib.sha256(array.tobytes()).hexdigest()[:16]
