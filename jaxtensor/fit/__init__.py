"""Fitting low-rank tensors and functions to data."""
