"""The command line: commands, tables, progress and plots."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
