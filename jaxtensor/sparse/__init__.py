"""Galerkin methods on sparse tensor products of wavelets."""
