"""Fitting low-rank tensors and functions to data."""

from ..lazy import defer_imports

defer_imports(__name__)
