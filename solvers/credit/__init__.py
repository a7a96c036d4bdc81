"""Portfolios of names that may default."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
