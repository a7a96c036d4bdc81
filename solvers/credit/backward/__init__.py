"""The backward Kolmogorov equation of Kiesel, Rupp and Urban, in hierarchical Tucker form."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
