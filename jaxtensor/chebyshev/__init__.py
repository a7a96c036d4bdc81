"""Chebyshev interpolation of a function on a box, with its coefficients in a tensor train."""

from ..lazy import defer_imports

defer_imports(__name__)
