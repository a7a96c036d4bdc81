"""Chebyshev interpolation of a function on a box, with its coefficients in a tensor train."""
