"""Fitting a model to quotes, through a pricer or a surrogate."""
