"""Many trades on one market: their values, netted Greeks and scenarios."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
