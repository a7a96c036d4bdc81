"""Spec files and market data in; results out."""
