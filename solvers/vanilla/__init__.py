"""Calls and puts on one asset, singly or as a chain of quotes."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
