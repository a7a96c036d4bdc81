"""Models of the assets and of credit pools."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
