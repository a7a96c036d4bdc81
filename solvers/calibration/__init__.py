"""Fitting a model to quotes, through a pricer or a surrogate."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
