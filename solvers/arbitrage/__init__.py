"""Static arbitrage in option chains, by linear programs."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
