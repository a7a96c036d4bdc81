"""Surrogates of prices, by Chebyshev interpolation in TT format."""
