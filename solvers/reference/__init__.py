"""Pricers without training: Fourier inversion, finite differences and plain Monte Carlo."""
