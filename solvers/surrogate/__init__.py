"""Surrogates of prices, by Chebyshev interpolation in TT format."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
