"""Portfolios of names that may default."""
