"""Galerkin methods on sparse tensor products of wavelets."""

from typing import TYPE_CHECKING

from ..lazy import defer_imports

if TYPE_CHECKING:
    from .equations import integrate, solve
    from .wavelet_space import Derivative, GalerkinMatrix, WaveletSpace

defer_imports(__name__)

__all__ = ["Derivative", "GalerkinMatrix", "WaveletSpace", "integrate", "solve"]
