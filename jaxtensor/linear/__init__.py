"""Linear systems, eigenpairs and time stepping."""

from ..lazy import defer_imports

defer_imports(__name__)
