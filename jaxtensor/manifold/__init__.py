"""Riemannian geometry and optimisation on tensors of fixed rank."""
