"""The Monte Carlo engine: paths, numeraire, random numbers, moments and Greeks."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
