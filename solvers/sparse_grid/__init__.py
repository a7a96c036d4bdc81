"""Pricing equations on sparse wavelet spaces and in tensor-train form."""
