"""Low-rank formats: the pytrees and their algebra."""

from ..lazy import defer_imports

defer_imports(__name__)
