"""Contracts: payoffs, options, notes, tranches, and quotes of them."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
