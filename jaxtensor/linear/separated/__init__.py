"""Solutions as sums of rank-one terms (Falcó 2010)."""

from ...lazy import defer_imports

defer_imports(__name__)
