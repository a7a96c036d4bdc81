"""Riemannian geometry and optimisation on tensors of fixed rank."""

from ..lazy import defer_imports

defer_imports(__name__)
