"""Spec files and market data in; results out."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
