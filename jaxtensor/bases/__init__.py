"""Bases of functions in one variable."""
