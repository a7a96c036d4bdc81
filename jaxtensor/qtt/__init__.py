"""Quantics: a vector of size 2**bits as a TT over the binary digits of its index."""

from .fourier import fft, ifft
from .grid import Grid
from .operators import derivative, laplacian, shift, toeplitz

__all__ = ["Grid", "derivative", "fft", "ifft", "laplacian", "shift", "toeplitz"]
