"""Pricing PDEs: sparse wavelets, tensor trains and ADI finite differences."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
