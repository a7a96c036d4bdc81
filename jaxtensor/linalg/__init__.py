"""Dense building blocks of the low-rank algorithms."""

from ..lazy import defer_imports

defer_imports(__name__)
