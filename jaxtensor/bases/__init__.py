"""Bases of functions in one variable."""

from ..lazy import defer_imports

defer_imports(__name__)
