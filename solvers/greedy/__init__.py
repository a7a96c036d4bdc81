"""The problems of Falcó (2010): Poisson's equation, first passage and state prices."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
