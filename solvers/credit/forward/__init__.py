"""The forward equation of the defaults, on a tensor train that carries their count."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
