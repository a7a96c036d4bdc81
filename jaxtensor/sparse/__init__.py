"""Galerkin methods on sparse tensor products of wavelets."""

from ..lazy import defer_imports

defer_imports(__name__)
